"""Traces such as emg.csv: samples at 0, 1 / rate, ..., interpolated linearly between steps."""

import math
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.job.schema import TimeSection
from hpcsim.models.interface import Trace
from hpcsim.support.collective import Comm, on_root, together

_ROUND_OFF = 1e-6  # of a step


def _aside(path: Path, step: int) -> Path:
    return path.with_name(f"{path.stem}.until-{step}.csv")


def _starts_as_recorded(path: Path, record: dict[str, Any]) -> bool:
    left, checksum = record["bytes"], 0
    if path.is_file():
        with path.open("rb") as file:
            while left and (chunk := file.read(min(left, 1 << 24))):
                left, checksum = left - len(chunk), zlib.crc32(chunk, checksum)
    return left == 0 and checksum == record["crc32"]


def find_recorded(path: Path, record: dict[str, Any], step: int) -> Path | None:
    """The file that still holds what a checkpoint recorded of this trace."""
    candidates = [path, _aside(path, step), *path.parent.glob(f"{path.stem}.until-*.csv")]
    return next((file for file in candidates if _starts_as_recorded(file, record)), None)


def cut_back(path: Path, record: dict[str, Any], step: int, continues: bool) -> Path:
    """A trace whose channels have changed is kept under another name, which is returned."""
    found, target = find_recorded(path, record, step), path if continues else _aside(path, step)
    assert found is not None
    found.replace(target)
    os.truncate(target, record["bytes"])
    return target


class TraceWriter:
    """The steps at which it reads do not depend on the end time, so an extended run gives the same bytes."""

    def __init__(self, comm: Comm, directory: Path, trace: Trace, time: TimeSection) -> None:
        self.name = trace.name
        self._comm, self._trace, self._path = comm, trace, directory / f"{trace.name}.csv"
        self._steps_per_sample = 1 / (trace.rate * time.step)
        self._last_sample = math.floor(time.end * trace.rate + _ROUND_OFF / self._steps_per_sample)
        self._next_sample, self._bytes, self._checksum = 0, 0, 0
        self._readings = np.zeros((2, len(trace.channels)))  # a step ago, and now

    def start(self, done: int, record: dict[str, Any] | None) -> None:
        """`record` is from the checkpoint, if the file is being continued."""
        if record is None:
            on_root(self._comm, lambda: self._path.write_bytes(b""))
            self._append(",".join(["time_ms", *self._trace.channels]) + "\n")
            self._next_sample = math.ceil((done - _ROUND_OFF) / self._steps_per_sample)
        else:
            self._bytes, self._checksum = record["bytes"], record["crc32"]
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
            rows.append(",".join([f"{time:.12g}", *(f"{value + 0.0:.9g}" for value in values)]) + "\n")
            self._next_sample += 1
        if rows:
            self._append("".join(rows))

    def _append(self, text: str, sync: bool = False) -> None:
        data = text.encode()

        def write() -> None:
            try:
                with self._path.open("ab") as file:
                    file.write(data)
                    if sync:
                        os.fsync(file.fileno())
            except OSError as error:
                raise OSError(error.errno, error.strerror, f"cannot write {self._path}") from None

        together(self._comm, write if self._comm.rank == 0 else lambda: None)
        self._bytes, self._checksum = self._bytes + len(data), zlib.crc32(data, self._checksum)

    def record(self) -> dict[str, Any]:
        """Makes the file durable, and says how to continue it from here."""
        self._append("", sync=True)
        return {
            "bytes": self._bytes,
            "crc32": self._checksum,
            "rate": self._trace.rate,
            "next_sample": self._next_sample,
            "readings": self._readings.tolist(),
        }
