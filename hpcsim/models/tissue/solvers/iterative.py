"""The compartments' block A = D + K_own of a continuum, solved by a Krylov method."""

import numpy as np

from hpcsim.linalg.krylov import FLEXIBLE_CG, Krylov, matrix_free, offers_flexible_cg
from hpcsim.linalg.matrices import in_blocks
from hpcsim.linalg.native.products import PetscMatrix, product_of
from hpcsim.linalg.options import multigrid
from hpcsim.linalg.preconditioners.multilevel import Levels, incomplete, multilevel
from hpcsim.models.tissue.solvers.system import CompartmentMatrices, Term, Transfer
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import Comm, allreduce
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats

# A residual that an error of this size (mV) would leave counts as zero. Tissue at rest needs that.
_NEGLIGIBLE_POTENTIAL = 1e-12


class IterativeSolver:
    """A `CompartmentSolver`. Its preconditioner leaves out `varying`, a term that changes between solves."""

    def __init__(
        self,
        comm: Comm,
        matrices: CompartmentMatrices,
        transfer: Transfer,
        levels: Levels,
        is_nonsymmetric: bool,
        strategy: Strategy,
        varying: Term | None,
    ) -> None:
        (D, K_own, K_v), sizes = matrices, levels.block_sizes
        self._transfer, self._varying = transfer, varying
        # D or K_own follows from the other and A, so one is stored: K_own, unless D is much the smaller.
        self._keeps_stiffness = allreduce(comm, 2 * D.nnz - K_own.nnz) > 0
        self._kept = product_of(comm, K_own, sizes) if self._keeps_stiffness else product_of(comm, D)
        self._coupling = self.stiffness_times if K_own is K_v else product_of(comm, K_v, sizes)
        summed = D + K_own
        block = in_blocks(comm, summed, sizes)
        self._block_times = product_of(comm, summed, sizes, block)
        del summed
        is_stiff = strategy.compartment_solver == "multilevel"
        is_flexible = strategy.linear_solver == "monodomain" and not is_nonsymmetric
        if is_stiff:
            preconditioner = multilevel(
                comm, block, levels, multigrid(strategy.strength_threshold), is_nonsymmetric
            )
        else:
            overlaps = is_flexible and offers_flexible_cg("compartments")
            preconditioner = incomplete(block, is_nonsymmetric, overlaps=overlaps)
        is_plain = varying is None and isinstance(self._block_times, PetscMatrix)
        operator = block if is_plain else matrix_free(block, self._mult)
        method = "gmres" if is_nonsymmetric else FLEXIBLE_CG if is_flexible else "cg"
        defaults = {"ksp_type": method} | _tolerances(strategy, block)
        if is_stiff and varying is None:
            defaults["pc_use_amat"] = True  # the cycle's residuals then take the compiled product
        self.krylov = Krylov(
            "compartments", operator, block, defaults | preconditioner.defaults, preconditioner.prepare
        )
        self._vectors = list(block.createVecs()) if strategy.block_cycles else []
        if varying is None and not is_stiff:
            self.krylov.stop_iterating_if_exact()

    @property
    def iterations(self) -> int:
        return self.krylov.iterations

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        product = self._block_times(x.array_r, y.array_w)
        if self._varying is not None:
            product += self._varying(x.array_r)

    def mass_times(self, u: Floats) -> Floats:
        return self._block_times(u) - self._kept(u) if self._keeps_stiffness else self._kept(u)

    def stiffness_times(self, u: Floats) -> Floats:
        return self._kept(u) if self._keeps_stiffness else self._block_times(u) - self._kept(u)

    def add_coupling(self, u: Floats, target: Floats, factor: float = 1.0) -> None:
        target += factor * self._transfer.transposed(self._coupling(u))

    def row_times(self, u: Floats, phi: Floats) -> Floats:
        """Returns A u + K_own R phi."""
        product = self.stiffness_times(u + self._transfer.times(phi))
        product += self.mass_times(u)
        return product if self._varying is None else product + self._varying(u)

    def cycle(self, r: Floats) -> Floats:
        """Applies the preconditioner once, for a strategy with block cycles. The next call overwrites it."""
        given, found = self._vectors
        given.array_w[:] = r
        self.krylov.ksp.getPC().apply(given, found)
        return found.array_r

    def solve(self, r: Floats | None, phi: Floats | None) -> Floats:
        u = np.zeros(len(self._transfer.site_of))
        b = u.copy() if phi is None else -self.stiffness_times(self._transfer.times(phi))
        self.krylov.solve(b if r is None else b + r, u, from_zero=True)
        return u


def _tolerances(strategy: Strategy, block: PETSc.Mat) -> dict[str, object]:
    if strategy.linear_solver != "monodomain":
        # Far below the outer tolerance, for the outer iteration takes this solve to be exact.
        return {
            "ksp_rtol": max(1e-13, min(1e-6, 1e-3 * strategy.rtol)),
            "ksp_atol": 1e-30,
            "ksp_max_it": 10_000,
        }
    return {
        "ksp_rtol": strategy.rtol,
        "ksp_atol": _NEGLIGIBLE_POTENTIAL * block.getDiagonal().norm(),
        "ksp_max_it": strategy.max_iterations,
        "ksp_norm_type": "unpreconditioned",
        "ksp_divtol": 1e300,
    }
