"""A synthesized result that lives in memory only."""

from pathlib import Path
from typing import Any

from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError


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
