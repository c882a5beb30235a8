"""Text files with a count and then rows of numbers, as openCARP, TetGen and Chaste write them."""

import itertools
from pathlib import Path

import numpy as np

from hpcsim.support.arrays import Floats, Ints, in_3d
from hpcsim.support.errors import InputError
from hpcsim.support.text import read_text


def _lines(path: Path) -> list[str]:
    lines = [line.partition("#")[0].strip() for line in read_text(path, None).split("\n")]
    if not any(lines):
        raise InputError(f"{path} is empty")
    return [line for line in lines if line]


def numbers_in(path: Path, lines: list[str], least: int) -> Floats:
    try:
        table = np.loadtxt(lines, ndmin=2) if lines else np.empty((0, least))
    except ValueError as error:
        raise InputError(f"{path}: {str(error).partition('; use')[0]}") from None
    if table.shape[1] < least or not np.isfinite(table).all():
        raise InputError(f"{path}: each row needs {least} finite numbers")
    return table


def whole_numbers(path: Path, numbers: Floats) -> Ints:
    if (numbers != numbers.round()).any() or (np.abs(numbers) > 2**31 - 1).any():
        raise InputError(f"{path}: a number of a point or a tag is not whole, or too large")
    return numbers.astype(np.int64)


def counted_lines(path: Path) -> tuple[list[int], list[str]]:
    """A file's header and its rows, which the header's first number must count.

    That number allocates nothing.
    """
    head, *rows = _lines(path)
    words = list(itertools.takewhile(str.isdecimal, head.split()))
    if not words or len(words[0]) > 18 or int(words[0]) != len(rows):
        raise InputError(
            f"{path}: its header, '{head[:60]}', does not count the {len(rows):,} rows that follow"
        )
    return [int(word[:18]) for word in words], rows


def direction_rows(path: Path, count: int, least: int) -> Floats:
    """A row of at least so many numbers for each of `count` cells, after a header or none."""
    lines = _lines(path)
    words = len(lines[0].split())
    table = numbers_in(path, lines[words == 1 or (words == 2 and len(lines) != count) :], least)
    if len(table) != count:
        raise InputError(f"{path} has {len(table):,} rows, but there are {count:,} cells")
    return table


def as_directions(table: Floats, dimension: int) -> dict[str, Floats]:
    """The fibres and perhaps the sheets, from rows of vectors with so many components."""
    names = ("fibres", "sheets")[: table.shape[1] // dimension]
    return {name: in_3d(table[:, k * dimension : (k + 1) * dimension]) for k, name in enumerate(names)}
