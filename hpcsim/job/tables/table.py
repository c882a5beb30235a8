"""Reads the wanted columns of a table as people and their programs save it. docs/tables.md has the rules.

headers.py finds the layout, notation.py reads the numbers, and doubtful_rows.py looks for rows that are none.
"""

import itertools
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcsim.job.tables import doubtful_rows as doubtful
from hpcsim.job.tables.headers import Column, Header, first_row
from hpcsim.job.tables.notation import ColumnReader, Numerals, marks_shown, resolve
from hpcsim.job.tables.text import COMMENT, TableText, filled
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import TABLE_ROWS, Limit

_SUMS_UP = "this row seems to sum up the others; remove it"


@dataclass(frozen=True)
class Table:
    """The columns' numbers as they are written, and the factors that take them to hpcsim's units."""

    lines: Ints  # of each row in the file
    values: dict[str, Floats]
    scales: dict[str, Floats | float]


def read_table(
    text: TableText, header: Header, columns: Sequence[Column], decimal: str | None, most: Limit = TABLE_ROWS
) -> Table:
    """Reads the columns.

    Raises an InputError, with the line, for anything that is no number or is ambiguous.
    """
    TABLE_ROWS.enforce(text.line_count - header.line, text.path)
    rows = _Rows(text, header, [column for column in columns if column.name in header.places])
    for numbers, lines in text.blocks(header.line):
        rows.add(numbers, lines)
        if rows.count > most.most:
            most.enforce(rows.count + text.line_count - int(numbers[-1]), text.path)
    with np.errstate(over="ignore", invalid="ignore"):
        return rows.table(decimal)


class _Rows:
    """Gathers and checks a table's rows, a block at a time."""

    def __init__(self, text: TableText, header: Header, columns: list[Column]) -> None:
        self._text, self._header, self._columns = text, header, columns
        self._readers = [ColumnReader() for _ in columns]
        self._hashed = doubtful.HashedRows(text, header, columns)
        self._split, self._names = doubtful.SplitNumbers(text, header), doubtful.RowNames(text, header)
        self._lines: list[Ints] = []
        self._summaries: list[int] = []  # lines
        self._marks_elsewhere: set[str] = set()
        self.count = 0

    def add(self, numbers: Ints, lines: list[str]) -> None:
        block, header = "\n".join(lines).lower(), self._header
        if "#" in block or "%" in block or header.text in lines:
            kept = [
                line != header.text and (not COMMENT.match(line) or self._hashed.is_row(number, line))
                for number, line in zip(numbers.tolist(), lines, strict=True)
            ]
            numbers, lines = numbers[kept], list(itertools.compress(lines, kept))
        if not lines:
            return
        rows = self._text.split(lines, header.separator)
        if any(word in block for word in ("total", "sum", "mean", "average")):
            self._note_summaries(numbers, rows)
        self._check_widths(numbers, rows)
        self._names.add(lines, rows)
        self._split.add(numbers, rows)
        for column, reader in zip(self._columns, self._readers, strict=True):
            cells = list(map(operator.itemgetter(header.places[column.name]), rows))
            if column.prefix and not "".join(cells).isdigit():
                cells = re.sub(rf"(?im)^(?:{column.prefix})(?=\d)", "", "\n".join(cells)).split("\n")
            if (wrong := reader.add(numbers, cells)) is not None:
                cell = cells[wrong].strip()[:40]
                what = f"'{cell}' is no number, or too large" if cell else f"'{column.name}' is empty"
                raise self._error(int(numbers[wrong]), f"{what}; correct or remove the row")
        if not self.count and len(header.headings) > len(self._columns):
            used = set(header.places.values())
            self._marks_elsewhere = marks_shown(
                [c for row in rows for k, c in enumerate(row) if k not in used]
            )
        self._lines.append(numbers)
        self.count += len(rows)

    def _error(self, line: int, sentence: str) -> InputError:
        if line in self._summaries:
            return self._text.error(line, _SUMS_UP)
        if self._header.text is None:
            wanted = ",".join(column.example or column.name for column in self._columns)
            sentence += f"; no header such as {wanted} was found"
            number, row = first_row(self._text, 0)
            cells = self._text.cells(row, self._header.separator)
            lacking = [c.name for c in self._columns if all(c.unit_in(cell) is None for cell in cells)]
            if number == line and 0 < len(lacking) < len(self._columns):
                sentence = f"the header has no column '{lacking[0]}'; it should be like {wanted}"
        return self._text.error(line, sentence)

    def _note_summaries(self, numbers: Ints, rows: list[list[str]]) -> None:
        words = set(filter(doubtful.SUMMARY.fullmatch, set(itertools.chain.from_iterable(rows))))
        for number, row in zip(numbers.tolist(), rows, strict=True):
            if not words.isdisjoint(row):
                self._summaries.append(number)
                if row[0] in words and "total" in row[0].lower():
                    raise self._text.error(number, _SUMS_UP)

    def _check_widths(self, numbers: Ints, rows: list[list[str]]) -> None:
        """Refuses rows that do not fit the header.

        A row may end early, or have empty cells beyond the last.
        """
        header, lengths = self._header, set(map(len, rows))
        width = len(header.headings)
        least = width if header.has_row_names else max(header.places.values()) + 1
        if min(lengths) >= least and max(lengths) <= width:
            return
        for number, row in zip(numbers.tolist(), rows, strict=True):
            if len(row) < least and header.has_row_names:
                self._names.refuse()
            is_long = len(row) > width and "".join(row[width:]).strip()
            # An empty last cell may have been pushed out of its column.
            is_shifted = len(row) > width == min(lengths) > least and header.separator == ","
            if is_long or is_shifted or len(row) < least:
                pair = doubtful.split_number(row, header)[1]
                if is_long or len(row) < least:
                    raise self._error(number, doubtful.misfit_sentence(filled(row), width, pair))
                if pair and row[least].strip():
                    raise self._error(number, doubtful.split_sentence(pair, ","))

    def table(self, decimal: str | None) -> Table:
        if not self.count:
            raise InputError(f"{self._text.path} holds no rows")
        self._names.resolve()
        self._hashed.resolve(self.count)
        self._split.resolve_by_heading()
        lines = np.concatenate(self._lines)
        found = {c.name: reader.gathered() for c, reader in zip(self._columns, self._readers, strict=True)}
        scales = {column.name: self._scale(column, found[column.name], lines) for column in self._columns}
        for column in self._columns:
            found[column.name].is_coarse = bool(np.min(scales[column.name]) >= column.coarse)
        self._split.resolve([self._header.places[name] for name, own in found.items() if not own.is_coarse])
        resolve(self._text, list(found.values()), self._header.separator, decimal, self._marks_elsewhere)
        values = {name: own.values for name, own in found.items()}
        if self._summaries:
            row = doubtful.first_summary(list(values.values()), np.isin(lines, self._summaries))
            if row is not None:
                raise self._text.error(lines[row], _SUMS_UP)
        for name, own in values.items():
            if not (is_finite := np.isfinite(own * scales[name])).all():
                raise self._text.error(lines[np.argmin(is_finite)], f"'{name}' is too large")
        return Table(lines, values, scales)

    def _scale(self, column: Column, cells: Numerals, lines: Ints) -> Floats | float:
        """The factor to hpcsim's unit.

        The heading, a row of units, the job and the cells have to agree on it.
        """
        text, name = self._text, column.name

        def scale_of(line: int, unit: str) -> float:
            try:
                if column.scale is None:
                    raise ValueError(f"it takes numbers without '{unit}'")
                return float(f"{column.scale(unit):.12g}")
            except ValueError as error:
                raise text.error(line, f"column '{name}': {error}") from None

        heads = self._header.units.get(name, []) if column.scale else []
        stated = [(line, unit, scale_of(line, unit)) for line, unit in heads]
        own = []
        for index, unit in enumerate(cells.unit_names[1:], start=1):
            line = int(lines[np.argmax(cells.units == index)])
            own.append((line, unit, scale_of(line, unit)))
        source = f"line {stated[0][0]} has {stated[0][1]}" if stated else ""
        common = stated[0][2] if stated else None
        if column.unit:
            source, common = f"'{column.unit_key}' is {column.unit}", scale_of(0, column.unit)
        for line, unit, scale in [*stated, *own]:
            if common not in (None, scale):
                raise text.error(line, f"it has '{name}' in {unit}, but {source}")
        if common is not None or (not own and column.unit_key is None):
            return common or 1.0
        if not own:
            raise InputError(
                f"{text.path} does not give the unit of '{name}'; "
                f"head it '{column.example}', or set '{column.unit_key}'"
            )
        if (is_bare := (cells.units == 0) & (cells.values != 0)).any():
            raise text.error(
                lines[np.argmax(is_bare)], f"'{name}' has no unit here, but {own[0][1]} in line {own[0][0]}"
            )
        return np.array([own[0][2], *(scale for _, _, scale in own)])[cells.units]
