"""Without phi, a unit that is uniform and unstimulated stays uniform, so one cell can stand for it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.parallel.collective import allreduce_max
from hpcsim.support.arrays import Bools

_STEPS_BETWEEN_LOOKS = 40
# A unit is uniform once V spans less than this (mV), and each other state less than this share of itself.
_FLAT, _FLAT_SHARE = 1e-3, 1e-4


class Resting:
    """Skips the motor units at rest, and steps one cell for each. A unit has one patch, of its own number."""

    def __init__(self, membranes: Membranes, layout: Layout) -> None:
        self._membranes, self._comm = membranes, layout.space.mesh.comm
        cells = membranes.cells
        self._asleep = np.zeros(len(cells), dtype=np.int8)
        self._states = np.zeros((1 + max(len(cell.model.gates) for cell in cells), len(cells)))
        # Neighbours with the same cell are stepped in one call.
        kinds = [
            (cell.model.name, cell.parameters, count)
            for cell, count in zip(cells, membranes.substeps, strict=True)
        ]
        firsts = [k for k in range(len(cells)) if k == 0 or kinds[k] != kinds[k - 1]]
        self._runs = list(map(slice, firsts, [*firsts[1:], len(cells)]))
        for unit, cell in enumerate(cells):
            self._states[: 1 + len(cell.resting_gates), unit] = [cell.rest, *cell.resting_gates]

    @property
    def awake(self) -> list[int]:
        return np.flatnonzero(self._asleep == 0).tolist()

    def begin_step(self, done: int, is_stimulated: Bools) -> None:
        for unit in np.flatnonzero(is_stimulated & (self._asleep > 0)).tolist():
            self._spread(unit, with_gates=True)
            self._asleep[unit] = 0
        if done % _STEPS_BETWEEN_LOOKS == 0:
            self._put_to_sleep([unit for unit in self.awake if not is_stimulated[unit]])

    def _put_to_sleep(self, units: list[int]) -> None:
        bounds = np.full((2, len(units), len(self._states)), -np.inf)  # the highest, and minus the lowest
        for k, unit in enumerate(units):
            for row, values in enumerate(self._membranes.states_of(unit)):
                bounds[:, k, row] = values.max(initial=-np.inf), -values.min(initial=np.inf)
        for unit, highest, lowest in zip(units, *allreduce_max(self._comm, bounds), strict=True):
            rows = 1 + len(self._membranes.cells[unit].resting_gates)
            middle, span = (highest[:rows] - lowest[:rows]) / 2, highest[:rows] + lowest[:rows]
            if span[0] < _FLAT and (span[1:] <= _FLAT_SHARE * np.abs(middle[1:])).all():
                self._states[:rows, unit], self._asleep[unit] = middle, 1

    def advance(self, time: float, dt: float) -> None:
        """Steps the single cells that stand for the units, from `time` by `dt` ms."""
        for run in self._runs:
            V, cell = self._states[0, run], self._membranes.cells[run.start]
            substeps = self._membranes.substeps[run.start]
            cell.advance(V, self._states[1:], run.start, np.zeros(len(V)), 0.0, dt, substeps, time)

    def _spread(self, unit: int, with_gates: bool) -> None:
        for values, state in zip(
            self._membranes.states_of(unit), self._states[: None if with_gates else 1, unit], strict=False
        ):
            values[:] = state

    def update_membranes(self, with_gates: bool) -> None:
        """Writes the skipped units' states into their own arrays, so that those can be read."""
        for unit in np.flatnonzero(self._asleep).tolist():
            self._spread(unit, with_gates)

    def shared(self) -> dict[str, NDArray[Any]]:
        """Which units are skipped, and their single cells' states, for checkpoints."""
        return {"asleep": self._asleep, "resting_states": self._states}
