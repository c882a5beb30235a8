"""Results that live in memory only: a synthesized recording, and a run of an electrochemical cell."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, suggest


class UnstoredResult(Result):
    """A `Result` without files. `parts` is each muscle's EMG in mV, as (muscles, samples, channels)."""

    def __init__(self, job: dict[str, Any], summary: dict[str, Any], parts: Any) -> None:
        super().__init__(Path("<memory>"), summary)
        self.__dict__["job"] = job
        self._arrays = {"emg": parts[0] if len(parts) == 1 else parts.sum(axis=0), "muscles": parts}

    def refuse_unless_stored(self) -> None:
        raise InputError("this result is in memory only; synthesize it without store=False")

    def _read(self, path: Path, name: str) -> Floats:
        if name not in self._arrays:
            self.refuse_unless_stored()
        return self._arrays[name]


class UnstoredRun(Result):
    """A `Result` with each table's header and rows, and the last frame's `fields` with their points."""

    def __init__(
        self,
        job: dict[str, Any],
        summary: dict[str, Any],
        tables: dict[str, tuple[list[str], Floats]],
        fields: dict[str, Floats],
    ) -> None:
        super().__init__(Path("<memory>"), summary)
        self.__dict__["job"], self._tables, self._fields = job, tables, fields

    def refuse_unless_stored(self) -> None:
        raise InputError("this result is in memory only; run it without store=False")

    def _numbers(self, name: str) -> tuple[list[str], Floats]:
        if name not in self._tables:
            raise InputError(f"this run has no table '{name}', but only {', '.join(self._tables)}")
        return self._tables[name]

    @property
    def points(self) -> Floats:
        return self._fields["points"]

    @property
    def field_times_ms(self) -> Floats:
        return np.array([self.summary["time_ms"]])

    def field(self, name: str, frame: int = -1) -> Floats:
        if frame not in (0, -1):
            raise InputError("a result in memory has only its last frame")
        if name not in self.job["output"]["fields"]:
            raise InputError(f"this run has no field '{name}'; {suggest(name, self.job['output']['fields'])}")
        return self._fields[name]
