"""The compartments' block A = D + K_own: directly along lines, or else by an inner iteration."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.krylov import Krylov, matrix_free
from hpcsim.linalg.matrices import in_blocks
from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.linalg.native.products import PetscMatrix, product_of
from hpcsim.linalg.preconditioners.multilevel import incomplete, multilevel
from hpcsim.models.tissue.solvers.system import BlockSystem, Settings
from hpcsim.parallel.collective import allreduce, offsets, on_any_rank
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats

Term = Callable[[Floats], Floats]
# A residual that an error of this size (mV) would leave counts as zero. Tissue at rest needs that.
_NEGLIGIBLE_POTENTIAL = 1e-12


class CompartmentSolver(Protocol):
    name: str

    def mass_times(self, u: Floats) -> Floats:
        """D u."""

    def stiffness_times(self, u: Floats) -> Floats:
        """K_own u."""

    def add_coupling(self, u: Floats, target: Floats, factor: float = 1.0) -> None:
        """target += factor P^T K_v u."""

    def solve(self, r: Floats | None, phi: Floats | None) -> Floats:
        """u, where A u = r - K_own P phi. None stands for zero."""


def eliminate(system: BlockSystem, settings: Settings, varying: Term | None = None) -> CompartmentSolver:
    if varying is None and is_tridiagonal(system):
        return TridiagonalSolver(system)
    # Far below the outer tolerance, for the outer iteration takes this solve to be exact.
    rtol = max(1e-13, min(1e-6, 1e-3 * settings.rtol))
    return IterativeSolver(
        system, settings, {"ksp_rtol": rtol, "ksp_atol": 1e-30, "ksp_max_it": 10_000}, varying
    )


def is_tridiagonal(system: BlockSystem) -> bool:
    first, widths = _first_row(system), ((system.D, 0), (system.K_own, 1), (system.K_v, 1))
    return not on_any_rank(system.comm, not all(_is_banded(matrix, first, width) for matrix, width in widths))


def _first_row(system: BlockSystem) -> int:
    return int(offsets(system.comm, len(system.P.dof_of))[system.comm.rank])


def _is_banded(matrix: csr_array, first: int, width: int) -> bool:
    """Whether all entries lie in this rank's own columns, and within `width` of the diagonal."""
    columns = matrix.indices - first
    rows = np.repeat(np.arange(matrix.shape[0], dtype=columns.dtype), np.diff(matrix.indptr))
    return bool(((np.abs(columns - rows) <= width) & (columns >= 0) & (columns < matrix.shape[0])).all())


def _band(matrix: csr_array, offset: int) -> Floats:
    band = np.zeros(matrix.shape[0])
    entries = matrix.diagonal(offset)
    band[: len(entries)] = entries
    return band


class TridiagonalSolver:
    """All of a rank's lines form one tridiagonal system, factorised once."""

    name = "tridiagonal"

    def __init__(self, system: BlockSystem) -> None:
        first = _first_row(system)
        self._node_of = system.P.dof_of
        self._mass = _band(system.D, first)
        self._own = _band(system.K_own, first + 1)
        self._coupling = self._own if system.has_one_stiffness else _band(system.K_v, first + 1)
        self._inverse_pivots, self._lower = self._mass + _band(system.K_own, first), self._own.copy()
        kernels.factorise(self._inverse_pivots, self._lower)
        self._work = np.empty_like(self._mass)

    def mass_times(self, u: Floats) -> Floats:
        return self._mass * u

    def stiffness_times(self, u: Floats) -> Floats:
        product = np.zeros_like(u)
        kernels.add_product(product, np.arange(len(u), dtype=self._node_of.dtype), self._own, u, 1.0)
        return product

    def add_coupling(self, u: Floats, target: Floats, factor: float = 1.0, part: slice = slice(None)) -> None:
        kernels.add_product(target, self._node_of[part], self._coupling[part], u[part], factor)

    def relax(self, u: Floats, share: float, part: slice) -> None:
        """u -= share A^-1 K_own u, on some whole lines."""
        factors = self._own[part], self._inverse_pivots[part], self._lower[part]
        kernels.relax(u[part], share, *factors, self._work)

    def solve(self, r: Floats | None, phi: Floats | None) -> Floats:
        if phi is None:
            u = np.zeros_like(self._mass) if r is None else r.copy()
        else:
            u, source = np.empty_like(self._mass), phi.view()
            source.flags.writeable = False  # PETSc's arrays are read-only; one signature serves both
            kernels.subtract_product(u[:0] if r is None else r, self._own, source, self._node_of, u)
        kernels.substitute(self._inverse_pivots, self._lower, u)
        return u


class IterativeSolver:
    """A Krylov method. Where the mass keeps A well conditioned, an incomplete factorisation is enough.

    `varying` is a further term of A that may change from solve to solve. The preconditioner leaves it out.
    """

    name = "iterative"

    def __init__(
        self,
        system: BlockSystem,
        settings: Settings,
        options: dict[str, object],
        varying: Term | None = None,
    ) -> None:
        comm, sizes = system.comm, system.u_levels.block_sizes
        self._P, self._varying = system.P, varying
        # D or K_own follows from the other and A, so one is stored: K_own, unless D is much the smaller.
        self._keeps_stiffness = allreduce(comm, 2 * system.D.nnz - system.K_own.nnz) > 0
        self._kept = (
            product_of(comm, system.K_own, sizes) if self._keeps_stiffness else product_of(comm, system.D)
        )
        self._coupling = (
            self.stiffness_times if system.has_one_stiffness else product_of(comm, system.K_v, sizes)
        )
        summed = system.D + system.K_own
        block = in_blocks(comm, summed, sizes)
        self._block_times = product_of(comm, summed, sizes, block)
        del summed
        if system.is_stiff:
            preconditioner = multilevel(
                comm, block, system.u_levels, settings.strength_threshold, system.is_skewed
            )
        else:
            preconditioner = incomplete(block, system.is_skewed)
        defaults: dict[str, object] = {
            "ksp_type": "gmres" if system.is_skewed else "cg",
            "ksp_rtol": settings.rtol,
            "ksp_atol": _NEGLIGIBLE_POTENTIAL * block.getDiagonal().norm(),
            "ksp_max_it": settings.max_iterations,
        }
        is_plain = varying is None and isinstance(self._block_times, PetscMatrix)
        operator = block if is_plain else matrix_free(block, self._mult)
        defaults |= preconditioner.defaults | options
        self.krylov = Krylov("compartments", operator, block, defaults, preconditioner.prepare)
        if varying is None and not system.is_stiff:
            self.krylov.stop_iterating_if_exact()

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.times(x.array_r, y.array_w)

    def times(self, u: Floats, out: Floats | None = None) -> Floats:
        product = self._block_times(u, out)
        if self._varying is not None:
            product += self._varying(u)
        return product

    def mass_times(self, u: Floats) -> Floats:
        return self._block_times(u) - self._kept(u) if self._keeps_stiffness else self._kept(u)

    def stiffness_times(self, u: Floats) -> Floats:
        return self._kept(u) if self._keeps_stiffness else self._block_times(u) - self._kept(u)

    def add_coupling(self, u: Floats, target: Floats, factor: float = 1.0) -> None:
        target += factor * self._P.gathered(self._coupling(u))

    def solve(self, r: Floats | None, phi: Floats | None) -> Floats:
        u = np.zeros(len(self._P.dof_of))
        b = u.copy() if phi is None else -self.stiffness_times(self._P.spread(phi))
        self.krylov.solve(b if r is None else b + r, u, from_zero=True)
        return u
