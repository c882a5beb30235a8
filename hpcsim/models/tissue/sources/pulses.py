"""When a current flows."""

import bisect
import math

import numpy as np

from hpcsim.job.tissue.currents import Pulses
from hpcsim.support.arrays import Floats

_ROUND_OFF = 1e-9  # ms


class Train:
    """The timing of rectangular pulses, which are periodic or listed, in ms."""

    def __init__(self, section: Pulses, end: float) -> None:
        self._listed = None if section.times is None else sorted(section.times)
        self.start = self._listed[0] if self._listed else section.start or 0.0
        self._duration, self._period = section.duration or math.inf, section.period
        self._count = len(self._listed or ()) or section.count or (1 if self._period is None else math.inf)
        # Enough of them to show a job's mistakes.
        firsts = map(self._start_of, range(int(min(self._count, 20))))
        self.first_switches = [
            time for first in firsts for time in (first, first + self._duration) if time < end
        ]

    def _start_of(self, pulse: int) -> float:
        return self._listed[pulse] if self._listed else self.start + pulse * (self._period or 0)

    def _latest(self, time: float) -> tuple[float, float]:
        """How many pulses came before the latest, and how long ago that one began."""
        if self._listed and time >= self.start:
            pulse = bisect.bisect_right(self._listed, time) - 1
            return pulse, time - self._listed[pulse]
        if self._period is None or time < self.start:
            return 0, time - self.start
        before = min(math.floor((time - self.start) / self._period), self._count - 1)
        return before, time - self.start - before * self._period

    def is_on(self, time: float) -> bool:
        return 0 <= self._latest(time + _ROUND_OFF)[1] < self._duration

    def share(self, start: float, end: float) -> float:
        """The fraction of an interval during which a pulse is on."""
        (first, since_first), (last, since_last) = self._latest(start), self._latest(end)
        whole = (last - first) * self._duration if last > first else 0.0
        parts = min(max(since_last, 0), self._duration) - min(max(since_first, 0), self._duration)
        return (whole + parts) / (end - start)

    def shares(self, starts: Floats, length: float) -> Floats:
        """The `share` of many intervals of one length."""
        covered = np.zeros(len(starts))
        if len(starts):
            first, last = (int(self._latest(time)[0]) for time in (starts.min(), starts.max() + length))
            for begins in map(self._start_of, range(first, last + 1)):
                ahead = begins - starts
                covered += np.clip(ahead + self._duration, 0, length) - np.clip(ahead, 0, length)
        return covered / length
