"""Discharges from a drive E(t), by recruitment and rate coding (Fuglevand, Winter and Patla, 1993).

Unit k of n has the threshold T_k = complete_at range^((k - 1) / (n - 1) - 1), and above it the rate
min(lowest_rate + gain (E - T_k), peak_k). It discharges whenever the integral of its rate has grown by
1 + interval_cv z, with z normal.
"""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.job.listed import digest_of
from hpcsim.job.section import READING, File, Section
from hpcsim.job.tables import Table
from hpcsim.job.units import Duration, Instant, Quantity, Rate, UnitOf
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

_COLUMNS = {"time": "times?|t", "drive": r"(?:drive|excitation|level|force)(?:[ _]*[(\[]?%[^,;]{0,6})?"}
_GRID = 1.0  # ms, on which rates are integrated
_WIDEST_Z = 3.9


class Drive(Section):
    shape: Literal["constant", "ramp", "trapezoid", "file"] | None = None
    level: Annotated[float, Field(ge=0, le=1)] | None = None
    start: Instant = 0.0
    rise: Duration | None = None
    hold: Instant | None = None
    fall: Duration | None = None
    file: File | None = None
    time_unit: Annotated[str, UnitOf("ms")] | None = None
    digest: str | None = None
    seed: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.fill(
            "shape",
            "file" if self.file else "trapezoid" if self.fall else "ramp" if self.rise else "constant",
        )
        keys = {"constant": ["level"], "ramp": ["level", "rise"], "file": ["file"]}
        needed = keys.get(str(self.shape), ["level", "rise", "hold", "fall"])
        # The keys of other shapes may stay, so that --set can change the shape.
        self.check_keys(f"shape '{self.shape}'", needed)
        if self.shape == "file" and self.file is not None and READING.get().needs_files:
            self.__dict__["digest"], _ = digest_of(self.file), self.corners
        return self

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """Times from `start`, and the drive there. It is linear between them, and the last value holds."""
        if self.shape == "file":
            return self._from_file()
        spans = {"constant": [], "ramp": [self.rise]}.get(str(self.shape), [self.rise, self.hold, self.fall])
        levels = [0, 1, 1, 0][: len(spans) + 1] if spans else [1]
        return np.cumsum([0.0, *map(float, spans)]), (self.level or 0.0) * np.array(levels)  # type: ignore[arg-type]

    def _from_file(self) -> tuple[Floats, Floats]:
        assert self.file is not None
        table = Table(self.file, _COLUMNS)
        rows, scale = table.rows(), table.scale("time", self.time_unit, "ms", "time_unit")
        full = 100 if "%" in table.headings.get("drive", "") or table.units.get("drive") == "percent" else 1
        for (_, before), (number, row) in zip([(0, {"time": -np.inf}), *rows], rows, strict=False):
            if row["time"] <= before["time"]:
                raise InputError(f"{self.file}, line {number}: the times have to increase")
            if not 0 <= row["drive"] <= full:
                raise InputError(f"{self.file}, line {number}: a drive is from 0 to 1, or headed 'drive (%)'")
        times, levels = np.array([(row["time"], row["drive"]) for _, row in rows]).T
        return scale * times, levels / full

    def at(self, times: Floats) -> Floats:
        return np.interp(times - self.start, *self.corners, left=0.0)


class Recruitment(Section):
    range: Annotated[float, Field(ge=1)] = 50.0
    complete_at: Annotated[float, Field(gt=0, lt=1)] = 0.75
    lowest_rate: Rate = 0.01
    peak_rate: Annotated[list[Rate], Field(min_length=2, max_length=2)] = Field(default=[0.04, 0.03])
    gain: Annotated[float, Quantity("kHz", "not negative")] | None = None
    interval_cv: Annotated[float, Field(ge=0, le=0.25)] = 0.1

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if not self.lowest_rate <= min(self.peak_rate) <= max(self.peak_rate) <= 0.5:
            raise ValueError("each 'peak_rate' has to lie between 'lowest_rate' and 500 Hz")
        return self

    def thresholds(self, units: int) -> Floats:
        return self.complete_at * self.range ** np.linspace(-1, 0, units)

    def discharges(self, drive: Drive, units: int, seed: int, end: float) -> list[list[float]]:
        """Each unit's times before `end`. A later end only adds to them."""
        from scipy.special import ndtri

        grid = drive.start + _GRID * np.arange(max(0, end - drive.start) // _GRID + 2)
        levels, thresholds = drive.at(grid[:-1] + _GRID / 2), self.thresholds(units)
        (first, last), lowest = self.peak_rate, self.lowest_rate
        # By default the last unit reaches its peak at full drive.
        gain = (last - lowest) / (1 - self.complete_at) if self.gain is None else self.gain
        found = []
        for unit, threshold in enumerate(thresholds):
            peak = first + (last - first) * threshold / self.complete_at
            rates = np.minimum(lowest + gain * (levels - threshold), peak) * (levels >= threshold)
            phases = np.append(0.0, np.cumsum(rates * _GRID))
            count = int(phases[-1] / (1 - _WIDEST_Z * self.interval_cv)) + 2
            stream = np.random.PCG64([seed if drive.seed is None else drive.seed, unit])
            uniform = (stream.random_raw(count) + 0.5) / 2.0**64
            # A random first phase keeps a sudden drive from firing all units at once.
            leaps = 1 + self.interval_cv * np.clip(ndtri(uniform[1:]), -_WIDEST_Z, _WIDEST_Z)
            marks = np.cumsum([uniform[0], *leaps])
            marks = marks[marks < phases[-1]]
            cells = np.searchsorted(phases, marks, side="right") - 1
            times = (grid[cells] + (marks - phases[cells]) / rates[cells]).round(4)
            found.append(times[times < end].tolist())
        return found
