"""The potential's own block K_phi: the matrix that multigrid is built on, and the static problem."""

from operator import methodcaller

import numpy as np

from hpcsim.linalg.guess import Projection
from hpcsim.linalg.krylov import FLEXIBLE_CG, Krylov, borrowing, in_python, matrix_free, offers_flexible_cg
from hpcsim.linalg.matrices import hold_at_zero, in_blocks, set_null_space
from hpcsim.linalg.native.products import PetscMatrix, product_of
from hpcsim.linalg.options import UPWARDS_ONLY, multigrid, names_given
from hpcsim.linalg.preconditioners.interface import Preconditioner
from hpcsim.linalg.preconditioners.lines import LinePreconditioner
from hpcsim.linalg.preconditioners.multilevel import multilevel
from hpcsim.linalg.preconditioners.upward import UpwardCycle
from hpcsim.models.tissue.solvers.system import BlockSystem
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import on_any_rank
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats

# Without a ground K_phi is singular. This share of its diagonal lets any preconditioner factorise it.
_SHIFT = 1e-10
# A residual that an error of this size in phi would leave counts as zero. Tissue at rest needs that.
_NEGLIGIBLE_POTENTIAL = 1e-8
_AMPLE = 2.0**30  # a load so large that no absolute tolerance ends its solve
_RESPONSE_RTOL = 1e-6
_STATIC_RTOL = 1e-5


class PotentialBlock:
    """K_phi with its grounds or its null space, and the preconditioner that the strategy gives it.
    Collective.
    """

    def __init__(self, system: BlockSystem, strategy: Strategy) -> None:
        self._strategy, self._stride = strategy, system.conditioning.line_stride
        self.comm = system.comm
        self.grounded = np.flatnonzero(system.grounded)
        self.constant, self.is_floating = system.constant, system.constant is not None
        self._levels, self._is_nonsymmetric = system.phi_levels, system.is_nonsymmetric
        # A user's own Krylov method may need a symmetric preconditioner.
        self._is_flexible = strategy.flexible_cycle and all(map(offers_flexible_cg, ("schur", "static")))
        # Only hypre's own cycle can follow a user's options for it.
        self._has_hypre_options = any(names_given(f"{name}_pc_hypre_") for name in ("schur", "static"))
        self.matrix = in_blocks(self.comm, system.K_phi, self._levels.block_sizes)
        self._times = product_of(
            self.comm, system.K_phi, self._levels.block_sizes, self.matrix, strategy.single_precision
        )
        shift = self.matrix.getDiagonal()
        self.atol = _NEGLIGIBLE_POTENTIAL * shift.norm()
        self.ground_diagonal = shift.sum() / shift.getSize()
        shift.scale(_SHIFT if self.is_floating else 0.0)
        self.matrix.setDiagonal(shift, PETSc.InsertMode.ADD)
        self._shift = np.array(shift.array_r) if isinstance(self._times, PetscMatrix) else None
        if on_any_rank(self.comm, len(self.grounded)):
            hold_at_zero(self.matrix, system.grounded, self.ground_diagonal)

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Sets y = K_phi x, with the grounded rows replaced by `ground_diagonal` times those of
        the identity.
        """
        # x is zero at grounded nodes throughout, so their columns need no clearing.
        phi, product = x.array_r, self._times(x.array_r, y.array_w)
        if self._shift is not None:
            product -= self._shift * phi
        product[self.grounded] = self.ground_diagonal * phi[self.grounded]

    def declare_null_space(self, operator: PETSc.Mat) -> PETSc.Mat:
        if self.constant is not None:
            set_null_space(operator, self.constant)
        return operator

    def preconditioner(self) -> Preconditioner:
        """The strategy's preconditioner. It is built on `matrix`, which is K_phi made regular."""
        builders = {"lines": self._lines, "multilevel": self._multilevel}
        return builders[self._strategy.potential_preconditioner](self._strategy.strength_threshold)

    def _cycle(self, threshold: float) -> dict[str, object]:
        return multigrid(threshold, self.is_floating) | (UPWARDS_ONLY if self._is_flexible else {})

    def _lines(self, threshold: float) -> Preconditioner:
        defaults = self._cycle(threshold)
        if self._is_flexible and defaults["pc_type"] == "hypre" and not self._has_hypre_options:
            defaults, choose = {}, in_python(UpwardCycle(self.comm, defaults, self.is_floating))
        else:
            choose = methodcaller("setType", defaults.pop("pc_type"))
        context = LinePreconditioner(
            self.comm, self.matrix, self._levels.line_length, self._stride, self.grounded, choose
        )
        return Preconditioner(defaults, in_python(context))

    def _multilevel(self, threshold: float) -> Preconditioner:
        sweeps, cycle = self._strategy.smoothing_sweeps, self._cycle(threshold)
        return multilevel(
            self.comm, self.matrix, self._levels, cycle, self._is_nonsymmetric, sweeps, self._is_flexible
        )

    def krylov_defaults(self, rtol: float) -> dict[str, object]:
        return {
            "ksp_type": "fgmres" if self._is_nonsymmetric else FLEXIBLE_CG,
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": rtol,
            "ksp_atol": self.atol * min(1.0, rtol / 1e-3),
            "ksp_max_it": self._strategy.max_iterations,
            # The first guess may be far off when the right-hand side has just dropped to nothing.
            "ksp_divtol": 1e300,
        }


class StaticSolver:
    """Solves K_phi phi = b, for given compartments. Its methods are collective.

    It keeps `guess_depth` solutions for first guesses, and applies a `lender`'s preconditioner if given one.
    """

    def __init__(
        self, block: PotentialBlock, strategy: Strategy, guess_depth: int, lender: PETSc.PC | None
    ) -> None:
        operator = block.declare_null_space(matrix_free(block.matrix, block.mult))
        cycle = block.preconditioner() if lender is None else Preconditioner(prepare=borrowing(lender))
        self._block = block  # whose product the operator borrows
        self._grounded, self._rtol = block.grounded, min(strategy.rtol, _STATIC_RTOL)
        defaults = block.krylov_defaults(self._rtol) | cycle.defaults
        self._krylov = Krylov("static", operator, block.matrix, defaults, cycle.prepare)
        self.guesses = Projection(block.comm, operator.getLocalSize()[0], guess_depth)
        self.remembered_iterations = 0

    @property
    def iterations(self) -> int:
        """The Krylov iterations of all its solves so far."""
        return self._krylov.iterations

    def solve_potential(self, b: Floats, phi: Floats, remember: bool) -> None:
        """Improves phi in place until it is the potential of the sources b, in mV and uA."""
        b[self._grounded] = 0.0
        self.guesses.guess(b, phi)
        iterations = self._krylov.solve(b, phi)
        if remember and iterations:
            self.guesses.remember(phi, self._krylov.image)
            self.remembered_iterations += iterations

    def response(self, load: Floats) -> Floats:
        """The solution for a load of about 1, such as a lead field, accurate enough for its second
        differences.
        """
        b, z = _AMPLE * load, np.zeros_like(load)
        b[self._grounded] = 0.0
        self._krylov.solve(b, z, from_zero=True, margin=min(1.0, _RESPONSE_RTOL / self._rtol))
        return z / _AMPLE
