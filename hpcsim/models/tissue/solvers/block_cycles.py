"""The block system solved as a whole, with one multigrid cycle for each block and no inner solves.

The generalised conjugate residual method is preconditioned by the lower triangle of the Schur factorisation.
For a residual (r, g),

    u = C_A r,    phi = C_phi (g - R^T K_v u),

where C_A is a cycle on A = D + K_own, and C_phi one on K_phi. K_phi stands for the Schur complement, from
which it differs by a factor that depends only on the conductivities.
"""

import numpy as np

from hpcsim.linalg.guess import Projection
from hpcsim.linalg.krylov import Action, Krylov, in_python, matrix_free, preconditioner_of
from hpcsim.linalg.matrices import set_null_space
from hpcsim.models.tissue.solvers.iterative import IterativeSolver
from hpcsim.models.tissue.solvers.potential import PotentialBlock
from hpcsim.models.tissue.solvers.schur import PROJECTED_MARGIN
from hpcsim.models.tissue.solvers.system import BlockSystem, History
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats


class BlockCycleSolver:
    """A `BlockSolver` for a continuum. Each rank's unknowns are its compartments and then those of phi.

    The cycle on K_phi takes the PETSc options of the Schur solver, and that on A those of the compartments.
    """

    def __init__(
        self, system: BlockSystem, block: PotentialBlock, compartments: IterativeSolver, strategy: Strategy
    ) -> None:
        self._block, self._compartments = block, compartments
        self._split = len(system.compartments.transfer.site_of)
        size, cycle = self._split + len(system.grounded), block.preconditioner()
        self.preconditioner = preconditioner_of(
            "schur", matrix_free(block.matrix, block.mult), block.matrix, cycle.defaults, cycle.prepare
        )
        self._given, self._found = block.matrix.createVecs()
        operator = PETSc.Mat().createPython(((size, None),) * 2, Action(self._mult), comm=system.comm)
        operator.setUp()
        if block.constant is not None:
            set_null_space(operator, np.concatenate([np.zeros(self._split), block.constant]))
        # It has the iterates of flexible GMRES, and leaves the residual that the next guess needs.
        defaults = block.krylov_defaults(strategy.rtol) | {"ksp_type": "gcr"}
        self._krylov = Krylov("schur", operator, operator, defaults, self._attach)
        self._guesses = Projection(system.comm, size, strategy.guess_depth, system.is_symmetric)

    def _attach(self, preconditioner: PETSc.PC) -> None:
        preconditioner.setOptionsPrefix("schur_blocks_")  # the plain prefix is that of phi's cycle
        in_python(Action(self._precondition))(preconditioner)

    def _parts(self, whole: Floats) -> tuple[Floats, Floats]:
        return whole[: self._split], whole[self._split :]

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (u, phi), (r, g), grounded = self._parts(x.array_r), self._parts(y.array_w), self._block.grounded
        r[:] = self._compartments.row_times(u, phi)
        self._given.array_w[:] = phi
        self._block.mult(self._given, self._found)
        g[:] = self._found.array_r
        self._compartments.add_coupling(u, g)
        g[grounded] = self._block.ground_diagonal * phi[grounded]

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (r, g), (u, phi), rest = self._parts(x.array_r), self._parts(y.array_w), self._given.array_w
        u[:], rest[:] = self._compartments.cycle(r), g
        self._compartments.add_coupling(u, rest, -1.0)
        rest[self._block.grounded] = 0.0
        self.preconditioner.apply(self._given, self._found)
        phi[:] = self._found.array_r

    def solve(self, r: Floats, g: Floats | None, phi: Floats) -> tuple[Floats, int]:
        b = np.concatenate([r, np.zeros_like(phi) if g is None else g])
        b[self._split + self._block.grounded] = 0.0
        x = np.concatenate([np.zeros_like(r), phi])
        is_projected = self._guesses.guess(b, x)
        iterations = self._krylov.solve(b, x, margin=PROJECTED_MARGIN if is_projected else 1.0)
        if iterations:
            self._guesses.remember(x, self._krylov.image)
        u, phi[:] = self._parts(x)
        return u, iterations

    def history(self) -> History:
        u, phi = slice(self._split), slice(self._split, None)
        guesses = self._guesses
        return History(
            guesses.vectors("cycles", u), guesses.vectors("cycles", phi), guesses.scalars("cycles")
        )
