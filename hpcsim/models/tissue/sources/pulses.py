"""When a current flows."""

import math

from hpcsim.job.tissue.currents import Pulses

_ROUND_OFF = 1e-9  # ms


class Train:
    """The timing of a train of rectangular pulses, in ms."""

    def __init__(self, section: Pulses, end: float) -> None:
        self.start, self._duration = section.start or 0.0, section.duration or math.inf
        self._period = section.period
        self._count = section.count or (1 if self._period is None else math.inf)
        # Enough of them to show a job's mistakes.
        firsts = [self.start + k * (self._period or 0) for k in range(int(min(self._count, 20)))]
        self.first_switches = [
            time for first in firsts for time in (first, first + self._duration) if time < end
        ]

    def _latest(self, time: float) -> tuple[float, float]:
        """How many pulses came before the latest, and how long ago that one began."""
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
