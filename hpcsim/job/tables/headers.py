"""Where a table's header is, what separates its cells, and which column holds what in which unit."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from hpcsim.job.tables.text import COMMENT, HEAD, SEPARATORS, TableText, filled

_UNIT = (
    r"[ _/.]+(?:in[ _.])?([^\W\d_]{1,12})\.?|[ _]*[(\[]\s*(?:in )?([^)\]]{0,20}?)\s*[)\]]"
    r"|(?:[ _/]+in)?[ _/]*(%[^,;]{0,12})|, ?([^\W\d_]{1,12})"
)
_UNNAMED = re.compile(r"(?:v|var|column ?)\d", re.IGNORECASE)  # as R, MATLAB and Excel head columns
_SEARCHED = 1_000_000  # characters above the header
_CANDIDATES = 20  # lines that could be the header
_NUMBERS = re.compile(r"""\d["']? *+[;\t|,]?[ "']*+(?<=[;\t|, "'])[-+.]?\d""")


@dataclass(frozen=True)
class Column:
    """A column that a table should have."""

    name: str
    heading: str  # a pattern, which a unit may follow
    scale: Callable[[str], float] | None = None  # from a unit to hpcsim's; raises ValueError
    unit: str | None = None  # as the job gives it
    unit_key: str | None = None  # the job's key for that; without one, the column needs no unit
    example: str = ""  # of a heading with a unit
    coarse: float = 0.0  # from this scale on, values in the thousands are not to be expected
    prefix: str | None = None  # a pattern that may stand before a value
    required: bool = True

    def unit_in(self, heading: str) -> str | None:
        """The unit that a heading gives, which may be empty, or None if it heads another column."""
        match = re.fullmatch(f"(?:{self.heading})(?:{_UNIT})?", heading[:80], re.IGNORECASE)
        return match and next(filter(None, match.groups()), "")

    def takes(self, unit: str) -> bool:
        try:
            return not unit or (self.scale is not None and self.scale(unit) > 0)
        except ValueError:
            return False


@dataclass
class Header:
    """The layout of a table. One without a header has just the wanted columns, in their order."""

    separator: str
    headings: list[str]  # all empty if the table has no header
    places: dict[str, int]
    line: int = 0  # the last one above the rows
    text: str | None = None
    units: dict[str, list[tuple[int, str]]] = field(default_factory=dict)  # each with its line
    has_row_names: bool = False  # the first column has no heading, as R writes it


def find_header(text: TableText, columns: Sequence[Column]) -> Header:
    """The best header among the first lines, since a title or a comment may name the columns too."""
    found: list[tuple[tuple[int, ...], Header]] = []
    searched = 0
    for number, line in itertools.islice(text.lines(), HEAD):
        if searched > _SEARCHED:
            break
        searched += len(line)
        is_comment = bool(COMMENT.match(line))
        header = _as_header(text, number, line, columns)
        if header is not None:
            is_words = header.separator == " "
            found.append(((not is_words, -is_words * len(header.headings), not is_comment, number), header))
        if len(found) > _CANDIDATES or (found and not (header or is_comment) and _NUMBERS.search(line)):
            break
    for _, header in sorted(found, key=lambda entry: entry[0], reverse=True):
        if _complete(text, header, columns):
            return header
    first = first_row(text, 0)[1].strip()
    spaced = re.search(r"\d +[-+.]?\d", first) or "," not in first
    separator = next((mark for mark in ";\t|" if mark in first), " " if spaced else ",")
    width = filled(text.cells(first, separator)) if first else 0
    width = min(max(width, sum(column.required for column in columns)), len(columns))
    return Header(separator, [""] * width, {column.name: k for k, column in enumerate(columns[:width])})


def first_row(text: TableText, after: int) -> tuple[int, str]:
    """The number and text of the first line below line `after` that is no comment. The text may be empty."""
    return next(((k, line) for k, line in text.lines(after) if not COMMENT.match(line)), (0, ""))


def _as_header(text: TableText, number: int, line: str, columns: Sequence[Column]) -> Header | None:
    needed = [column for column in columns if column.required]
    bare = line.lstrip(" ").lstrip("#%") if COMMENT.match(line) else line
    if _UNNAMED.search(bare) or all(re.search(c.heading, bare, re.IGNORECASE) for c in needed):
        for separator in (mark for mark in SEPARATORS if mark in bare):
            cells = text.cells(bare, separator)
            if separator == " ":
                cells = _with_brackets(cells[: filled(cells)])
            distinct = set(cells) - {""}
            is_unnamed = all(map(_UNNAMED.fullmatch, distinct)) and len(needed) <= len(distinct)
            if (is_unnamed and len(distinct) <= len(columns)) or all(
                any(column.unit_in(cell) is not None for cell in distinct) for column in needed
            ):
                return Header(separator, cells, {}, number, line)
    return None


def _with_brackets(words: list[str]) -> list[str]:
    """Joins a unit in brackets to the heading before it, in a header that is separated by spaces."""
    headings: list[str] = []
    for word in words:
        if headings and (word.startswith(("(", "[", "%")) or re.search(r"[(\[][^)\]]*$", headings[-1][-30:])):
            headings[-1] = f"{headings[-1][:80]} {word}"
        else:
            headings.append(word)
    return headings


def _with_phrases(words: list[str], columns: Sequence[Column]) -> list[str]:
    """Joins the words of headings such as "motor unit" and "time in ms"."""
    headings, start = [], 0
    while start < len(words):
        for count in (4, 3, 2, 1):
            phrase = " ".join(words[start : start + count])
            if count == 1 or any((u := c.unit_in(phrase)) is not None and c.takes(u) for c in columns):
                break
        headings.append(phrase)
        start += count
    return headings


def _complete(text: TableText, header: Header, columns: Sequence[Column]) -> bool:
    """Completes a header from the rows below it.

    Returns False for a sentence that only mentions the columns.
    """
    number, row = first_row(text, header.line)
    is_words = header.separator == " "
    if row:
        header.separator = _separator_of(text, row, header.separator)
        width = filled(text.cells(row, header.separator))
        if is_words and width < len(header.headings) < HEAD:
            header.headings = _with_phrases(header.headings, columns)
    _place(text, header, columns)
    if any(column.required and column.name not in header.places for column in columns):
        return False
    below = next(text.lines(header.line), (0, ""))
    if below[1].startswith("%") and len(below[1].split()) <= len(header.headings):  # a unit, or a comment
        _take_units(text, header, columns, *below)
    if row and _take_units(text, header, columns, number, row):
        number, row = first_row(text, header.line)
    if row:
        cells = text.cells(row, header.separator)
        if is_words and max(header.places.values()) >= len(cells) and COMMENT.match(header.text or ""):
            return False
        if filled(cells) == len(header.headings) + 1:
            header.headings, header.has_row_names = ["", *header.headings], True
            header.places = {name: place + 1 for name, place in header.places.items()}
    return True


def _separator_of(text: TableText, row: str, own: str) -> str:
    """The header's separator, unless the rows have another, as they may from numpy.savetxt."""
    if len(text.cells(row, own)) > 1 and not (own == " " and re.search(r"\d(, |;)", row)):
        return own
    return next((mark for mark in SEPARATORS if mark in row.strip()), own)


def _place(text: TableText, header: Header, columns: Sequence[Column]) -> None:
    if all(_UNNAMED.fullmatch(cell) for cell in header.headings if cell):
        places = [k for k, cell in enumerate(header.headings) if cell]
        header.places = {column.name: place for column, place in zip(columns, places, strict=False)}
        return
    for column in columns:
        units = {
            k: unit for k, cell in enumerate(header.headings) if (unit := column.unit_in(cell)) is not None
        }
        # Beside "x_mm", "x_error" is another column.
        units = {k: unit for k, unit in units.items() if column.takes(unit)} or units
        if len(units) > 1:
            both = " and ".join(f"'{header.headings[k]}'" for k in list(units)[:2])
            raise text.error(
                header.line, f"more than one column could be '{column.name}'; rename one of {both}"
            )
        for place, unit in units.items():
            header.places[column.name] = place
            header.units[column.name] = [(header.line, unit)] if unit else []


def _take_units(text: TableText, header: Header, columns: Sequence[Column], number: int, row: str) -> bool:
    """Takes the row below the header if it is one of units."""
    cells = text.cells(row, header.separator)
    own = {name: cells[k].strip("()[] ") for name, k in header.places.items() if k < len(cells)}
    if not all(re.fullmatch(r"[^\W\d][^\d]{0,15}|%.{0,12}|[-#]?|0-1", cell) for cell in own.values()):
        return False
    given = [c for c in columns if c.scale is not None and own.get(c.name, "") not in ("", "-", "#")]
    if not any(column.takes(own[column.name]) for column in given) and not (
        given and all(cell.lower() not in ("na", "nan") and len(cell) < 3 for cell in own.values())
    ):
        return False
    for column in given:
        header.units.setdefault(column.name, []).append((number, own[column.name]))
    header.line = number
    return True
