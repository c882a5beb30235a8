"""How an electrode's potential or current is controlled: values for steady runs, or a course in time."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from hpcsim.job.parsing.formulas import evaluate
from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.varying import check_keys, read_entry
from hpcsim.support.arrays import Floats
from hpcsim.support.limits import WAVEFORM_CORNERS, WAVEFORM_REPEATS

_INSTANT, _DURATION = Quantity("s", "not negative"), Quantity("s")
Knots = list[tuple[float, float]] | Floats  # a time and a value in each row


class Formula(NamedTuple):
    """A formula in t, with the SI units in each unit of its value and of t."""

    text: str
    scale: float
    time_scale: float

    def __call__(self, time: Any) -> Any:
        return self.scale * evaluate(self.text, {"t": time / self.time_scale})


class Periods(NamedTuple):
    """The periods of a voltammetric scan: the start, switch and end of each in s, and its potential."""

    edges: Floats  # (periods, 3)
    potentials: Floats


class Course(NamedTuple):
    """What a form of waveform makes of its table. `spelling` replaces that table in the job as it is run."""

    knots: Knots
    end: float | None = None
    formula: Formula | None = None
    periods: Periods | None = None
    spelling: Any = None


@dataclass(frozen=True)
class Waveform:
    """A waveform is linear between its knots, and constant after the last. A jump has two at one time.

    A `formula` adds to that.
    """

    spelling: Any
    kind: str  # "constant", "list", or the key that names its form
    unit: str
    times: Floats = field(compare=False)  # in s; for a list, all zero
    values: Floats = field(compare=False)
    end: float | None = None  # when it is over, if it has an end
    formula: Formula | None = None
    periods: Periods | None = field(default=None, compare=False)

    @property
    def files(self) -> list[Path]:
        """The file that it was read from, if any."""
        return [Path(self.spelling["file"])] if self.kind == "file" else []

    def before(self, time: float) -> float:
        """The value just before this time in s."""
        after = int(self.times.searchsorted(time * (1 - 1e-13)))
        if after in (0, len(self.times)):
            value = self.values[max(after - 1, 0)]
        else:
            value = np.interp(time, self.times[after - 1 : after + 1], self.values[after - 1 : after + 1])
        return float(value if self.formula is None else value + self.formula(time))

    def scaled(self, factor: float) -> "Waveform":
        """The waveform with all values multiplied."""
        return replace(self, values=factor * self.values)

    def first_pulse(self, pause: float) -> "Waveform":
        """Its course from where it leaves zero, which becomes time 0, until it rests there for `pause` s."""
        first = max(int(np.argmax(self.values != 0)) - 1, 0)
        times, values = self.times[first:] - self.times[first], self.values[first:]
        # The time of the last knot at or before each, from which the waveform has been zero.
        since = np.maximum.accumulate(np.where(np.append(True, values[:-1] != 0), times, 0.0))
        count = int(np.append((values == 0) & (times - since >= pause), True).argmax())
        return replace(self, times=times[:count], values=values[:count], end=None)


Form = Callable[[dict[str, Any], Quantity], Course]


@dataclass(frozen=True)
class WaveformRule(Rule):
    """Reads a waveform whose values are all in one of `units`. `forms` are a table's forms, by their keys."""

    units: tuple[str, ...]
    forms: tuple[tuple[str, Form], ...]

    def read(self, value: Any) -> Waveform:
        failures = []
        for unit in self.units:
            try:
                return _read(value, Quantity(unit, "any"), dict(self.forms))
            except ValueError as error:
                failures.append(error)
        raise next((error for error in failures if "wrong unit" not in str(error)), failures[0])

    def write(self, value: Waveform) -> Any:
        return value.spelling


def _read(value: Any, quantity: Quantity, forms: dict[str, Form]) -> Waveform:
    if isinstance(value, dict):
        kind = next((key for key in forms if key in value), None)
        if kind is None:
            raise ValueError(f"expected a value, a list, or a table with one of {', '.join(forms)}")
        with np.errstate(all="ignore"):
            course = forms[kind](value, quantity)
    else:
        kind = "list" if isinstance(value, list) else "constant"
        course = Course(
            [(0.0, quantity.read(own)) for own in (value if isinstance(value, list) else [value])]
        )
    if not len(course.knots):
        raise ValueError("there are no values")
    times, values = np.array(course.knots).T.copy()
    if not (np.isfinite(times).all() and np.isfinite(values).all() and math.isfinite(course.end or 0)):
        raise ValueError("its times or values are too large")
    kind, end = "list" if kind == "range" else kind, course.end and float(course.end)
    return Waveform(
        course.spelling or value, kind, quantity.unit, times, values, end, course.formula, course.periods
    )


def _count(table: dict[str, Any], key: str, least: int = 1) -> int:
    count = table.get(key, 1)
    if type(count) is not int or not least <= count <= WAVEFORM_REPEATS.most:
        raise ValueError(
            f"{key}: expected a whole number from {least} to the limit of {WAVEFORM_REPEATS.most:,}"
        )
    return count


def several(table: dict[str, Any], key: str, quantity: Quantity, most: float) -> list[float]:
    """Reads a list of two to `most` quantities."""
    if not isinstance(table[key], list) or not 2 <= len(table[key]) <= most:
        raise ValueError(f"{key}: expected a list of two {'values' if most == 2 else 'or more values'}")
    return [read_entry(quantity, {key: entry}, key) for entry in table[key]]


def _range(table: dict[str, Any], quantity: Quantity) -> Course:
    check_keys(table, ["range", "points"])
    first, last = several(table, "range", quantity, 2)
    return Course([(0.0, float(f"{x:.13g}")) for x in np.linspace(first, last, _count(table, "points", 2))])


def _steps(table: dict[str, Any], quantity: Quantity) -> Course:
    check_keys(table, ["steps"])
    pairs = table["steps"]
    if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise ValueError("steps: expected a list of [time, value]")
    steps = [(_INSTANT.read(time), quantity.read(value)) for time, value in pairs]
    if not steps or steps[0][0] != 0 or any(b[0] <= a[0] for a, b in itertools.pairwise(steps)):
        raise ValueError("steps: the times have to rise from 0")
    jumps = [[(time, before), (time, after)] for (_, before), (time, after) in itertools.pairwise(steps)]
    return Course([steps[0], *itertools.chain(*jumps)])


def _sweep(table: dict[str, Any], quantity: Quantity) -> Course:
    """The knots and the end of a sweep from the first value through the others and back."""
    check_keys(table, ["sweep", "rate"], ["cycles"])
    corners, rate = (
        several(table, "sweep", quantity, math.inf),
        read_entry(Quantity(f"{quantity.unit}/s"), table, "rate"),
    )
    if excess := WAVEFORM_CORNERS.excess(len(corners) * _count(table, "cycles")):
        raise ValueError(f"sweep: {excess}")
    path = [value for value, _ in itertools.groupby([*corners * _count(table, "cycles"), corners[0]])]
    if len(path) == 1:
        raise ValueError("sweep: the values have to differ")
    times = np.append(0, np.cumsum(np.abs(np.diff(path)))) / rate
    return Course(np.column_stack([times, path]), float(times[-1]))


def _pulse(table: dict[str, Any], quantity: Quantity) -> Course:
    """The knots and the end of charge-balanced biphasic pulses about the baseline.

    The second phase is `ratio` times as long as the first. With `phases` = 1 there is none.
    """
    check_keys(table, ["pulse", "width"], ["gap", "ratio", "start", "period", "count", "baseline", "phases"])
    given = {"gap": 0, "ratio": 1, "start": 0, "baseline": 0} | table
    height, base = (read_entry(quantity, given, key) for key in ("pulse", "baseline"))
    gap, start = (read_entry(_INSTANT, given, key) for key in ("gap", "start"))
    width, ratio, count = (
        read_entry(_DURATION, given, "width"),
        read_entry(Quantity(""), given, "ratio"),
        _count(given, "count"),
    )
    phases = given.get("phases", 2)
    if type(phases) is not int or phases not in (1, 2):
        raise ValueError("phases: expected 1 or 2")
    if phases == 1 and table.keys() & {"gap", "ratio"}:
        raise ValueError("a pulse of one phase takes neither 'gap' nor 'ratio'")
    edges = np.cumsum([0, width, gap, ratio * width])[: 2 * phases]
    if count > 1 and "period" not in given:
        raise ValueError("a train of pulses needs 'period'")
    period = read_entry(_DURATION, given, "period") if "period" in given else edges[-1]
    if period < edges[-1] * (1 - 1e-12):
        raise ValueError(
            f"'period' is shorter than {'the two phases and their gap' if phases == 2 else 'the width'}"
        )
    levels = base + np.array([0, height, height, 0, 0, -height / ratio, -height / ratio, 0])[: 4 * phases]
    times = np.maximum.accumulate(
        np.add.outer(start + period * np.arange(count), np.repeat(edges, 2)).ravel()
    )
    knots = np.column_stack([np.append(0.0, times), np.append(base, np.tile(levels, count))])
    return Course(knots, start + count * period if "period" in given else None)


FORMS: dict[str, Form] = {"range": _range, "steps": _steps, "sweep": _sweep, "pulse": _pulse}
PotentialControl = Annotated[Waveform, WaveformRule(("V",), tuple(FORMS.items()))]
TotalCurrentControl = Annotated[Waveform, WaveformRule(("A",), tuple(FORMS.items()))]
