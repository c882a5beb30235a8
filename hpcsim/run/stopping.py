"""When to stop early, and when a checkpoint is due by the clock. All ranks get the same answer."""

import signal
import time

from hpcsim.support import signals
from hpcsim.support.collective import Comm, largest

# Until one has been timed, a checkpoint is taken to cost this many steps.
_STEPS_PER_CHECKPOINT = 20
# Seconds for the summary and for the ranks to exit.
_CLOSING = 1.0


class WallClock:
    """Times are those of time.monotonic."""

    def __init__(self, comm: Comm, deadline: float | None, every: float) -> None:
        self._comm, self._deadline, self._every = comm, deadline, every
        self._began = self._asked = self._saved = time.monotonic()
        self._steps, self._slowest_step = 0, 0.0
        self._checkpoint_cost: float | None = None

    def poll(self) -> tuple[str | None, bool]:
        """After a step: the reason to stop, if any, and whether a checkpoint is due."""
        now = time.monotonic()
        self._steps, self._slowest_step = self._steps + 1, max(self._slowest_step, now - self._asked)
        self._asked = now
        cost = self._checkpoint_cost or _STEPS_PER_CHECKPOINT * (now - self._began) / self._steps
        is_late = (
            self._deadline is not None and now + self._slowest_step + 2 * cost + _CLOSING > self._deadline
        )
        flags = [signals.received(), int(is_late), int(now - self._saved > self._every)]
        number, is_late, is_due = largest(self._comm, flags)
        return signal.Signals(number).name if number else "the wall-time limit" if is_late else None, bool(
            is_due
        )

    def note_checkpoint(self) -> None:
        now = time.monotonic()
        self._checkpoint_cost = max(self._checkpoint_cost or 0.0, now - self._asked)
        self._asked = self._saved = now
