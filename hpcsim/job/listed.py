"""What a job may list in other files: discharges, electrodes' places, and each fibre's unit."""

import hashlib
import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import model_validator

from hpcsim.job.section import READING, File, Section
from hpcsim.job.tables import Table
from hpcsim.job.units import Duration, UnitOf
from hpcsim.support.errors import InputError
from hpcsim.support.limits import DISCHARGES, TABLE_MEGABYTES
from hpcsim.support.text import read_bytes, read_text

_DISCHARGE_COLUMNS = {
    "unit": r"(?:motor[ _-]?units?|units?|mus?)(?:[ _]?(?:id|no\.?|number|index))?",
    "time": r"(?:(?:firing|discharge|spike)[ _]?)?(?:times?|t)",
}


def digest_of(path: Path) -> str:
    return hashlib.sha256(read_bytes(path, TABLE_MEGABYTES)).hexdigest()[:16]


class Listed(Section):
    """`digest` is filled in, so that a restart notices a changed file."""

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
        raise NotImplementedError


class FiringSection(Listed):
    step: Duration = 10.0
    time_unit: Annotated[str, UnitOf("ms")] | None = None

    @cached_property
    def content(self) -> tuple[dict[int, list[float]], float | None]:
        """Each unit's times, and for OpenDiHu's matrix the period with which they repeat."""
        table = Table(self.file, _DISCHARGE_COLUMNS)
        rows = [(number, re.findall(r"[^\s,;]+", line)) for number, line in table.lines]
        if (
            table.has_header
            or not rows
            or not set(rows[0][1]) <= {"0", "1"}
            or (self.time_unit and len(rows[0][1]) == 2)
        ):
            return self._from_list(table), None
        for number, row in rows:
            if len(row) != len(rows[0][1]) or not set(row) <= {"0", "1"}:
                raise InputError(
                    f"{self.file}, line {number}: a matrix has {len(rows[0][1])} values in each row, "
                    "each 0 or 1; a list needs the header unit,time_ms"
                )
        columns = enumerate(zip(*(row for _, row in rows), strict=True), start=1)
        return {
            unit: [k * self.step for k, mark in enumerate(marks) if mark == "1"] for unit, marks in columns
        }, len(rows) * self.step

    def _from_list(self, table: Table) -> dict[int, list[float]]:
        rows = table.rows()
        times: dict[int, list[float]] = {}
        scale = table.scale("time", self.time_unit, "ms", "time_unit")
        for number, row in rows:
            if row["unit"] < 1 or row["unit"] % 1 or row["time"] < 0:
                raise InputError(
                    f"{self.file}, line {number}: units are whole numbers from 1, and times are not negative"
                )
            times.setdefault(int(row["unit"]), []).append(float(f"{scale * row['time']:.15g}"))
        return times

    def conflict(self, units: int, end: float) -> str | None:
        times, period = self.content
        if period is None:
            return f"it names unit {max(times)}, but the job has {units}" if max(times) > units else None
        if len(times) < units:
            return f"it has {len(times)} columns, but the job has {units} units"
        if sum(map(len, times.values())) * end / period > DISCHARGES.most:
            return f"until time.end it repeats to over {DISCHARGES.most:,} discharges; check the units"
        return None

    def times(self, unit: int, end: float) -> list[float]:
        """A matrix is repeated whole, as often as the run needs."""
        times, period = self.content
        cycles = range(1 if period is None else int(end // period) + 1)
        return [cycle * (period or 0) + time for cycle in cycles for time in times.get(unit, [])]


class Distribution(Listed):
    @cached_property
    def content(self) -> list[int]:
        """Each fibre's unit."""
        words = re.findall(r"[^\s,;]+", read_text(self.file, TABLE_MEGABYTES))
        for word in words or ["nothing"]:
            if not re.fullmatch(r"0*[1-9]\d{0,8}", word, re.ASCII):
                raise InputError(f"{self.file} has to hold unit numbers from 1, not '{word[:20]}'")
        return list(map(int, words))


def read_points(path: Path, unit: str | None) -> list[list[float]]:
    """In cm."""
    table = Table(path, {axis: rf"(?:pos(?:ition)?[ _]?)?{axis}" for axis in "xyz"}, optional=1)
    rows = table.rows()
    scales = {axis: table.scale(axis, unit, "cm", "unit") for axis in "xyz" if axis in table.places}
    return [[float(f"{scale * row[axis]:.15g}") for axis, scale in scales.items()] for _, row in rows]
