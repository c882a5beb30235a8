"""A MUAP library as numpy arrays."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.muaps.library import Library
from hpcsim.support.arrays import Floats


class Muaps:
    """The action potentials of a complete library, which are read once."""

    def __init__(self, directory: Path) -> None:
        self.directory, self.library = directory, Library(directory.absolute())
        self.checked_job = self.library.job()
        self.stored = self.library.load(self.checked_job)

    @cached_property
    def time_ms(self) -> Floats:
        """The time of each sample after the discharge, in ms."""
        return np.arange(max(len(own.samples) for own in self.stored)) / self.checked_job.electrodes.rate

    @cached_property
    def potentials(self) -> Floats:
        """The potentials in mV as (units, samples, channels). Zeros follow the end of a shorter one."""
        count = len(self.time_ms)
        return np.stack([np.pad(own.samples, ((0, count - len(own.samples)), (0, 0))) for own in self.stored])

    @property
    def channels(self) -> list[str]:
        """The names of the channels: e1, e2, ..."""
        return self.checked_job.electrodes.channels

    @property
    def electrodes_cm(self) -> Floats:
        """The channels' positions in cm, as (channels, 3)."""
        return np.array(self.stored[0].facts["electrodes_cm"])

    @cached_property
    def units(self) -> list[dict[str, Any]]:
        """Each motor unit's properties, as a summary has them, without its discharges."""
        return [
            {
                key: value
                for key, value in own.facts["unit"].items()
                if key not in ("fires_at_ms", "unanswered_ms")
            }
            | {"threshold": threshold}
            for own, threshold in zip(self.stored, self.checked_job.thresholds(), strict=True)
        ]


def open_muaps(directory: str | Path) -> Muaps:
    """Reads the library that `hpcsim muaps` has written, without starting MPI."""
    return Muaps(Path(directory))
