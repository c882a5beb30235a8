"""A table's file as numbered lines and cells, a block at a time, so that a long one needs little memory."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsim.support.arrays import Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import TABLE_COLUMNS, TABLE_LINE_LENGTH, TABLE_MEGABYTES, TABLE_ROWS
from hpcsim.support.text import read_text

SEPARATORS = ";\t|, "
HEAD = 200  # lines, among which the header is sought
# A row that begins with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
COMMENT = re.compile(
    r'\s*+(?:%(?![;\t|,])|"#[^"]*+"[;\t|,]*$'
    r"|#(?!(?:[A-Z/0]{2,12}[!?]?|#+)[;\t|,]|N/A|(?:DIV/0|VALUE|REF|NUM)!|NAME\?))"
)
_BLOCK = 1 << 16  # characters
# Nothing but separators, Markdown's rules and fences, or Excel's note of the separator.
_EMPTY = r'(?:[;\t|, "]|:?[-=]{3,}+[:+]?)*+|"?(?i:sep)=.*|```\w*'
_EMPTY_LINE, _SOME_EMPTY_LINE = re.compile(_EMPTY), re.compile(rf"\n(?:{_EMPTY})\n")
_WRAPPED_CELL = re.compile(r'"(?<![^;\t|,\n]")(?:[^"\n]|""){0,2000}+\n(?:[^"]|""){0,2000}+"(?![^;\t|,\n])')
_LIKE_A_ROW = re.compile(r"\n[^\n]*?\d[;\t|,] ?[-+]?\d")
_GROUPING_SPACE = re.compile(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")


class TableText:
    """The lines of a table that are not empty, with their numbers in the file."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, read_text(path, TABLE_MEGABYTES)
        self.line_count = text.count("\n") + (not text.endswith("\n"))
        if self.line_count > TABLE_ROWS.most + HEAD:  # a header does not count, but has yet to be found
            TABLE_ROWS.enforce(self.line_count, path)
        self._refuse_long_lines(text)
        self._text = _WRAPPED_CELL.sub(_unwrapped, text) if '"' in text else text

    def _refuse_long_lines(self, text: str) -> None:
        start, most = 0, TABLE_LINE_LENGTH.most
        while len(text) - start > most:
            if (end := text.rfind("\n", start, start + most + 1)) < 0:
                end, line = text.find("\n", start), text.count("\n", 0, start) + 1
                TABLE_LINE_LENGTH.enforce(
                    (len(text) if end < 0 else end) - start, f"{self.path}, line {line}"
                )
            start = end + 1

    def error(self, line: int, sentence: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {sentence}")

    def blocks(self, after: int = 0) -> Iterator[tuple[Ints, list[str]]]:
        """Yields the lines below line `after` in blocks, each with the lines' numbers."""
        start, first = 0, 1
        while start < len(self._text):
            end = self._text.find("\n", start + _BLOCK)
            end = len(self._text) if end < 0 else end
            block, start = _normalised(self._text[start:end]), end + 1
            lines = block.split("\n")
            spans = np.ones(len(lines), dtype=np.int64)
            if "\0" in block:
                spans += [line.count("\0") for line in lines]
                lines = block.replace("\0", " ").split("\n")
            numbers, first = first + np.cumsum(spans) - spans, first + int(spans.sum())
            kept = numbers > after
            if _SOME_EMPTY_LINE.search(f"\n{block}\n"):
                kept &= [not _EMPTY_LINE.fullmatch(line) for line in lines]
            if not kept.all():
                numbers, lines = numbers[kept], list(itertools.compress(lines, kept.tolist()))
            if lines:
                self._refuse_wide(numbers, lines)
                yield numbers, lines

    def lines(self, after: int = 0) -> Iterator[tuple[int, str]]:
        """Yields the number and the text of each line below line `after`."""
        for numbers, lines in self.blocks(after):
            yield from zip(numbers.tolist(), lines, strict=True)

    def _refuse_wide(self, numbers: Ints, lines: list[str]) -> None:
        if max(map(len, lines)) < TABLE_COLUMNS.most:
            return
        for number, line in zip(numbers, lines, strict=True):
            words = len(line.split(None, TABLE_COLUMNS.most))
            words = words if words <= TABLE_COLUMNS.most else max(words, line.count(" ") + 1)
            cells = max(line.rstrip(SEPARATORS).count(mark) for mark in SEPARATORS.strip()) + 1
            TABLE_COLUMNS.enforce(max(words, cells), f"{self.path}, line {number}")

    def split(self, lines: list[str], separator: str) -> list[list[str]]:
        """Each line's cells. Where spaces separate them, any run of spaces and tabs does."""
        if separator == " ":
            lines = "\n".join(lines).replace("\t", " ").split("\n") if lines else []
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            rows = []
        if len(rows) == len(lines):
            return rows
        try:  # a stray quote must not swallow the next line
            return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
        except csv.Error as error:
            raise InputError(f"{self.path} is no table: {error}") from None

    def cells(self, line: str, separator: str) -> list[str]:
        """The cells of one line, without the spaces around them."""
        return [cell.strip() for cell in self.split([line], separator)[0]]


def filled(cells: list[str]) -> int:
    """How many cells there are up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _unwrapped(cell: re.Match[str]) -> str:
    """Marks a quoted cell's line breaks with NUL, which no text holds, unless rows lie between the quotes."""
    return cell[0] if _LIKE_A_ROW.search(cell[0]) else cell[0].replace("\n", "\0")


def _normalised(block: str) -> str:
    if block.isascii():
        return block
    if re.search("[;\t|, ]", block):  # so the other spaces do not separate columns
        block = _GROUPING_SPACE.sub("'", block)
    block = unicodedata.normalize("NFKC", _INVISIBLE.sub("", block))
    return block.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
