"""The block system with every compartment eliminated. With A = D + K_own,

    S phi = g - R^T K_v A^-1 r,    S = K_phi - R^T K_v A^-1 K_own R.

S lies between K_e and K_phi, so multigrid on K_phi gives iterations that grow neither with the mesh
nor with the number of compartments.
"""

import numpy as np

from hpcsim.linalg.guess import Projection
from hpcsim.linalg.krylov import Krylov, matrix_free
from hpcsim.models.tissue.solvers.potential import PotentialBlock
from hpcsim.models.tissue.solvers.system import BlockSystem, CompartmentSolver, History
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats

# A projected guess inherits the smooth errors of earlier solutions, which a residual hardly shows. So a
# solve from one goes this much further: residuals of 3e-4 and 1e-3 leave errors of up to 2e-4 and 1e-3.
PROJECTED_MARGIN = 0.15


class SchurSolver:
    """A `BlockSolver` that iterates on phi alone."""

    def __init__(
        self,
        system: BlockSystem,
        block: PotentialBlock,
        compartments: CompartmentSolver,
        strategy: Strategy,
    ) -> None:
        self._block, self._compartments = block, compartments
        # The compartments themselves feel only phi's curvature, and so no smooth error.
        self._margin = PROJECTED_MARGIN if strategy.output_potential == "extrapolated" else 1.0
        operator = block.declare_null_space(matrix_free(block.matrix, self._mult))
        cycle = block.preconditioner()
        defaults = block.krylov_defaults(strategy.rtol) | cycle.defaults
        if not system.is_symmetric:
            defaults["ksp_type"] = "fgmres"
        self._krylov = Krylov("schur", operator, block.matrix, defaults, cycle.prepare)
        self.preconditioner = self._krylov.ksp.getPC()
        self._guesses = Projection(
            system.comm, len(system.grounded), strategy.guess_depth, system.is_symmetric
        )

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._block.mult(x, y)
        phi, product, grounded = x.array_r, y.array, self._block.grounded
        self._compartments.add_coupling(self._compartments.solve(None, phi), product)
        product[grounded] = self._block.ground_diagonal * phi[grounded]

    def solve(self, r: Floats, g: Floats | None, phi: Floats) -> tuple[Floats, int]:
        b = np.zeros_like(phi) if g is None else g.copy()
        self._compartments.add_coupling(self._compartments.solve(r, None), b, -1.0)
        b[self._block.grounded] = 0.0
        is_projected = self._guesses.guess(b, phi)
        iterations = self._krylov.solve(b, phi, margin=self._margin if is_projected else 1.0)
        if iterations:
            self._guesses.remember(phi, self._krylov.image)
        return self._compartments.solve(r, phi), iterations

    def history(self) -> History:
        return History(nodes=self._guesses.vectors("schur"), shared=self._guesses.scalars("schur"))
