"""When to stop early, and when a checkpoint is due by the clock. All ranks get the same answer."""

import math
import signal
import time

from hpcsim.parallel.collective import Comm, allreduce_max
from hpcsim.support import signals

# Until one has been timed, this many steps are set aside for a checkpoint.
_STEPS_PER_CHECKPOINT = 40
# Seconds for the summary and for the ranks to exit.
_CLOSING = 1.0


class WallClock:
    """Watches the deadline, the signals and the interval of checkpoints.

    Times are those of time.monotonic.
    """

    def __init__(self, comm: Comm, deadline: float | None, every: float) -> None:
        self._comm, self._deadline, self._every = comm, deadline, every
        self._began = self._asked = self._saved = time.monotonic()
        self._steps, self._slowest_step = 0, 0.0
        self._checkpoint_cost: float | None = None

    def poll(self) -> tuple[str | None, bool]:
        """Returns, after a step, the reason to stop or None, and whether a checkpoint is due. Collective."""
        now = time.monotonic()
        self._steps, self._slowest_step = self._steps + 1, max(self._slowest_step, now - self._asked)
        self._asked = now
        spare = (self._deadline or math.inf) - now - self._slowest_step - _CLOSING
        is_late = spare < 2 * (self._checkpoint_cost or 0.0)
        is_due = now - self._saved > self._every
        if self._checkpoint_cost is None:  # one is timed while there is surely room for it
            is_due |= spare < _STEPS_PER_CHECKPOINT * (now - self._began) / self._steps
        number, is_late, is_due = allreduce_max(self._comm, [signals.received(), int(is_late), int(is_due)])
        reason = signal.Signals(number).name if number else "the wall-time limit" if is_late else None
        return reason, bool(is_due)

    def note_checkpoint(self) -> None:
        now = time.monotonic()
        self._checkpoint_cost = max(self._checkpoint_cost or 0.0, now - self._asked)
        self._asked = self._saved = now
