"""Numbers in a table's cells: decimal points or commas, thousands separators, and units after them.

Each cell is first read by itself. Only one like 1.250 or 1,250 leaves a doubt, which the whole file settles.
"""

import enum
import functools
import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hpcsim.job.tables.text import TableText
from hpcsim.support.arrays import Floats, Ints

DecimalMark = Literal["point", "comma"]
_MARKS: dict[str, str] = {"point": ".", "comma": ","}
_NINES = str.maketrans("012345678", "999999999")
_ZERO_FIRST = re.compile(r"\n[ \t']*+[-+]?0(?=\d{0,2}[.,' ]\d)")
_CELL = re.compile(r"'?([-+]?[\x009.,][9.,' ]*?(?:[eE][-+]?9++)?) ?(%[^\d]{0,12}|[^\W\d]{1,12})?")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[\x009]9*+|9{{1,3}}([{other}' ])999(?:\1[9]99)*+)(?:[{mark}]9*+)?|[{mark}]9++)"
    )
    for mark, other in (".,", ",.")
}
_LONGEST = 400  # characters in a number


class Shows(enum.IntEnum):
    """What one cell shows of the decimal mark."""

    NOTHING = 0  # 250
    POINT = 1  # 2.5
    COMMA = 2  # 2,5
    POINT_AND_GROUPS = 3  # 1,250.5
    COMMA_AND_GROUPS = 4  # 1.250,5
    POINT_OR_GROUP = 5  # 1.250
    COMMA_OR_GROUP = 6  # 1,250
    NO_NUMBER = 7


_PROOFS = {".": (Shows.POINT, Shows.POINT_AND_GROUPS), ",": (Shows.COMMA, Shows.COMMA_AND_GROUPS)}
_DOUBTS = {".": Shows.POINT_OR_GROUP, ",": Shows.COMMA_OR_GROUP}
_OTHER = {".": ",", ",": "."}


@functools.lru_cache(maxsize=4096)
def _classified(form: str) -> tuple[Shows, str]:
    """What a cell shows of the decimal mark, and its unit. In `form` a digit is 9, and a leading zero NUL."""
    match = _CELL.fullmatch(form.strip()) if len(form) < _LONGEST else None
    if match is None or match[2] in ("e", "E"):
        return Shows.NO_NUMBER, ""
    digits, exponent, _ = match[1].lower().partition("e")
    fitting = [mark for mark, pattern in _FORMS.items() if pattern.fullmatch(digits)]
    if len(fitting) == 1:
        shows = _PROOFS[fitting[0]][_OTHER[fitting[0]] in digits]
    elif fitting:
        mark = next((mark for mark in ".," if mark in digits), None)
        shows = Shows.NOTHING if mark is None else _PROOFS[mark][0] if exponent else _DOUBTS[mark]
    else:
        shows = Shows.NO_NUMBER
    return shows, match[2] or ""


def _forms_of(joined: str) -> list[str]:
    """The form of each cell, as `_classified` takes it. A long column has few, so each is examined once."""
    return _ZERO_FIRST.sub("\n\0", "\n" + joined).translate(_NINES).split("\n")[1:]


def is_numeral(cell: str) -> bool:
    return _classified(_forms_of(cell.strip())[0])[0] != Shows.NO_NUMBER


def marks_shown(cells: list[str]) -> set[str]:
    """The decimal marks that these cells prove. They need not all be numbers."""
    shown = {_classified(form)[0] for form in set(_forms_of("\n".join(cells)))}
    return {mark for mark, proofs in _PROOFS.items() if shown.intersection(proofs)}


@dataclass
class Numerals:
    """The cells of one column. Until `resolve`, a lone mark counts as the decimal one."""

    values: Floats
    shows: Ints
    units: Ints  # each cell's index into `unit_names`
    unit_names: list[str] = field(default_factory=list)
    examples: dict[Shows, tuple[int, str]] = field(default_factory=dict)  # the first line and cell of each
    is_coarse: bool = True  # its unit is so large that thousands of it are not to be expected


class ColumnReader:
    """Gathers a column's numbers, a block of rows at a time."""

    def __init__(self) -> None:
        self._parts: list[tuple[Floats, Ints, Ints]] = []
        self._units = {"": 0}
        self._examples: dict[Shows, tuple[int, str]] = {}

    def add(self, lines: Ints, cells: list[str]) -> int | None:
        """Reads a block of cells. Returns the index of the first that is no number, if there is one."""
        joined = "\n".join(cells)
        forms = _forms_of(joined)
        index = {form: k for k, form in enumerate(set(forms))}
        kinds, units = zip(*map(_classified, index), strict=True)
        which = np.fromiter(map(index.__getitem__, forms), np.int64, len(forms))
        shows = np.array(kinds, np.int8)[which]
        if Shows.NO_NUMBER in kinds:
            return int(np.argmax(shows == Shows.NO_NUMBER))
        for kind in set(kinds) - self._examples.keys():
            first = int(np.argmax(shows == kind))
            self._examples[kind] = int(lines[first]), cells[first].strip()
        if any(units):
            joined = re.sub(r"(?m)(?<=[\d., ])(?![eE][-+]?\d)(?:%|[^\W\d]).*$", "", joined)
        words = joined.replace(" ", "").replace("'", "").replace(",", ".").split("\n")
        for mark, (_, with_groups) in _PROOFS.items():
            for k in np.flatnonzero(shows == with_groups).tolist():
                words[k] = words[k].replace(".", "", cells[k].count(_OTHER[mark]))
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            return next(k for k, word in enumerate(words) if not re.fullmatch(r"[-+.\deE]+", word, re.ASCII))
        if not np.isfinite(values).all():
            return int(np.argmin(np.isfinite(values)))
        numbered = [self._units.setdefault(unit, len(self._units)) for unit in units]
        self._parts.append((values, shows, np.array(numbered, np.int32)[which]))
        return None

    def gathered(self) -> Numerals:
        values, shows, units = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        return Numerals(values, shows, units, list(self._units), self._examples)


def resolve(
    text: TableText, columns: list[Numerals], separator: str, stated: str | None, elsewhere: set[str]
) -> None:
    """Decides the file's decimal mark, and corrects the values in which the other mark groups thousands.

    `stated` is the job's `decimal`, and `elsewhere` holds the marks that the unused columns prove.
    """

    def first(*kinds: Shows) -> tuple[int, str] | None:
        return min((c.examples[kind] for c in columns for kind in kinds if kind in c.examples), default=None)

    proofs = {mark: found for mark in ".," if (found := first(*_PROOFS[mark]))}
    doubts = {mark: found for mark in ".," if (found := first(_DOUBTS[mark]))}
    if stated is not None:
        decimal = _MARKS[stated]
        if against := proofs.get(_OTHER[decimal]):
            raise text.error(against[0], f"'{against[1]}' has no decimal {stated}, as 'decimal' says it has")
    elif len(proofs) == 2:
        (above, one), (line, other) = sorted(proofs.values())
        raise text.error(
            line,
            f"the file has both decimal commas and points: '{other}' here, and '{one}' in line {above}; "
            "write all numbers in one way",
        )
    elif proofs:
        (decimal,) = proofs
        # Files are also pasted together, so the other mark groups thousands only where that is evident.
        is_evident = first(_PROOFS[decimal][1]) or (decimal, separator) == (".", ",")
        if (doubt := doubts.get(_OTHER[decimal])) and not is_evident:
            raise text.error(
                doubt[0],
                f"the file has both decimal commas and points, unless '{doubt[1]}' is "
                f"{_readings(doubt[1])[1]}; if it is, set {_key(decimal)} beside 'file', "
                "and otherwise write all numbers in one way",
            )
    elif doubts:
        decimal, (line, cell) = min(doubts.items(), key=lambda doubt: doubt[1])
        is_likely = elsewhere == {decimal} or any(
            _has_three_decimals(column, decimal, separator, _OTHER[decimal] in elsewhere)
            for column in columns
        )
        if len(doubts) == 2 or not is_likely:
            small, large = _readings(cell)
            raise text.error(
                line,
                f"'{cell}' could be {small} or {large}; beside 'file', set {_key(decimal)} for {small}, "
                f"or {_key(_OTHER[decimal])} for {large}",
            )
    else:
        return
    for column in columns:
        grouped = column.shows == _DOUBTS[_OTHER[decimal]]
        column.values[grouped] = np.rint(1000 * column.values[grouped])


def _has_three_decimals(column: Numerals, mark: str, separator: str, is_contradicted: bool) -> bool:
    """Whether a column speaks for decimals in cells like 1.250, when no cell proves a decimal mark."""
    marked = np.abs(column.values[column.shows == _DOUBTS[mark]])
    whole = np.abs(column.values[column.shows == Shows.NOTHING]).max(initial=0)
    if not marked.size:
        return False
    if (mark, separator) == (".", ","):
        return not is_contradicted or column.is_coarse
    if column.is_coarse:
        return bool(whole <= 100 * marked.min())  # or else the column counts up towards the thousands
    # A fixed number of decimals leaves no whole number bare, and a free one leaves no zero at the end.
    looks_grouped = whole >= 100 or (whole > 0 and (np.rint(1000 * marked) % 10 == 0).any())
    is_usual = (mark == "," and marked.size > 1 and not whole) if separator == ";" else mark == "."
    return is_usual and not looks_grouped and not is_contradicted


def _readings(cell: str) -> tuple[str, str]:
    number = float(re.sub(r"[^-\d.]", "", cell.replace(",", ".")).rstrip(".-"))
    return f"{number:g}", f"{1000 * number:.0f}"


def _key(mark: str) -> str:
    return f'decimal = "{"point" if mark == "." else "comma"}"'
