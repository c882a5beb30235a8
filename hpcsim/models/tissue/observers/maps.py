"""When each point was activated, when it repolarised, and the action potential's duration (APD) between.

Until then the maps hold NaN.
"""

from collections.abc import Iterator

import numpy as np

from hpcsim.membrane.velocity import reset_level
from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.models.tissue.observers import map_kernels as kernels
from hpcsim.parallel.collective import allreduce_max
from hpcsim.support.arrays import Floats

NAMES = ("activation", "repolarisation", "apd")
_LEFT_AT_REPOLARISATION = 0.1


class Maps:
    """The times of each compartment unknown's latest beat, and of its first `beats`, in ms."""

    def __init__(self, layout: Layout, membranes: Membranes, level: float | None, beats: int) -> None:
        """A beat has repolarised at `level` mV, or without one, 90% of the way back to rest."""
        self._layout, self._V = layout, membranes.V
        floors = membranes.at_each("rest") if level is None else np.full(len(self._V), level)
        thresholds = membranes.at_each("threshold")
        self._levels = floors, thresholds, reset_level(membranes.at_each("rest"), thresholds)
        self._left = _LEFT_AT_REPOLARISATION * (level is None)
        self._memory = np.full((5, len(self._V)), np.nan)
        self._counts, self._beats = np.zeros(len(self._V)), np.full((beats, 2, len(self._V)), np.nan)
        self.note_step(0.0, 0.0)  # compiles

    def arrays(self) -> dict[str, Floats]:
        """What a checkpoint keeps. A restart may ask for more beats or for fewer."""
        kept = {f"beat {k}": own for k, own in enumerate(self._beats, start=1)}
        return {"memory": self._memory, "beats": self._counts, **kept}

    def note_step(self, start: float, dt: float) -> None:
        kernels.note_crossings(
            self._V, *self._levels, self._memory, self._counts, self._beats, start, dt, self._left
        )

    def note_start(self) -> None:
        """Records V before a step, since the state may have come from a checkpoint."""
        self._memory[0] = self._V

    def field(self, name: str, beat: int | None = None) -> Floats:
        """A map in ms at the owned points, of the latest beat or of one that counts from 1. Collective."""
        activation, repolarisation = self._memory[2:4] if beat is None else self._beats[beat - 1]
        times = {"activation": activation, "repolarisation": repolarisation}
        return self._layout.latest(repolarisation - activation if name == "apd" else times[name])

    def most_beats(self) -> int:
        """The most beats that any point has had. Collective."""
        return int(allreduce_max(self._layout.space.mesh.comm, self._counts.max(initial=0)))

    def of_beats(self) -> Iterator[tuple[str, Floats]]:
        """Yields the maps of the beats that have been kept, with names such as "2/apd". Collective."""
        for beat in range(1, min(len(self._beats), self.most_beats()) + 1):
            for name in NAMES:
                yield f"{beat}/{name}", self.field(name, beat)
