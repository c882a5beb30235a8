"""A row may fit a table's columns and yet be something else. The other rows decide, or it is refused."""

import re
from collections.abc import Sequence

import numpy as np

from hpcsim.job.tables.headers import Column, Header, first_row
from hpcsim.job.tables.notation import is_numeral
from hpcsim.job.tables.text import TableText, filled
from hpcsim.support.arrays import Bools, Floats, Ints

SUMMARY = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum|mean|average):?\s*", re.IGNORECASE)
_REMARKS = re.compile(r"|(?:note|comment|remark|annotation|description)s?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[, ]\d{3}(?:[.,]\d*)?")
_DECIMALS = re.compile(r"[-+]?\d+,\d+")


class HashedRows:
    """Lines that begin with #. Each is a comment, a row whose label begins so, or a row commented out."""

    def __init__(self, text: TableText, header: Header, columns: Sequence[Column]) -> None:
        self._text, self._header = text, header
        leading = [column for column in columns if header.places.get(column.name) == 0]
        self._is_labelled = not leading
        self._is_numbered = any(re.fullmatch(column.prefix or "", "#") for column in leading)
        self._hashed: dict[str, tuple[int, str]] = {}  # the first line and label of each stem
        self._count = 0

    def is_row(self, number: int, line: str) -> bool:
        start = line.lstrip()[:2]
        if start == "##" or not (self._is_labelled or (self._is_numbered and re.fullmatch(r"#\d", start))):
            return False
        cells = self._text.cells(line, self._header.separator)
        places = self._header.places.values()
        if self._header.separator == " " and cells[0] == "#" and len(cells) > len(self._header.headings):
            cells[:2] = [" ".join(cells[:2])]
        if not max(places) < filled(cells) <= len(self._header.headings):
            return False
        if not all(is_numeral(cells[place].lstrip("#")) for place in places):
            return False
        self._hashed.setdefault(_stem(cells[0][1:]), (number, cells[0]))
        self._count += 1
        return True

    def resolve(self, rows: int) -> None:
        """Refuses labels such as #1 if the other rows show that labels are written without the #."""
        if not self._hashed or self._count == rows:
            return
        plain: set[str] = set()
        for _, lines in self._text.blocks(self._header.line):
            labels = {row[0].strip() for row in self._text.split(lines, self._header.separator)}
            plain |= {_stem(label) for label in labels if not label.startswith(("#", "%"))}
        for stem, (number, label) in self._hashed.items():
            if stem in plain or stem.startswith(" ") or (stem != "0" and 2 * self._count <= rows):
                raise self._text.error(
                    number,
                    f"'{label[:40]}' could begin a row or a comment; "
                    f"remove the {label[0]} to keep the row, or begin the line with ## to leave it out",
                )


def _stem(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def split_number(cells: list[str], header: Header, pattern: re.Pattern[str] | None = None) -> tuple[int, str]:
    """The place and text of a wanted number that the separator may have cut in two; the text may be empty."""
    for place in sorted(header.places.values(), reverse=True):
        start = place - header.has_row_names
        pair = header.separator.join(cell.strip() for cell in cells[start : start + 2])
        if any(form.fullmatch(pair) for form in ([pattern] if pattern else [_THOUSANDS, _DECIMALS])):
            return place, pair
    return 0, ""


class SplitNumbers:
    """Finds 1,200.5 cut in two by the separator, where a further column takes up the extra cell."""

    def __init__(self, text: TableText, header: Header) -> None:
        self._text, self._header = text, header
        self._next = max(header.places.values()) + 1
        self._is_open = header.separator in ", " and self._next < len(header.headings)
        self._is_open &= not header.has_row_names
        self._is_remark = self._is_open and bool(_REMARKS.fullmatch(header.headings[self._next]))
        self._is_irregular = self._is_remark
        self._suspects: dict[int, tuple[int, str]] = {}  # the first line and text in each place

    def add(self, numbers: Ints, rows: list[list[str]]) -> None:
        if not self._is_open:
            return
        extra = [row[self._next] if len(row) > self._next else "" for row in rows]
        numerals = {cell for cell in set(extra) if cell.lstrip("-+ ")[:1].isdigit() and is_numeral(cell)}
        self._is_irregular |= len(numerals) < len(set(extra))
        for number, row, cell in zip(numbers.tolist(), rows, extra, strict=True) if numerals else ():
            if cell not in numerals:
                continue
            place, pair = split_number(row, self._header, None if self._is_remark else _THOUSANDS)
            if pair:
                self._suspects.setdefault(place, (number, pair))
                self._is_irregular |= bool(re.search(r"[, ]0\d\d", pair))
            elif not self._is_remark:  # the further column does hold numbers
                self._is_open = False
                return

    def resolve_by_heading(self) -> None:
        """Refuses the table if a column of remarks seems to hold the second half of a number."""
        self.resolve(list(self._suspects) if self._is_remark else [])

    def resolve(self, places: list[int]) -> None:
        """Refuses the table if a number in one of the columns `places` seems to be cut in two.

        These are the columns whose unit is so small that thousands of it are to be expected.
        """
        suspects = [self._suspects[place] for place in places if place in self._suspects]
        if suspects and self._is_open and self._is_irregular:
            number, pair = min(suspects)
            raise self._text.error(number, split_sentence(pair, self._header.separator))


def split_sentence(pair: str, separator: str) -> str:
    first, _, second = pair.partition(separator)
    whole = pair.replace(separator, "" if _THOUSANDS.fullmatch(pair) else ".", 1)
    return (
        f"'{pair}' could be one number or two; write {whole} for one, "
        f"or {first}{',' if ',' in second else '.'}0{separator}{second} for two"
    )


class RowNames:
    """Checks that a first column without a heading holds names or counts the rows, as R and
    pandas write it.
    """

    def __init__(self, text: TableText, header: Header) -> None:
        self._text, self._header = text, header
        self._are_names = self._are_counted = self._may_be_split = True
        self._rows = self._start = 0

    def add(self, lines: list[str], rows: list[list[str]]) -> None:
        if not self._header.has_row_names:
            return
        if not self._rows:
            self._start = int(rows[0][0] != "0")
        start = self._start + self._rows
        self._rows += len(rows)
        self._are_counted &= [row[0] for row in rows] == list(map(str, range(start, start + len(rows))))
        self._may_be_split = self._may_be_split and all(split_number(row, self._header)[1] for row in rows)
        line, row, places = lines[0].lstrip(), rows[0], self._header.places.values()
        is_quoted = line.startswith('"') and any(f'"{row[k]}"' not in line for k in places)
        fits_unshifted = all(is_numeral(row[k - 1]) for k in places)
        self._are_names &= not fits_unshifted or (is_quoted and is_numeral(row[0]))

    def resolve(self) -> None:
        # Under a heading such as "id", a count would be that column's own.
        is_count = self._are_counted and self._rows > 1 and 1 in self._header.places.values()
        if self._header.has_row_names and not (self._are_names or (is_count and not self._may_be_split)):
            self.refuse()

    def refuse(self) -> None:
        """Raises the error for a first row that has one value too many."""
        number, line = first_row(self._text, self._header.line)
        row = self._text.cells(line, self._header.separator)
        pair = split_number(row, self._header)[1]
        raise self._text.error(number, misfit_sentence(filled(row), len(self._header.headings) - 1, pair))


def misfit_sentence(count: int, width: int, pair: str) -> str:
    sentence = f"its {count} values do not fit the {width} columns"
    if count < width:
        return f"{sentence}; complete the row, or begin the line with # if it is a comment"
    cut = f"if '{pair}' is one number, put it in double quotes, and otherwise " if pair else ""
    return f"{sentence}; {cut}give every column a heading"


def first_summary(columns: list[Floats], is_named: Bools) -> int | None:
    """The first row that is called a sum or a mean, and in each column is that of the rows above it."""
    rows = np.flatnonzero(is_named)
    counts = np.cumsum(~is_named)[rows]
    agrees = counts > 0
    for values in columns:
        sums, own = np.cumsum(np.where(is_named, 0, values))[rows], values[rows]
        rounding = np.where(own % 1, 0.051, 0.5)
        agrees &= (abs(own - sums) <= rounding) | (abs(own - sums / np.maximum(counts, 1)) <= rounding)
    return int(rows[agrees][0]) if agrees.any() else None
