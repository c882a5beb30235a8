"""The motor units' discharges in the order of time, so that a step looks only at those near it."""

import numpy as np

from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.support.arrays import Floats, Ints


class Discharges:
    """When each discharge's stimulus starts and ends, in ms, and whose it is."""

    def __init__(self, units: list[MotorUnit]) -> None:
        # In this order a later end only appends firings, so a checkpoint's answers keep their places.
        firings = [(time, k) for k, unit in enumerate(units) for time in unit.fixed_times]
        firings += sorted(
            (time, k) for k, unit in enumerate(units) for time in {*unit.fires_at} - {*unit.fixed_times}
        )
        self.starts, owners = np.array(firings, dtype=float).reshape(-1, 2).T.copy()
        self.unit_of, durations = owners.astype(np.int64), np.array([u.junction.duration for u in units])
        self.ends, self._units = self.starts + durations[self.unit_of], len(units)
        self._by_time = np.argsort(self.starts, kind="stable")
        self._sorted_starts = self.starts[self._by_time]
        self._latest_ends = np.maximum.accumulate(self.ends[self._by_time])
        self._switches = np.sort(np.concatenate([self.starts, self.ends]))
        self.by_unit = np.lexsort((self.starts, self.unit_of))
        self._starts_by_unit = self.starts[self.by_unit]
        self._firsts = np.searchsorted(self.unit_of[self.by_unit], np.arange(len(units) + 1))

    def time_on(self, start: float, end: float) -> Floats:
        """For each unit, how long its stimuli flow within an interval."""
        near = self._by_time[self._latest_ends.searchsorted(start) : self._sorted_starts.searchsorted(end)]
        overlaps = np.maximum(0, np.minimum(end, self.ends[near]) - np.maximum(start, self.starts[near]))
        return np.bincount(self.unit_of[near], overlaps, self._units).astype(float, copy=False)

    def units_within(self, start: float, end: float) -> Ints:
        """The units with a discharge that begins in this interval."""
        return self.unit_of[self._by_time[slice(*self._sorted_starts.searchsorted([start, end]))]]

    def switch_within(self, start: float, end: float) -> bool:
        first, last = self._switches.searchsorted([start, end])
        return bool(last > first)

    def latest(self, unit: int, time: float) -> Ints:
        """The number of the unit's last discharge that began before this time, or none."""
        own = slice(self._firsts[unit], self._firsts[unit + 1])
        return self.by_unit[own][: self._starts_by_unit[own].searchsorted(time)][-1:]
