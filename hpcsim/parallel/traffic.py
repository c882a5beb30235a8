"""A run's MPI traffic by phase, as the counter sees it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.parallel import counter
from hpcsim.parallel.collective import Comm, allreduce, allreduce_max, global_min

# "steps" has the time steps with their traces, and "output" has the fields, checkpoints and summaries.
_PHASES = ("setup", "steps", "output")


class Traffic:
    """Divides this rank's counts among the phases. It begins in the set-up, at the start of the process."""

    def __init__(self) -> None:
        self._sums = {phase: np.zeros(len(counter.KINDS), np.int64) for phase in _PHASES}
        self._phase, self._seen = "setup", np.zeros(len(counter.KINDS), np.int64)
        self._steps = self._most_reductions = self._reductions_before = 0

    def enter(self, phase: str) -> None:
        """Counts all further traffic for this phase."""
        now = np.array(counter.counts())
        self._sums[self._phase] += now - self._seen
        self._phase, self._seen = phase, now

    @contextlib.contextmanager
    def during(self, phase: str) -> Iterator[None]:
        """Counts for this phase for a while."""
        before = self._phase
        self.enter(phase)
        try:
            yield
        finally:
            self.enter(before)

    def end_step(self) -> None:
        """Marks the end of a time step."""
        self.enter(self._phase)
        reductions = int(self._sums["steps"][counter.KINDS.index("reductions")])
        self._most_reductions = max(self._most_reductions, reductions - self._reductions_before)
        self._steps, self._reductions_before = self._steps + 1, reductions

    def summary(self, comm: Comm) -> dict[str, Any]:
        """The largest rank's counts for summary.json, or the reason why there are none. Collective."""
        self.enter(self._phase)
        if comm.size > 1 and (obstacle := _obstacle(comm)):
            return {"counted": False, "reason": obstacle}
        setup, steps, output = allreduce_max(comm, [self._sums[phase] for phase in _PHASES]).tolist()
        means = [round(count / max(1, self._steps), 2) for count in steps]
        return {
            "counted": True,
            "setup": dict(zip(counter.KINDS, setup, strict=True)),
            "step": dict(zip(counter.KINDS, means, strict=True)) | {"reductions_max": self._most_reductions},
            "output": dict(zip(counter.KINDS, output, strict=True)),
        }


def _obstacle(comm: Comm) -> str:
    """Why some rank does not count, or "". Collective."""
    before = counter.counts()
    allreduce(comm, 0)
    own = counter.obstacle() or "MPI or a profiler was loaded before the counter" * (
        counter.counts() == before
    )
    return (global_min(comm, (comm.rank, own) if own else None) or (0, ""))[1]
