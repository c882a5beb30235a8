"""Tables of numbers as people save them: with any separator, decimal commas, a title, and empty rows."""

import csv
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from hpcsim.job.units import conversion, parse_number
from hpcsim.support.errors import InputError
from hpcsim.support.limits import TABLE_MEGABYTES
from hpcsim.support.text import read_text

_SEPARATORS = ";\t|, "
_UNIT = r"[ _/]+(?:in[ _])?([^\W\d_]{1,12})|[ _]*[(\[]\s*([^)\]]{0,20}?)\s*[)\]]"
_PLAIN_UNIT = r"[cmu\u03bc]?[ms]"
_SUMMARY = r"(grand )?(totals?|sum|mean|average):?"
# A row that begins with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r"\s*#(?!([A-Z/0]{2,12}[!?]?|#+)[;\t|,])")
_SEARCHED = 50  # lines, for the header


class Table:
    """`columns` gives a pattern for each column's heading, which may end in a unit.

    A file without a header has to have just these columns, in this order. The last `optional` ones may
    be missing.
    """

    def __init__(self, path: Path, columns: Mapping[str, str], optional: int = 0) -> None:
        self._path, needed = path, list(columns)[: len(columns) - optional]
        lines = unicodedata.normalize("NFKC", read_text(path, TABLE_MEGABYTES)).split("\n")
        self.lines = [
            (k, line)
            for k, line in enumerate(lines, 1)
            if line.strip(_SEPARATORS + '"') and not line.lower().startswith("sep=")
        ]
        self.units: dict[str, str] = {}
        self.headings: dict[str, str] = {}
        self.has_header = False
        for place, (_, line) in enumerate(self.lines[:_SEARCHED]):
            for self._separator in _SEPARATORS:
                if self._is_header(self._split(line.lstrip("#")), columns, needed):
                    self.lines, self.has_header = self.lines[place + 1 :], True
                    break
            if self.has_header:
                break
        self.lines = [(k, line) for k, line in self.lines if not _COMMENT.match(line)]
        self._needed = ", ".join(needed)
        if self.has_header and self.lines:
            self._take_row_of_units()
        if not self.has_header:
            first = self.lines[0][1].strip() if self.lines else ""
            self._separator = next((mark for mark in ";\t|" if mark in first), "," if "," in first else " ")
            self._width = len(self._split(first))
            self.places = dict(zip(columns, range(self._width), strict=False))
            self._fits = len(needed) <= self._width <= len(columns)

    def _split(self, line: str) -> list[str]:
        try:
            cells = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"{self._path}: {error}") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _is_header(self, cells: list[str], columns: Mapping[str, str], needed: list[str]) -> bool:
        self.places, self.units, self._width, self._fits = {}, {}, len(cells), True
        twice = []
        for name, pattern in columns.items():
            form = f"(?:{pattern})(?:{_UNIT})?"
            for place, cell in enumerate(cells):
                if match := re.fullmatch(form, cell[:80], re.IGNORECASE):
                    twice += [name] * (name in self.places)
                    self.places[name], self.units[name] = place, match[1] or match[2] or ""
        if not self.places.keys() >= set(needed):
            self.units = {}
            return False
        self.headings = {name: cells[place] for name, place in self.places.items()}
        if twice:
            raise InputError(f"{self._path} has more than one column that could be '{twice[0]}'")
        return True

    def _take_row_of_units(self) -> None:
        """One below the header."""
        cells = self._split(self.lines[0][1])
        own = {name: cells[place].strip("()[] ") for name, place in self.places.items() if place < len(cells)}
        if all(re.fullmatch(r"[^\W\d]{0,12}|-", cell) for cell in own.values()) and len(self.lines) > 1:
            given = {
                name: cell for name, cell in own.items() if re.fullmatch(_PLAIN_UNIT, cell, re.IGNORECASE)
            }
            if given and all(self.units[name].lower() in ("", unit.lower()) for name, unit in given.items()):
                self.units, self.lines = self.units | given, self.lines[1:]

    def rows(self) -> list[tuple[int, dict[str, float]]]:
        """Each with its line's number."""
        if not self.lines:
            raise InputError(f"{self._path} holds no rows")
        advice = "" if self.has_header else f"; a header would name the columns {self._needed}"
        cells = [(number, self._split(line)) for number, line in self.lines]
        # A comma before three digits might group thousands, unless another shows that it does not.
        is_decimal = any(
            re.fullmatch(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))(e.*)?", cell, re.IGNORECASE)
            for _, row in cells
            for cell in row
        )
        found = []
        for number, row in cells:
            where = f"{self._path}, line {number}"
            if not (self._fits and max(self.places.values()) < len(row) <= self._width):
                raise InputError(f"{where}: its {len(row)} values do not fit the columns{advice}")
            try:
                if any(re.fullmatch(_SUMMARY, cell, re.IGNORECASE) for cell in row):
                    raise ValueError("this row seems to sum up the others; remove it")
                if is_decimal and any("." in row[place] for place in self.places.values()):
                    raise ValueError("the file has both decimal commas and points")
                found.append(
                    (
                        number,
                        {name: parse_number(row[place], is_decimal) for name, place in self.places.items()},
                    )
                )
            except ValueError as error:
                raise InputError(f"{where}: {error}{advice}") from None
        return found

    def scale(self, column: str, given: str | None, target: str, key: str) -> float:
        """From the heading's unit, or from the one that the job gives as `key`."""
        try:
            scales = {f"{conversion(unit, target):.12g}" for unit in (self.units.get(column), given) if unit}
        except ValueError as error:
            raise InputError(f"{self._path}, column '{column}': {error}") from None
        if len(scales) > 1:
            raise InputError(f"{self._path} has '{column}' in {self.units[column]}, but '{key}' is {given}")
        if not scales:
            raise InputError(
                f"{self._path} does not give the unit of '{column}'; "
                f"head it '{column}_{target}', or set '{key}'"
            )
        return float(scales.pop())
