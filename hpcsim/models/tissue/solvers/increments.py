"""The compartments by themselves, where no potential acts on them."""

import numpy as np

from hpcsim.linalg.guess import Projection
from hpcsim.models.tissue.solvers.iterative import IterativeSolver, Term
from hpcsim.models.tissue.solvers.system import BlockSystem, History, Settings
from hpcsim.support.arrays import Floats


class IncrementSolver:
    """A u = b for the change u of a step, so that the tolerance measures the activity and not the level."""

    def __init__(self, system: BlockSystem, settings: Settings, varying: Term | None) -> None:
        options: dict[str, object] = {"ksp_norm_type": "unpreconditioned", "ksp_divtol": 1e300}
        self.block = IterativeSolver(system, settings, options, varying)
        self._guesses = Projection(
            system.comm, len(system.P.dof_of), settings.guess_depth, not system.is_skewed
        )

    def solve(self, b: Floats) -> tuple[Floats, int]:
        change = np.zeros_like(b)
        is_projected = self._guesses.guess(b, change)
        iterations = self.block.krylov.solve(b, change, from_zero=not is_projected)
        if iterations:
            self._guesses.remember(change, self.block.krylov.image)
        return change, iterations

    def history(self) -> History:
        return History(self._guesses.vectors("increments"), shared=self._guesses.scalars("increments"))
