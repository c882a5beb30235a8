"""The CSV files of a run: traces such as emg.csv, the crossings in activation.csv, and rows for each step.

The first two are interpolated linearly between steps.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.job.schema import Job
from hpcsim.models.interface import Crossings, Rows, Trace
from hpcsim.parallel.collective import Comm
from hpcsim.run.outputs.tables import GrowingTable

_ROUND_OFF = 1e-6  # of a step


class TraceWriter:
    """The steps at which it reads do not depend on the end time, so an extended run gives the same bytes."""

    def __init__(self, comm: Comm, directory: Path, trace: Trace, dt: float, end: float) -> None:
        self.name = trace.name
        self._trace, self._table = trace, GrowingTable(comm, directory / f"{trace.name}.csv")
        self._steps_per_sample = 1 / (trace.rate * dt)
        self._last_sample = math.floor(end * trace.rate + _ROUND_OFF / self._steps_per_sample)
        self._next_sample = 0
        self._readings = np.zeros((2, len(trace.channels)))  # a step ago, and now

    def start(self, done: int, record: dict[str, Any] | None) -> None:
        """`record` is from the checkpoint, if the file is being continued."""
        self._table.start(["time_ms", *self._trace.channels], record)
        if record is None:
            self._next_sample = math.ceil((done - _ROUND_OFF) / self._steps_per_sample)
        else:
            self._next_sample = math.floor((done + _ROUND_OFF) / self._steps_per_sample) + 1
        if record is not None and record["rate"] == self._trace.rate:
            self._next_sample, self._readings[:] = record["next_sample"], record["readings"]
        else:
            self._readings[:] = self._trace.read(done)
        self._write_samples(done)

    def observe(self, done: int) -> None:
        self._readings[0] = self._readings[1]
        if self._next_sample * self._steps_per_sample < done + 1 - _ROUND_OFF:
            self._readings[1] = self._trace.read(done)
            self._write_samples(done)

    def _write_samples(self, done: int) -> None:
        rows = []
        while self._next_sample <= self._last_sample:
            behind = done - self._next_sample * self._steps_per_sample
            if behind < -_ROUND_OFF:
                break
            before, now = self._readings
            values = now if behind < _ROUND_OFF else now + behind * (before - now)
            time = self._next_sample / self._trace.rate
            rows.append([f"{time:.12g}", *(f"{value + 0.0:.9g}" for value in values)])
            self._next_sample += 1
        self._table.append(rows)

    def record(self) -> dict[str, Any]:
        progress = {
            "rate": self._trace.rate,
            "next_sample": self._next_sample,
            "readings": self._readings.tolist(),
        }
        return self._table.record() | progress


class CrossingWriter:
    """A row for each upward crossing, in the order of time."""

    def __init__(self, comm: Comm, directory: Path, crossings: Crossings, dt: float) -> None:
        self.name = crossings.name
        self._crossings, self._dt = crossings, dt
        self._table = GrowingTable(comm, directory / f"{crossings.name}.csv")
        self._beats, self._before = np.zeros(len(crossings.channels), dtype=int), crossings.levels
        self._is_ready = np.ones(len(crossings.channels), dtype=bool)

    def start(self, done: int, record: dict[str, Any] | None) -> None:
        self._table.start(["probe", "beat", "time_ms"], record)
        self._before = self._crossings.read(done) if record is None else np.array(record["readings"])
        self._beats[:] = 0 if record is None else record["beats"]
        self._is_ready[:] = (record or {}).get("ready", self._before < self._crossings.levels)

    def observe(self, done: int) -> None:
        levels, before, now = self._crossings.levels, self._before, self._crossings.read(done)
        crossed = np.flatnonzero(self._is_ready & (before < levels) & (levels <= now))
        self._is_ready = (self._is_ready & (now < levels)) | (now < self._crossings.reset_levels)
        times = self._dt * (done - (now - levels)[crossed] / (now - before)[crossed])
        self._beats[crossed] += 1
        self._before, events = now, sorted(zip(times, crossed, strict=True))
        self._table.append(
            [[self._crossings.channels[k], str(self._beats[k]), f"{time:.9g}"] for time, k in events]
        )

    def record(self) -> dict[str, Any]:
        progress = {"beats": self._beats, "readings": self._before, "ready": self._is_ready}
        return self._table.record() | {name: values.tolist() for name, values in progress.items()}


class RowWriter:
    def __init__(self, comm: Comm, directory: Path, rows: Rows) -> None:
        self.name, self._rows, self._table = (
            rows.name,
            rows,
            GrowingTable(comm, directory / f"{rows.name}.csv"),
        )

    def start(self, _done: int, record: dict[str, Any] | None) -> None:
        self._table.start(self._rows.header, record)

    def observe(self, _done: int) -> None:
        self._table.append([[f"{value + 0.0:.13g}" for value in row] for row in self._rows.read()])

    def record(self) -> dict[str, Any]:
        return self._table.record()


def writer_for(
    comm: Comm, directory: Path, table: Trace | Crossings | Rows, job: Job
) -> TraceWriter | CrossingWriter | RowWriter:
    if isinstance(table, Rows):
        return RowWriter(comm, directory, table)
    assert job.step is not None
    if isinstance(table, Trace):
        return TraceWriter(comm, directory, table, job.step, job.end)
    return CrossingWriter(comm, directory, table, job.step)
