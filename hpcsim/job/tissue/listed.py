"""What a job may list in other files: discharges, electrodes' places, and each fibre's unit."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from hpcsim.job.parsing.quantities import Duration, UnitOf
from hpcsim.job.parsing.section import READING, File, Section
from hpcsim.job.parsing.units import conversion, rounded
from hpcsim.job.tables.headers import Column, find_header
from hpcsim.job.tables.notation import DecimalMark
from hpcsim.job.tables.opendihu import matrix_width, read_distribution, read_matrix
from hpcsim.job.tables.table import read_table
from hpcsim.job.tables.text import COMMENT, TableText
from hpcsim.support.arrays import Floats
from hpcsim.support.limits import CHANNELS, DISCHARGES, TABLE_MEGABYTES
from hpcsim.support.text import read_bytes

_UNIT_COLUMN = Column(
    "unit",
    r"(?:motor[ _.-]?units?|units?|mus?)(?:[ _.]?(?:id|no\.?|nr\.?|number|index|#))?",
    prefix=r"(?:mu|unit)[ _]?#?|#",
)


def time_column(heading: str, unit: str | None) -> Column:
    """A column of times, which are taken to ms. `unit` is the job's `time_unit`."""
    return Column("time", heading, partial(conversion, target="ms"), unit, "time_unit", "time_ms", coarse=1e3)


def digest_of(path: Path) -> str:
    """A short hash of a table's file."""
    return hashlib.sha256(read_bytes(path, TABLE_MEGABYTES)).hexdigest()[:16]


class Listed(Section):
    """A part of a job that names a file. Its `digest` lets a restart notice that the file has changed."""

    file: File
    digest: str | None = None

    @model_validator(mode="after")
    def _read(self) -> Self:
        if READING.get().needs_files:
            self.__dict__["digest"] = digest_of(self.file)
            _ = self.content
        return self

    @cached_property
    def content(self) -> object:
        """What the file holds. It is read once, when the job is checked."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Discharges:
    """The discharges of a file, sorted by their motor unit and otherwise in the file's order."""

    units: Floats  # from 1
    times: Floats  # ms
    unit_count: int  # the highest number in a list, or a matrix's columns
    period: float | None = None  # ms, after which a matrix repeats


class FiringSection(Listed):
    """[firing] names a list of discharges, or OpenDiHu's matrix with a row every `step` ms."""

    step: Duration = 10.0
    time_unit: Annotated[str, UnitOf("ms")] | None = None
    decimal: DecimalMark | None = None

    @cached_property
    def content(self) -> Discharges:
        text = TableText(self.file)
        heading = r"(?:(?:firing|discharge|spike)[ _.]?)?(?:times?|t)"
        columns = [_UNIT_COLUMN, time_column(heading, self.time_unit)]
        header = find_header(text, columns)
        width = matrix_width(text) if COMMENT.match(header.text or "#") else 0
        if header.text and width <= len(header.headings) and (self.time_unit or header.units.get("time")):
            width = 0  # the comment is a list's header, and does not just describe a matrix
        if width and not (self.time_unit and width == 2):
            rows, places, count = read_matrix(text, width)
            if not math.isfinite(period := count * self.step):
                raise ValueError("'step' is too long")
            units, times = places.astype(float) + 1, rows.astype(float) * self.step
        else:
            table, period = read_table(text, header, columns, self.decimal), None
            units, times = table.values["unit"], rounded(table.scales["time"] * table.values["time"])
            if (is_wrong := (units < 1) | (units % 1 != 0) | (times < 0)).any():
                row = np.argmax(is_wrong)
                raise text.error(
                    table.lines[row],
                    "units are whole numbers from 1, and times are not negative, "
                    f"but this is unit {units[row]:g} at {times[row]:g} ms",
                )
            width = int(units.max())
        order = np.argsort(units, kind="stable")
        return Discharges(units[order], times[order], width, period)

    def conflict(self, units: int, end: float) -> str | None:
        """Why the file does not suit a job with so many motor units that ends at `end` ms, if it does not."""
        found = self.content
        if found.period is None:
            is_beyond = found.unit_count > units
            return f"it names unit {found.unit_count:.12g}, but the job has {units}" if is_beyond else None
        if found.unit_count < units:
            return f"it has {found.unit_count} columns, but the job has {units} units"
        if excess := DISCHARGES.excess(len(found.times) * end / found.period):
            return f"repeated until time.end, its {excess}; check the units of time.end and firing.step"
        return None

    def times(self, unit: int, end: float) -> list[float]:
        """A unit's discharges in ms. A matrix is repeated whole, as often as a run until `end` ms needs."""
        found = self.content
        own = found.times[slice(*np.searchsorted(found.units, [unit, unit + 1.0]))]
        if found.period is not None and own.size:
            own = np.add.outer(np.arange(end // found.period + 1) * found.period, own).ravel()
        return own.tolist()


class Distribution(Listed):
    """[pool.distribution] names OpenDiHu's list of each fibre's motor unit."""

    @cached_property
    def content(self) -> list[int]:
        return read_distribution(self.file)


def read_points(path: Path, unit: str | None, decimal: str | None = None) -> list[list[float]]:
    """The positions of electrodes in a table, in cm. `unit` and `decimal` are the job's keys."""
    if decimal not in (None, "point", "comma"):
        raise ValueError("'decimal' is 'point' or 'comma'")
    text, to_cm = TableText(path), partial(conversion, target="cm")
    columns = [
        Column(
            x, f"(?:pos(?:ition)?[ _.]?)?{x}", to_cm, unit, "unit", f"{x}_mm", coarse=0.1, required=x != "z"
        )
        for x in "xyz"
    ]
    table = read_table(text, find_header(text, columns), columns, decimal, CHANNELS)
    return np.transpose([rounded(table.scales[x] * values) for x, values in table.values.items()]).tolist()
