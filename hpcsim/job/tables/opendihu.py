"""OpenDiHu's two tables: the matrix of firing times, and the list of each fibre's motor unit."""

import itertools
import re
from pathlib import Path

import numpy as np

from hpcsim.job.tables.headers import first_row
from hpcsim.job.tables.text import COMMENT, TableText
from hpcsim.support.arrays import Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import DISCHARGES, TABLE_MEGABYTES, TABLE_ROWS
from hpcsim.support.text import read_text

_SPACES = str.maketrans(',;\t|"\v\f', " " * 7)
# numpy.savetxt and MATLAB's save write 1 as 1.0000000e+00.
_ZEROS = re.compile(r"(?:\.0*+(?:[eE][-+]?0++)?|[eE][-+]?0++)(?![^ \n])")
_WHOLE = re.compile(r"\d{1,30}(?:\.\d{0,30})?(?:[eE][-+]?\d{1,2})?", re.ASCII)


def _has_decimal_commas(row: str) -> bool:
    return bool(
        re.search(r"\d,\d", row) and re.search(r"\d[;\t ]+\d", row) and not re.search(r",0*[1-9]", row)
    )


def _digits(block: str, has_decimal_commas: bool) -> str:
    """The block with spaces between the values, and with 0 and 1 as single digits."""
    block = (block.replace(",", ".") if has_decimal_commas else block).translate(_SPACES)
    return _ZEROS.sub("", block) if any(mark in block for mark in ".eE") else block


def matrix_width(text: TableText) -> int:
    """The number of values in the first row if each is 0 or 1, and otherwise 0."""
    row = first_row(text, 0)[1]
    words = _digits(row, _has_decimal_commas(row)).split()
    return len(words) if set(words) <= {"0", "1"} else 0


def read_matrix(text: TableText, width: int) -> tuple[Ints, Ints, int]:
    """The row and the column of each 1, both from 0, and the number of rows."""
    TABLE_ROWS.enforce(text.line_count, text.path)
    has_commas = _has_decimal_commas(first_row(text, 0)[1])
    ones, rows, count = [], 0, 0
    for numbers, lines in text.blocks():
        block = "\n".join(lines)
        if "#" in block or "%" in block:
            kept = [not COMMENT.match(line) for line in lines]
            numbers, block = numbers[kept], "\n".join(itertools.compress(lines, kept))
        if not block:
            continue
        codes = np.frombuffer(f"{_digits(block, has_commas)}\n".encode(), np.uint8)
        ends, places = np.flatnonzero(codes == ord("\n")), np.flatnonzero(codes > ord(" "))
        marks = codes[places]
        is_wrong = np.diff(np.searchsorted(places, ends), prepend=0) != width
        strays = places[((marks != ord("0")) & (marks != ord("1"))) | (codes[places + 1] > ord(" "))]
        is_wrong[np.searchsorted(ends, strays)] = True
        if is_wrong.any():
            raise text.error(
                numbers[np.argmax(is_wrong)],
                f"a matrix has {width} values in each row, each 0 or 1; a list needs the header unit,time_ms",
            )
        ones.append(rows * width + np.flatnonzero(marks == ord("1")))
        rows, count = rows + len(ends), count + len(ones[-1])
        DISCHARGES.enforce(count, f"{text.path}, up to line {numbers[-1]}")
    return *np.divmod(np.concatenate(ones), width), rows


def read_distribution(path: Path) -> list[int]:
    """Each fibre's motor unit, from 1, however the numbers are spread over the lines."""
    text = re.sub(r"[#%](?!N/A|[A-Z/0]+[!?]).*", "", read_text(path, TABLE_MEGABYTES)).translate(_SPACES)
    words = text.split(None, TABLE_ROWS.most)
    if len(words) > TABLE_ROWS.most:
        raise InputError(f"{path}: its numbers exceed the limit of {TABLE_ROWS.most:,} {TABLE_ROWS.counted}")
    units = {}
    for word in dict.fromkeys(words or ["nothing"]):
        number = float(word) if _WHOLE.fullmatch(word) else 0.0
        if not 1 <= number < 1e9 or number % 1:
            place = f" {text} ".replace("\n", " ").find(f" {word} ")
            line = text.count("\n", 0, max(place, 0)) + 1
            raise InputError(f"{path}, line {line}: it has to hold unit numbers from 1, not '{word[:20]}'")
        units[word] = int(number)
    return list(map(units.__getitem__, words))
