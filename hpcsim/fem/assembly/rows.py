"""A sparse matrix under assembly: the owned rows, with columns for local unknowns and room to grow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.spaces import Part, Space
from hpcsim.support.arrays import Floats, Ints


class Rows(NamedTuple):
    """The rows of a matrix under assembly. Row i has its entries from `starts[i]` up to `ends[i]`."""

    starts: Ints
    ends: Ints
    columns: Ints
    values: Floats
    is_fixed: bool = False  # all entries are there already, so nothing is saved by dropping small ones


def empty_rows(space: Space, parts: Sequence[Part], with_faces: bool = False) -> Rows:
    """Empty rows with room for all the entries that these cells can add."""
    room = np.zeros(space.owned, dtype=np.int64)
    widest = max((part.element.size for part in parts if len(part.cells)), default=0)
    for part in parts:
        touching = np.bincount(part.dofs.ravel(), minlength=space.owned)[: space.owned]
        beyond = with_faces * len(part.cells.kind.faces) * widest
        room += touching * (part.element.size - 1 + beyond) + (touching > 0)
    starts = np.cumsum(room) - room
    return Rows(starts, starts.copy(), np.empty(room.sum(), dtype=np.int32), np.empty(room.sum()))


def finished(space: Space, rows: Rows) -> csr_array:
    """The assembled matrix, without the spare room."""
    values, columns, pointers = kernels.packed(rows)
    if pointers[-1] < 2**31:
        pointers = pointers.astype(np.int32)
    matrix = csr_array((values, columns, pointers), shape=(space.owned, len(space.rows)))
    matrix.sort_indices()
    return matrix
