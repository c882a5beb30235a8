"""The waveforms that only an electrochemical cell has: formulas, files, and voltammetry by name."""

import math
from functools import partial
from typing import Annotated, Any

import numpy as np

from hpcsim.job.parsing.formulas import variables_of
from hpcsim.job.parsing.quantities import Quantity
from hpcsim.job.parsing.section import READING, existing, located
from hpcsim.job.parsing.units import conversion, rounded
from hpcsim.job.parsing.varying import check_keys, read_entry
from hpcsim.job.tables.headers import Column, find_header
from hpcsim.job.tables.table import read_table
from hpcsim.job.tables.text import TableText
from hpcsim.job.tissue.listed import digest_of, time_column
from hpcsim.job.waveforms import FORMS, Course, Formula, Periods, Waveform, WaveformRule, several
from hpcsim.support.limits import WAVEFORM_CORNERS, WAVEFORM_REPEATS

_INSTANT, _DURATION, _FREQUENCY = Quantity("s", "not negative"), Quantity("s"), Quantity("Hz")
_VOLTS = Quantity("V")


def _formula(table: dict[str, Any], quantity: Quantity) -> Course:
    check_keys(table, ["formula", "unit"], ["time_unit"])
    text, spelling = str(table["formula"]), {"time_unit": "ms"} | table
    if variables_of(text) - {"t"}:
        raise ValueError("an electrode's formula can use only t")
    formula = Formula(text, conversion(table["unit"], quantity.unit), conversion(spelling["time_unit"], "s"))
    return Course([(0.0, 0.0)], formula=formula, spelling=spelling)


def _file(table: dict[str, Any], quantity: Quantity) -> Course:
    """Two columns, of times and values. A time that is listed twice is a jump."""
    check_keys(table, ["file"], ["unit", "time_unit", "decimal", "digest"])
    path, unit = existing(located(table["file"])), table.get("unit")
    conversion(unit or quantity.unit, quantity.unit)
    conversion(table.get("time_unit", "s"), "s")
    if table.get("decimal") not in (None, "point", "comma"):
        raise ValueError("'decimal' is 'point' or 'comma'")
    if not READING.get().needs_files:
        return Course([(0.0, 0.0)], spelling=table | {"file": str(path)})
    text = TableText(path)
    names = "e|v|u|ewe|potential|voltage" if quantity.unit == "V" else "i|j|current(?:[ _]density)?"
    scale, example = partial(conversion, target=quantity.unit), f"value ({quantity.unit})"
    columns = [
        time_column("times?|t", table.get("time_unit")),
        Column("value", f"(?:applied[ _])?(?:{names}|value|control)", scale, unit, "unit", example),
    ]
    rows = read_table(text, find_header(text, columns), columns, table.get("decimal"), WAVEFORM_CORNERS)
    times, values = (rounded(rows.scales[name] * rows.values[name]) for name in ("time", "value"))
    if (is_early := np.diff(times, prepend=0) < 0).any():
        raise text.error(rows.lines[np.argmax(is_early)], "the times have to rise from 0 or later")
    knots = np.column_stack([times / 1e3, values])
    knots = np.vstack([[0.0, values[0]], knots]) if times[0] else knots
    return Course(
        knots, knots[-1, 0] or None, spelling=table | {"file": str(path), "digest": digest_of(path)}
    )


def _span(table: dict[str, Any], key: str, quantity: Quantity) -> tuple[float, float, float]:
    """The first potential in V, the distance to the last, and the quiet time in s before the scan."""
    if quantity.unit != "V":
        raise ValueError(f"'{key}' controls a potential, and no current")
    first, last = several(table, key, quantity, 2)
    if first == last:
        raise ValueError(f"{key}: the values have to differ")
    return first, last - first, read_entry(_INSTANT, {"start": 0} | table, "start")


def _count(periods: float) -> int:
    if excess := WAVEFORM_REPEATS.excess(periods):
        raise ValueError(excess)
    if periods < 1 - 1e-9:
        raise ValueError("the scan is over before its first period")
    return math.floor(periods + 1e-9)


def _staircase(
    table: dict[str, Any], key: str, quantity: Quantity, period: float, first_part: float
) -> Course:
    """Treads of one period, each in two parts, of which the first takes `first_part` s."""
    first, distance, start = _span(table, key, quantity)
    step, amplitude = (
        math.copysign(read_entry(_VOLTS, table, own), distance) for own in ("step", "amplitude")
    )
    is_square = key == "square_wave"
    treads = first + step * np.arange(1 + _count(distance / step))
    levels = np.add.outer(treads, amplitude * np.array([1, 1, -1, -1] if is_square else [0, 0, 1, 1]))
    edges = np.add.outer(start + period * np.arange(len(treads)), [0, first_part, first_part, period])
    edges[:-1, 3] = edges[1:, 0]
    knots = np.vstack([[[0.0, first], [start, first]], np.column_stack([edges.ravel(), levels.ravel()])])
    return Course(knots, edges[-1, 3], periods=Periods(edges[:, [0, 1, 3]], treads))


def _square_wave(table: dict[str, Any], quantity: Quantity) -> Course:
    check_keys(table, ["square_wave", "step", "amplitude", "frequency"], ["start"])
    period = 1 / read_entry(_FREQUENCY, table, "frequency")
    return _staircase(table, "square_wave", quantity, period, period / 2)


def _differential_pulse(table: dict[str, Any], quantity: Quantity) -> Course:
    check_keys(table, ["differential_pulse", "step", "amplitude", "width", "period"], ["start"])
    width, period = (read_entry(_DURATION, table, key) for key in ("width", "period"))
    if width >= period:
        raise ValueError("'width' has to be shorter than 'period'")
    return _staircase(table, "differential_pulse", quantity, period, period - width)


def _ac(table: dict[str, Any], quantity: Quantity) -> Course:
    """A linear scan with a sine on it."""
    check_keys(table, ["ac", "rate", "amplitude", "frequency"], ["start"])
    first, distance, start = _span(table, "ac", quantity)
    amplitude, frequency = read_entry(_VOLTS, table, "amplitude"), read_entry(_FREQUENCY, table, "frequency")
    length = abs(distance) / read_entry(Quantity("V/s"), table, "rate")
    edges = start + np.add.outer(np.arange(_count(length * frequency)), [0, 0.5, 1]) / frequency
    knots = [(0.0, first), (start, first), (start + length, first + distance)]
    sine = Formula(f"sin(2 * pi * {frequency!r} * max(t - {start!r}, 0))", amplitude, 1.0)
    middles = first + distance * (edges[:, 1] - start) / length
    return Course(knots, start + length, formula=sine, periods=Periods(edges, middles))


_PROGRAMS = FORMS | {
    "formula": _formula,
    "file": _file,
    "square_wave": _square_wave,
    "differential_pulse": _differential_pulse,
    "ac": _ac,
}
ElectrodePotential = Annotated[Waveform, WaveformRule(("V",), tuple(_PROGRAMS.items()))]
ElectrodeCurrent = Annotated[Waveform, WaveformRule(("A/m^2", "A"), tuple(_PROGRAMS.items()))]
