"""Neuromuscular junctions: for `duration` after a firing, I_stim = current exp(-s^2 / (2 width^2))."""

from collections.abc import Callable

import numpy as np

from hpcsim.membrane.velocity import reset_level, wave_level
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.sources.discharges import Discharges
from hpcsim.parallel.collective import allreduce, allreduce_max
from hpcsim.support.arrays import Bools, Floats, Ints

# An action potential that gets this many widths from the junction was not just carried by the stimulus.
_SENTINEL_WIDTHS = 3.0
# One that has not got there this long (ms) after the stimulus never will.
_PATIENCE = 10.0
# A unit is silent while all of it is within this share of the way from rest to the threshold.
_SILENT = 0.05
_ROUNDING = 1e-9  # mV


class Junctions:
    """The stimuli of the motor units' discharges, and which of those started an action potential.

    Times are in ms, and currents in uA/cm^2. Creating it, `share_answers` and `failed_discharges` are
    collective.
    """

    def __init__(
        self, units: list[MotorUnit], layout: Layout, distances: Callable[[int, float], Floats]
    ) -> None:
        self._comm, self._units, self._layout = layout.space.mesh.comm, units, layout
        self.discharges = Discharges(units)
        self._currents = np.array([unit.junction.current for unit in units])
        self.answered = np.zeros(len(self.discharges.starts), dtype=np.int8)
        self.shape, widths = np.zeros(layout.size), {}
        for number, unit in enumerate(units):
            if unit.fires_at:
                widths[number] = distances(number, unit.junction.at) / unit.junction.width
                self.shape[layout.of(number)] = np.exp(-0.5 * np.minimum(widths[number], 30) ** 2)
        self._watched_units, self.sentinels = self._sentinels(widths)

    def _sentinels(self, widths: dict[int, Floats]) -> Ints:
        """The units and the unknowns that this rank watches for action potentials. A unit has one in all."""
        layout, comm, ids = self._layout, self._comm, self._layout.site_ids()
        parts = list(map(layout.of, widths))
        peaks = allreduce_max(comm, [layout.fractions[part].max(initial=0.0) for part in parts])
        # Nearer ones only where the fibres are too short.
        misses = [np.where(own >= _SENTINEL_WIDTHS, own, 1e6 - own).round(6) for own in widths.values()]
        for miss, part, peak in zip(misses, parts, peaks, strict=True):
            miss[layout.fractions[part] < 0.5 * peak] = np.inf
        least = allreduce(comm, [miss.min(initial=np.inf) for miss in misses], "min")
        best = [ids[part][miss == own] for part, miss, own in zip(parts, misses, least, strict=True)]
        chosen = allreduce(comm, [own.min(initial=np.iinfo(np.int64).max) for own in best], "min")
        watched = [
            (unit, part.start + index)
            for unit, part, site in zip(widths, parts, chosen, strict=True)
            for index in np.flatnonzero(ids[part] == site)
        ]
        return np.array(watched, dtype=np.int64).reshape(-1, 2).T

    def currents(self, start: float, end: float) -> Floats:
        """Each unit's mean current over an interval, so that a pulse has the same charge for any
        time step.
        """
        return self._currents * self.discharges.time_on(start, end) / (end - start)

    def fire_only(self, chosen: list[int]) -> None:
        """Sets the current of every unit but the chosen ones to zero."""
        self._currents[:] = [unit.junction.current * (k in chosen) for k, unit in enumerate(self._units)]

    def watch_for(self, rests: Floats, thresholds: Floats) -> None:
        """Sets the levels at the sentinels from each unit's resting potential and threshold, in mV."""
        rests, thresholds = rests[self._watched_units], thresholds[self._watched_units]
        self._levels, self._resets = wave_level(rests, thresholds), reset_level(rests, thresholds)
        self._thresholds, self._is_ready = thresholds, np.ones(len(rests), dtype=bool)

    def credit(self, before: Floats, after: Floats, reacted: Floats | None, start: float, end: float) -> None:
        """Marks the latest discharge of each unit whose action potential arrived in this step as answered.

        The sentinels went from `before` to `after`, and `reacted` is the cell models' part of that. A wave
        has arrived where the membrane's own current raises a depolarised sentinel further, which a passive
        membrane never does. If a scheme cannot tell that part, the sentinel has to pass the threshold.
        """
        self._is_ready |= (after < before) & (after < self._resets)
        arrived = self._is_ready & (after > before) & (after >= self._levels)
        if not arrived.any():
            return
        if reacted is None:
            arrived &= after >= self._thresholds
        else:
            slopes = self.currents(start, end) / [unit.Cm for unit in self._units]
            injected = (end - start) * slopes[self._watched_units] * self.shape[self.sentinels]
            arrived &= reacted - injected > _ROUNDING
        self._is_ready &= ~arrived
        for unit in self._watched_units[arrived]:
            self.answered[self.discharges.latest(unit, end)] = 1

    def have_answered(self, units: list[int]) -> Bools:
        """For each of these units, whether any of its discharges started an action potential. Collective."""
        self.share_answers()
        return np.isin(units, self.discharges.unit_of[self.answered > 0])

    def share_answers(self) -> None:
        self.answered[:] = allreduce_max(self._comm, self.answered)

    def failed_discharges(
        self, V: Floats, rests: Floats, thresholds: Floats, time: float
    ) -> list[tuple[int, float]]:
        """The unit and the time of each discharge that is known by `time` to have started no action
        potential.
        """
        self.share_answers()
        highest = allreduce_max(
            self._comm, [V[self._layout.of(k)].max(initial=-np.inf) for k in range(len(rests))]
        )
        fired, order = self.discharges, self.discharges.by_unit
        is_silent = (highest < rests + _SILENT * (thresholds - rests))[fired.unit_of]
        is_over = (time > fired.ends + _PATIENCE) | (is_silent & (time >= fired.ends))
        owners, answered, is_over = fired.unit_of[order], self.answered[order], is_over[order]
        is_over[:-1] |= (owners[1:] == owners[:-1]) & (answered[1:] > 0)
        return [(int(fired.unit_of[k]), float(fired.starts[k])) for k in order[is_over & (answered == 0)]]
