"""A run directory as numpy arrays."""

import json
import tomllib
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, suggest

_NEWEST_VERSION = 1


class Result:
    """Files are read when first asked for. Lengths are in cm, times in ms and potentials in mV."""

    def __init__(self, directory: Path, summary: dict[str, Any]) -> None:
        self.directory, self.summary = directory, summary

    @cached_property
    def job(self) -> dict[str, Any]:
        """The job as it was run, as `build_job` takes it."""
        return tomllib.loads((self.directory / "job.toml").read_text(encoding="utf-8"))

    @cached_property
    def _table(self) -> tuple[list[str], Floats]:
        path = self.directory / "emg.csv"
        if not path.is_file():
            raise InputError(f"{self.directory} has no emg.csv; the job needs [electrodes]")
        # The last piece is empty, or a row that a running or killed job has not finished.
        header, *rows, _ = path.read_text(encoding="utf-8").split("\n")
        names = header.split(",")
        return names[1:], np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))

    @property
    def channels(self) -> list[str]:
        return self._table[0]

    @property
    def time_ms(self) -> Floats:
        return self._table[1][:, 0]

    @property
    def emg(self) -> Floats:
        """(samples, channels)."""
        return self._table[1][:, 1:]

    @property
    def points(self) -> Floats:
        """The mesh's nodes, as (nodes, 3)."""
        return self._read(self.directory / "mesh.h5", "points")

    @cached_property
    def _frames(self) -> list[Path]:
        found = [path for path in self.directory.glob("fields/*.h5") if path.stem.isdecimal()]
        return sorted(found, key=lambda path: int(path.stem))

    @property
    def field_times_ms(self) -> Floats:
        times = []
        for path in self._frames:
            with h5py.File(path, "r") as file:
                times.append(file.attrs["time_ms"])
        return np.array(times, dtype=float)

    def field(self, name: str, frame: int = -1) -> Floats:
        """One value for each node. Frames count as `field_times_ms` does."""
        if not self._frames:
            raise InputError(f"{self.directory} has no fields; see output.fields")
        return self._read(self._frames[frame], name)

    def _read(self, path: Path, name: str) -> Floats:
        if not path.is_file():
            raise InputError(f"{self.directory} has no {path.name}; see output.fields")
        with h5py.File(path, "r") as file:
            _refuse_newer(path, file.attrs["version"])
            if name not in file:
                raise InputError(f"{path} has no field '{name}'; {suggest(name, file)}")
            return np.asarray(file[name])


def _refuse_newer(path: Path, version: int) -> None:
    if version > _NEWEST_VERSION:
        raise InputError(f"{path} has format {version}; this hpcsim reads up to {_NEWEST_VERSION}")


def open_result(directory: str | Path) -> Result:
    """A run that is under way, or was killed, has an empty summary."""
    directory = Path(directory)
    if not (directory / "job.toml").is_file():
        raise InputError(f"{directory} holds no run")
    path = directory / "summary.json"
    summary = json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}
    _refuse_newer(path, summary.get("format", 1))
    return Result(directory, summary)
