"""When to stop early, and when a checkpoint is due by the clock. All ranks get the same answer."""

import math
import signal
import time
from collections.abc import Callable

from hpcsim.parallel.collective import Comm, allreduce_max
from hpcsim.support import signals

# Until one has been timed, this many steps are set aside for a checkpoint.
_STEPS_PER_CHECKPOINT = 40
# Seconds for the summary and for the ranks to exit.
_CLOSING = 1.0


class WallClock:
    """An `Alarm` for the deadline, the signals and the interval of checkpoints.

    Times are those of time.monotonic. `is_urgent` tells whether this rank wants a checkpoint at once.
    """

    def __init__(
        self, comm: Comm, deadline: float | None, every: float, is_urgent: Callable[[], bool]
    ) -> None:
        self._comm, self._deadline, self._every, self._is_urgent = comm, deadline, every, is_urgent
        self._began = self._asked = self._saved = self._stepped = time.monotonic()
        self._steps, self._slowest_step, self._slowest_output = 0, 0.0, 0.0
        self._checkpoint_cost: float | None = None
        self.rings = False

    def rings_here(self) -> bool:
        """Whether this rank may want to stop or to save once the present step's output is written."""
        self._stepped = time.monotonic()
        return any(self._wishes(self._stepped + self._slowest_output, self._steps + 1))

    def _wishes(self, now: float, steps: int) -> list[int]:
        """The number of a signal or 0, whether it is time to stop, and whether a checkpoint is due."""
        spare = (self._deadline or math.inf) - now - max(self._slowest_step, now - self._asked) - _CLOSING
        is_late = spare < 2 * (self._checkpoint_cost or 0.0)
        is_due = now - self._saved > self._every or self._is_urgent()
        if self._checkpoint_cost is None:  # one is timed while there is surely room for it
            is_due |= spare < _STEPS_PER_CHECKPOINT * (now - self._began) / steps
        return [signals.received(), int(is_late), int(is_due)]

    def poll(self) -> tuple[str | None, bool]:
        """Returns, after a step, the reason to stop or None, and whether a checkpoint is due. Collective."""
        now = time.monotonic()
        self._steps, self._slowest_step = self._steps + 1, max(self._slowest_step, now - self._asked)
        self._asked, self._slowest_output = now, max(self._slowest_output, now - self._stepped)
        if not self.rings:
            return None, False
        number, is_late, is_due = allreduce_max(self._comm, self._wishes(now, self._steps))
        reason = signal.Signals(number).name if number else "the wall-time limit" if is_late else None
        return reason, bool(is_due)

    def note_checkpoint(self) -> None:
        now = time.monotonic()
        self._checkpoint_cost = max(self._checkpoint_cost or 0.0, now - self._asked)
        self._asked = self._saved = now
