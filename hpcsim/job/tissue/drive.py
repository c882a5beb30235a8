"""Discharges from a drive E(t), by recruitment and rate coding (Fuglevand, Winter and Patla, 1993).

Unit k of n has the threshold T_k = complete_at range^((k - 1) / (n - 1) - 1), and above it the rate
min(lowest_rate + gain (E - T_k), peak_k). It discharges whenever the integral of its rate has grown by
1 + interval_cv z, with z normal.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Duration, Instant, Quantity, Rate, UnitOf
from hpcsim.job.parsing.section import READING, File, Section
from hpcsim.job.parsing.units import is_unit
from hpcsim.job.tables.headers import Column, find_header
from hpcsim.job.tables.notation import DecimalMark
from hpcsim.job.tables.table import read_table
from hpcsim.job.tables.text import TableText
from hpcsim.job.tissue.listed import digest_of, time_column
from hpcsim.support.arrays import Floats
from hpcsim.support.limits import DISCHARGES, DRIVE_UNIT_SECONDS

_WIDEST_Z = 3.9
_COMMON_STREAM = 2**32 - 1  # in place of a unit's number
_PERCENT = re.compile(r"(?:%|pct|per ?cent(?:age)?|perc)[ _]?(?:(?:of )?(?:mvc|mvf|mvic|max\w*\.?))?|mvc ?%")
_FRACTION = re.compile(r"[-1/]|0 ?(?:-|to|\.\.\.?) ?1|a\.? ?u\.?|(?:rel|norm|frac)[\w. ]*|dimensionless|mvc")


def _fraction_per(unit: str) -> float:
    """The factor from a drive's unit to a fraction. A word that is no unit, as in "drive_target", gives 1."""
    word = unit.strip().lower()
    if _PERCENT.fullmatch(word):
        return 0.01
    if _FRACTION.fullmatch(word) or (word.isalpha() and word != "pps" and not is_unit(unit)):
        return 1.0
    raise ValueError(
        f"a drive is a fraction of the maximum, not a value in '{unit}'; "
        "divide it by its value at maximal voluntary contraction, and head it 'drive' or 'drive (%)'"
    )


@dataclass(frozen=True, eq=False)  # so that two jobs can be compared
class _Profile:
    """A drive as a file lists it: times in ms, and levels from 0 to 1."""

    times: Floats
    levels: Floats


class Drive(Section):
    """[pool.drive] gives the pool's excitation over time, or the force that it aims at, from 0 to 1."""

    target: Literal["excitation", "force"] = "excitation"
    shape: Literal["constant", "ramp", "trapezoid", "file"] | None = None
    level: Annotated[float, Field(ge=0, le=1)] | None = None
    start: Instant = 0.0
    rise: Duration | None = None
    hold: Instant | None = None
    fall: Duration | None = None
    file: File | None = None
    time_unit: Annotated[str, UnitOf("ms")] | None = None
    decimal: DecimalMark | None = None
    digest: str | None = None
    seed: Annotated[int, Field(ge=0)] | None = None
    common_input: Annotated[float, Field(ge=0, le=1)] = 0.0
    common_bandwidth: Rate = 0.005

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
        if not 1e-4 <= self.common_bandwidth <= 0.05:
            raise ValueError("'common_bandwidth' has to lie between 0.1 and 50 Hz")
        if self.shape == "file" and self.file is not None and READING.get().needs_files:
            self.__dict__["digest"], _ = digest_of(self.file), self.corners
        return self

    @property
    def corners(self) -> tuple[Floats, Floats]:
        """Times in ms from `start`, and the drive there. It is linear between them, and the last holds."""
        if self.shape == "file":
            return self._from_file.times, self._from_file.levels
        spans = {"constant": [], "ramp": [self.rise]}.get(str(self.shape), [self.rise, self.hold, self.fall])
        levels = [0, 1, 1, 0][: len(spans) + 1] if spans else [1]
        return np.cumsum([0.0, *map(float, spans)]), (self.level or 0.0) * np.array(levels)  # type: ignore[arg-type]

    @cached_property
    def _from_file(self) -> _Profile:
        assert self.file is not None
        text = TableText(self.file)
        heading = r"(?:neural[ _])?(?:drive|excitation|level|force)(?:[ _]?level)?"
        columns = [time_column("times?|t", self.time_unit), Column("drive", heading, _fraction_per)]
        table = read_table(text, find_header(text, columns), columns, self.decimal)
        times = table.scales["time"] * table.values["time"]
        levels = table.values["drive"] / np.rint(1 / table.scales["drive"])
        if (is_late := times[1:] <= times[:-1]).any():
            raise text.error(table.lines[np.argmax(is_late) + 1], "the times have to increase")
        if (is_outside := (levels < 0) | (levels > 1)).any():
            row = np.argmax(is_outside)
            raise text.error(
                table.lines[row],
                f"a drive is from 0 to 1, or 100 if headed 'drive (%)', not {table.values['drive'][row]:g}",
            )
        return _Profile(times, levels)

    def at(self, times: Floats) -> Floats:
        """The drive at these times in ms."""
        return np.interp(times - self.start, *self.corners, left=0.0)

    def stream(self, seed: int, unit: int, muscle: str) -> np.random.PCG64:
        """A unit's random numbers. `seed` is the pool's, which the drive's own replaces."""
        return np.random.PCG64([seed if self.seed is None else self.seed, unit, *muscle.encode()])

    def common_factors(self, seed: int, muscle: str, count: int) -> Floats:
        """What the common input multiplies the excitation by, in each of `count` ms from `start`.

        That is 1 + common_input n, where n is Gaussian noise of variance 1 behind a Butterworth low-pass.
        """
        if not self.common_input:
            return np.ones(count)
        from scipy import signal, special

        sections = signal.butter(2, self.common_bandwidth, fs=1.0, output="sos")
        settling = math.ceil(3 / self.common_bandwidth)
        white = special.ndtri(
            _uniform(self.stream(seed, _COMMON_STREAM, muscle).random_raw(settling + count))
        )
        spread = math.sqrt((signal.sosfilt(sections, signal.unit_impulse(settling)) ** 2).sum())
        return np.maximum(0.0, 1 + self.common_input / spread * signal.sosfilt(sections, white)[settling:])


def _uniform(raw: NDArray[np.uint64]) -> Floats:
    return (raw + 0.5) / 2.0**64


class Recruitment(Section):
    """[pool.recruitment] says at which drive each motor unit begins to discharge, and at what rate in kHz."""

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
        """The drive that recruits each unit."""
        return self.complete_at * self.range ** np.linspace(-1, 0, units)

    def peak_rates(self, thresholds: Floats) -> Floats:
        """The highest rates of the units with these thresholds."""
        first, last = self.peak_rate
        return first + (last - first) * thresholds / self.complete_at

    @property
    def slope(self) -> float:
        """The rise of the rate with the drive. By default the last unit reaches its peak at full drive."""
        default = (self.peak_rate[1] - self.lowest_rate) / (1 - self.complete_at)
        return default if self.gain is None else self.gain

    def leaps(self, raw: NDArray[np.uint64]) -> Floats:
        """How far the integral of a rate has to grow for each discharge, from a stream's raw numbers."""
        from scipy.special import ndtri

        return 1 + self.interval_cv * np.clip(ndtri(_uniform(raw)), -_WIDEST_Z, _WIDEST_Z)

    def excess(self, units: int, end: float) -> str | None:
        """Why so many units cannot be driven until `end` ms, or None if they can."""
        if excess := DISCHARGES.excess(end * max(units * max(self.peak_rate), 1)):
            return f"it may give too many discharges: {excess}"
        return DRIVE_UNIT_SECONDS.excess(units * end / 1e3)

    def discharges(
        self, drive: Drive, units: int, seed: int, end: float, muscle: str = ""
    ) -> list[list[float]]:
        """Each unit's times in ms before `end`. A later end only adds to them.

        The muscle's name enters the random numbers, so that two pools with one seed do not fire in step.
        """
        grid = drive.start + np.arange(max(0, end - drive.start) // 1 + 2)  # rates are integrated ms by ms
        levels, thresholds = drive.at(grid[:-1] + 0.5), self.thresholds(units)
        levels = np.minimum(1.0, levels * drive.common_factors(seed, muscle, len(levels)))
        found: list[list[float]] = []
        highest, rates, phases = levels.max(), np.empty_like(levels), np.zeros_like(grid)
        for unit, (threshold, peak) in enumerate(zip(thresholds, self.peak_rates(thresholds), strict=True)):
            if threshold > highest:
                found.append([])
                continue
            # In place, since this is done for each unit and each ms.
            np.subtract(levels, threshold, out=rates)
            rates *= self.slope
            rates += self.lowest_rate
            np.minimum(rates, peak, out=rates)
            rates[levels < threshold] = 0.0
            np.cumsum(rates, out=phases[1:])
            count = int(phases[-1] / (1 - _WIDEST_Z * self.interval_cv)) + 2
            raw = drive.stream(seed, unit, muscle).random_raw(count)
            # A random first phase keeps a sudden drive from firing all units at once.
            marks = np.cumsum(np.append(_uniform(raw[:1]), self.leaps(raw[1:])))
            marks = marks[marks < phases[-1]]
            cells = np.searchsorted(phases, marks, side="right") - 1
            times = (grid[cells] + (marks - phases[cells]) / rates[cells]).round(4)
            found.append(times[times < end].tolist())
        return found
