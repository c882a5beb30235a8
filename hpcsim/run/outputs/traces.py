"""The CSV files of a run: traces such as emg.csv, the crossings in activation.csv, and rows for each step.

The first two are interpolated linearly between steps.
"""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.job.schema import Job
from hpcsim.models.interface import Crossings, Rows, Trace
from hpcsim.parallel.collective import Comm
from hpcsim.run.outputs.sampling import Sampler
from hpcsim.run.outputs.tables import GrowingTable
from hpcsim.support.arrays import Floats


class TraceWriter:
    """An `Observer` that writes a row for each sample of a trace."""

    def __init__(self, comm: Comm, directory: Path, trace: Trace, dt: float, end: float) -> None:
        self.name, self._header, self._sampler = (
            trace.name,
            ["time_ms", *trace.channels],
            Sampler(trace, dt, end),
        )
        self.table = GrowingTable(comm, directory / f"{trace.name}.csv")

    def start(self, done: int, record: dict[str, Any] | None) -> None:
        """Begins the file, or continues it from a checkpoint's `record`."""
        self.table.start(self._header, record)
        self._write(self._sampler.start(done, record))

    def observe(self, done: int) -> None:
        if samples := self._sampler.after(done):
            self._write(samples)

    def _write(self, samples: list[tuple[float, Floats]]) -> None:
        self.table.append([[f"{time:.12g}", *(f"{x + 0.0:.9g}" for x in values)] for time, values in samples])

    def record(self) -> dict[str, Any]:
        return self.table.record() | self._sampler.record()


class CrossingWriter:
    """An `Observer` that writes a row for each upward crossing, in the order of time."""

    def __init__(self, comm: Comm, directory: Path, crossings: Crossings, dt: float) -> None:
        self.name = crossings.name
        self._crossings, self._dt = crossings, dt
        self.table = GrowingTable(comm, directory / f"{crossings.name}.csv")
        self._beats, self._before = np.zeros(len(crossings.channels), dtype=int), crossings.levels
        self._is_ready = np.ones(len(crossings.channels), dtype=bool)

    def start(self, done: int, record: dict[str, Any] | None) -> None:
        self.table.start(["probe", "beat", "time_ms"], record)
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
        self.table.append(
            [[self._crossings.channels[k], str(self._beats[k]), f"{time:.9g}"] for time, k in events]
        )

    def record(self) -> dict[str, Any]:
        progress = {"beats": self._beats, "readings": self._before, "ready": self._is_ready}
        return self.table.record() | {name: values.tolist() for name, values in progress.items()}


class RowWriter:
    """An `Observer` that writes the rows that each step yields."""

    def __init__(self, comm: Comm, directory: Path, rows: Rows) -> None:
        self.name, self._rows, self.table = (
            rows.name,
            rows,
            GrowingTable(comm, directory / f"{rows.name}.csv"),
        )

    def start(self, _done: int, record: dict[str, Any] | None) -> None:
        self.table.start(self._rows.header, record)

    def observe(self, _done: int) -> None:
        self.table.append([[f"{value + 0.0:.13g}" for value in row] for row in self._rows.read()])

    def record(self) -> dict[str, Any]:
        return self.table.record()


def writer_for(
    comm: Comm, directory: Path, table: Trace | Crossings | Rows, job: Job
) -> TraceWriter | CrossingWriter | RowWriter:
    if isinstance(table, Rows):
        return RowWriter(comm, directory, table)
    assert job.step is not None
    if isinstance(table, Trace):
        return TraceWriter(comm, directory, table, job.step, job.end)
    return CrossingWriter(comm, directory, table, job.step)
