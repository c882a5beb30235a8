"""When each point was last activated, and when that beat repolarised. Until then the maps hold NaN."""

import numpy as np

from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.models.tissue.observers import map_kernels as kernels
from hpcsim.support.arrays import Floats

NAMES = ("activation", "repolarisation")
_LEFT_AT_REPOLARISATION = 0.1


def reset_level(rest: Floats, threshold: Floats) -> Floats:
    """The potential in mV below which a cell has to fall before it can begin another beat.

    An upstroke's notch, or a spike and dome, may pass the threshold twice within one beat.
    """
    return (rest + threshold) / 2


class Maps:
    """The latest activation and repolarisation times of each compartment unknown, in ms."""

    def __init__(self, layout: Layout, membranes: Membranes, level: float | None) -> None:
        """A beat has repolarised at `level` mV, or without one, 90% of the way back to rest."""
        self._layout, self._V = layout, membranes.V
        floors = membranes.at_each("rest") if level is None else np.full(len(self._V), level)
        thresholds = membranes.at_each("threshold")
        self._levels = floors, thresholds, reset_level(membranes.at_each("rest"), thresholds)
        self._left = _LEFT_AT_REPOLARISATION * (level is None)
        self.memory = np.full((5, len(membranes.V)), np.nan)
        self.note_step(0.0, 0.0)  # compiles

    def note_step(self, start: float, dt: float) -> None:
        kernels.note_crossings(self._V, *self._levels, self.memory, start, dt, self._left)

    def note_start(self) -> None:
        """Records V before a step, since the state may have come from a checkpoint."""
        self.memory[0] = self._V

    def field(self, name: str) -> Floats:
        """A map in ms at the owned points. Collective."""
        return self._layout.latest(self.memory[2 + NAMES.index(name)])
