"""The two timings of an applied current: everywhere at once, or at each node after a delay of its own."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hpcsim.models.tissue.sources.pulses import Train
from hpcsim.parallel.collective import Comm, allreduce
from hpcsim.support.arrays import Floats

Interval = tuple[float, float]
_NEGLIGIBLE = 1e-9  # of an interval
_INSTANT = 1e-6  # ms


class Timed(Protocol):
    """A current's load over time, in uA and ms. All ranks agree on when it flows."""

    start: float
    first_switches: list[float]
    varies: bool  # within a pulse

    def flows_within(self, start: float, end: float) -> bool: ...

    def switches_within(self, start: float, end: float) -> bool: ...

    def load(self, time: float, during: Interval | None) -> Floats | None:
        """The load at a time, or None for zero. With `during`, pulses are averaged over that. Collective."""


class Simultaneous:
    """A `Timed` current that switches everywhere at once. `at` gives its load while it is on."""

    def __init__(self, train: Train, at: Callable[[float], Floats], varies: bool) -> None:
        self._train, self._at, self.varies = train, at, varies
        self.start, self.first_switches = train.start, train.first_switches

    def flows_within(self, start: float, end: float) -> bool:
        return self._train.share(start, end) > _NEGLIGIBLE

    def switches_within(self, start: float, end: float) -> bool:
        return _NEGLIGIBLE < self._train.share(start, end) < 1 - _NEGLIGIBLE

    def load(self, time: float, during: Interval | None) -> Floats | None:
        share = float(self._train.is_on(time)) if during is None else self._train.share(*during)
        return share * self._at(time) if share > _NEGLIGIBLE else None


class Staggered:
    """A `Timed` current whose pulses reach each node after its delay. Creating it is collective.

    Column k of `loads` is the load of the node with delay k, while its pulse is on.
    """

    varies = True

    def __init__(self, comm: Comm, train: Train, loads: csr_array, delays: Floats) -> None:
        self._train, self._loads, self._delays = train, loads, delays
        self._soonest = float(allreduce(comm, delays.min(initial=np.inf), "min"))
        self._latest = float(allreduce(comm, delays.max(initial=0.0), "max"))
        self.start = train.start + self._soonest
        self.first_switches = [time + self._soonest for time in train.first_switches]

    def flows_within(self, start: float, end: float) -> bool:
        return self._train.share(start - self._latest, end - self._soonest) > 0

    def switches_within(self, start: float, end: float) -> bool:
        return self.flows_within(start, end)

    def load(self, time: float, during: Interval | None) -> Floats | None:
        start, end = during or (time, time + _INSTANT)
        if not self.flows_within(start, end):
            return None
        return self._loads @ self._train.shares(start - self._delays, end - start)
