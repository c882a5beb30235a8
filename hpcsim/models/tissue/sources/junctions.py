"""Neuromuscular junctions: for `duration` after a firing, I_stim = current exp(-s^2 / (2 width^2))."""

from collections.abc import Callable

import numpy as np

from hpcsim.membrane.velocity import wave_level
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.models.tissue.compartments.layout import Layout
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
        # In this order a later end only appends firings, so a checkpoint's answers keep their places.
        firings = [(time, k) for k, unit in enumerate(units) for time in unit.fixed_times]
        firings += sorted(
            (time, k) for k, unit in enumerate(units) for time in {*unit.fires_at} - {*unit.fixed_times}
        )
        self._starts, owners = np.array(firings, dtype=float).reshape(-1, 2).T.copy()
        self._unit_of = owners.astype(np.int64)
        self._ends = self._starts + np.array([unit.junction.duration for unit in units])[self._unit_of]
        self._currents = np.array([unit.junction.current for unit in units])
        self._switches = np.sort(np.concatenate([self._starts, self._ends]))
        self.answered = np.zeros(len(self._starts), dtype=np.int8)
        self.shape = np.zeros(layout.size)
        watched, ids = [], layout.site_ids()
        for number, unit in enumerate(units):
            if unit.fires_at:
                widths = distances(number, unit.junction.at) / unit.junction.width
                self.shape[layout.of(number)] = np.exp(-0.5 * np.minimum(widths, 30) ** 2)
                watched += [
                    (number, index) for index in self._sentinel(number, widths, ids[layout.of(number)])
                ]
        self._watched_units, self.sentinels = np.array(watched, dtype=np.int64).reshape(-1, 2).T

    def _sentinel(self, unit: int, widths: Floats, node_ids: Ints) -> list[int]:
        """The unknown that is watched for action potentials, if this rank has it."""
        part = self._layout.of(unit)
        fractions = self._layout.fractions[part]
        is_core = fractions >= 0.5 * allreduce_max(self._comm, fractions.max(initial=0.0))
        # Nearer ones only where the fibres are too short.
        miss = np.where(widths >= _SENTINEL_WIDTHS, widths, 1e6 - widths).round(6)
        miss[~is_core] = np.inf
        best = miss == allreduce(self._comm, miss.min(initial=np.inf), "min")
        chosen = allreduce(self._comm, node_ids[best].min(initial=np.iinfo(np.int64).max), "min")
        return (part.start + np.flatnonzero(node_ids == chosen)).tolist()

    def currents(self, start: float, end: float) -> Floats:
        """Each unit's mean current over an interval, so that a pulse has the same charge for any
        time step.
        """
        overlaps = np.maximum(0, np.minimum(end, self._ends) - np.maximum(start, self._starts))
        return self._currents * np.bincount(self._unit_of, overlaps, len(self._units)) / (end - start)

    def fire_only(self, chosen: list[int]) -> None:
        """Sets the current of every unit but the chosen ones to zero."""
        self._currents[:] = [unit.junction.current * (k in chosen) for k, unit in enumerate(self._units)]

    def fire_within(self, start: float, end: float) -> Ints:
        """The units with a discharge that begins in this interval."""
        return self._unit_of[(start <= self._starts) & (self._starts < end)]

    def switches_within(self, start: float, end: float) -> bool:
        first, last = np.searchsorted(self._switches, [start, end])
        return bool(last > first)

    def watch_for(self, rests: Floats, thresholds: Floats) -> None:
        """Sets the levels at the sentinels from each unit's resting potential and threshold, in mV."""
        rests, thresholds = rests[self._watched_units], thresholds[self._watched_units]
        self._levels, self._resets = wave_level(rests, thresholds), (rests + thresholds) / 2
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
            earlier = np.flatnonzero((self._unit_of == unit) & (self._starts < end))
            self.answered[earlier[np.argsort(self._starts[earlier])[-1:]]] = 1

    def have_answered(self, units: list[int]) -> Bools:
        """For each of these units, whether any of its discharges started an action potential. Collective."""
        self.share_answers()
        return np.isin(units, self._unit_of[self.answered > 0])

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
        is_silent = (highest < rests + _SILENT * (thresholds - rests))[self._unit_of]
        is_over = (time > self._ends + _PATIENCE) | (is_silent & (time >= self._ends))
        order = np.lexsort((self._starts, self._unit_of))
        owners, answered, is_over = self._unit_of[order], self.answered[order], is_over[order]
        is_over[:-1] |= (owners[1:] == owners[:-1]) & (answered[1:] > 0)
        return [(int(self._unit_of[k]), float(self._starts[k])) for k in order[is_over & (answered == 0)]]
