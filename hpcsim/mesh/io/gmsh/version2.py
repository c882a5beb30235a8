"""Nodes and elements in Gmsh's format 2, which lists an element once for each of its physical groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.mesh.io.gmsh.sections import Elements, Section, element_type
from hpcsim.support.arrays import Floats, Ints

# How many parametric coordinates a node has, by the dimension of its entity.
_PARAMETERS = {0: 0, 1: 1, 2: 2, 3: 0}


def _alike(section: Section, numbers: Any, width: int, columns: slice, most: int) -> Any:
    """The rows of this width at the start of `numbers` that agree with the first in these columns."""
    most, count = min(most, len(numbers) // width), 0
    if most < 1:
        raise section.fault()
    rows = numbers[: most * width].reshape(most, width)
    while count < most:  # in growing windows, so that many short runs take linear time
        differs = (rows[count : 2 * count + 16, columns] != rows[0, columns]).any(axis=1)
        if differs.any():
            return rows[: count + int(differs.argmax())]
        count += len(differs)
    return rows


def read_nodes(section: Section) -> tuple[Ints, Floats]:
    count = section.count_line()
    if section.name == "Nodes":
        numbers, points = section.numbered_rows(count, 3)
        section.finish()
        return numbers, points
    # A row is a number, three coordinates, the entity's dimension and tag, and the parameters.
    left, each = section.rest("<i4"), 2 if section.is_binary else 1
    at, parts = 1 + 3 * each, [np.empty((0, 1 + 3 * each), left.dtype)]
    while count:
        if len(left) <= at or left[at] not in _PARAMETERS:
            raise section.fault()
        rows = _alike(section, left, at + 2 + each * _PARAMETERS[left[at]], slice(at, at + 1), count)
        parts.append(rows[:, :at])
        left, count = left[rows.size :], count - len(rows)
    table = np.vstack(parts)
    return section.whole(table[:, 0]), table[:, 1:].copy().view("<f8")


def read_elements(section: Section) -> Iterator[Elements]:
    count = section.count_line()
    left = section.rest("<i4") if section.is_binary else section.whole(section.rest("<i4"))
    while count:
        if len(left) < 3:
            raise section.fault()
        head = left[:3].tolist()
        code, together, tags = head if section.is_binary else (head[1], 1, head[2])
        name, size = element_type(section.path, code)
        if tags < 0 or not 0 <= together <= count:
            raise section.fault()
        if section.is_binary:  # a header stands before each element, or before several
            run = _alike(section, left, 3 + together * (1 + tags + size), slice(3), count // max(together, 1))
            rows = run[:, 3:].reshape(-1, 1 + tags + size).astype(np.int64)
        else:
            run = _alike(section, left, 3 + tags + size, slice(1, 3), count)
            rows = np.delete(run, [1, 2], axis=1)
        left, count = left[run.size :], count - len(rows)
        groups, entities = (rows[:, 1 + k] if k < tags else np.zeros(len(rows), int) for k in range(2))
        yield Elements(name, rows[:, 0], rows[:, 1 + tags :], entities, np.abs(groups))
    if len(left):
        raise section.fault("is longer than it says")
