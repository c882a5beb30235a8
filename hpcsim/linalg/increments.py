"""The compartments by themselves, where no potential acts on them."""

import numpy as np

from hpcsim.linalg.elimination import Iterative, Term
from hpcsim.linalg.guess import Projection
from hpcsim.linalg.system import BlockSystem, History, Settings
from hpcsim.support.arrays import Floats


class IncrementSolver:
    """A u = r, solved for the change of u. The tolerance then measures the activity and not the level."""

    def __init__(self, system: BlockSystem, settings: Settings, varying: Term | None) -> None:
        options: dict[str, object] = {"ksp_norm_type": "unpreconditioned", "ksp_divtol": 1e300}
        self.block = Iterative(system, settings, options, varying)
        self._guesses = Projection(system.comm, len(system.P.dof_of), settings.guess_depth)

    def solve(self, r: Floats, before: Floats) -> tuple[Floats, int]:
        b, change = r - self.block.times(before), np.zeros_like(before)
        is_projected = self._guesses.guess(b, change)
        iterations = self.block.krylov.solve(b, change, from_zero=not is_projected)
        if iterations:
            self._guesses.remember(change, self.block.krylov.image)
        return before + change, iterations

    def history(self) -> History:
        return History(self._guesses.vectors("increments"), shared=self._guesses.scalars("increments"))
