"""A rank's rows of a DG matrix as dense blocks, and their incomplete factorisation."""

from typing import Any

import numpy as np
from scipy.sparse import bsr_array

from hpcsim.linalg import block_kernels
from hpcsim.linalg.matrices import own_block
from hpcsim.linalg.vector_kernels import WIDTH
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.petsc import PETSc

# For smaller blocks PETSc's unrolled kernels are as fast.
LEAST_SIZE = 8


class BlockRows:
    """Block k lies in the row `rows[k]`. The blocks of a row are neighbours; rows are taken in this order."""

    def __init__(self, rows: Ints, columns: Ints, blocks: Floats) -> None:
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        self._pattern = [
            array.astype(np.int32) for array in (rows[firsts], np.append(firsts, len(rows)), columns)
        ]
        self._values, self._size = np.zeros(blocks.size + WIDTH), blocks.shape[1]
        self._values[:-WIDTH].reshape(blocks.shape)[:] = blocks.transpose(0, 2, 1)
        self.nbytes = self._values.nbytes + sum(array.nbytes for array in self._pattern)

    def multiply(self, x: Floats, y: Floats, adds: bool = False) -> None:
        """Leaves alone the rows that have no blocks."""
        block_kernels.multiply(*self._pattern, self._values, self._size, x, y, adds)


def rows_of(matrix: bsr_array) -> Ints:
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


class BlockFactors:
    """A preconditioner for PETSc: A ~ (E + L) E^-1 (E + U) on each rank, where L and U are A's own triangles.

    E_i = A_ii - sum over j < i of A_ij E_j^-1 A_ji. Unless three cells all touch each other, this is ILU(0).
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._sweeps: list[BlockRows] = []

    def setUp(self, _owner: Any) -> None:
        if self._sweeps:
            return
        size = self._matrix.getBlockSize()
        own = own_block(self._matrix).tobsr((size, size))
        own.sort_indices()
        rows, columns, blocks = rows_of(own), own.indices, own.data
        inverses = _inverse_pivots(own)
        lower, upper = np.flatnonzero(columns < rows), np.flatnonzero(columns >= rows)[::-1]
        forwards = BlockRows(rows[lower], columns[lower], -blocks[lower] @ inverses[columns[lower]])
        blocks[columns == rows] = -np.eye(size)
        backwards = BlockRows(rows[upper], columns[upper], -inverses[rows[upper]] @ blocks[upper])
        self._sweeps = [forwards, backwards]
        self.apply(None, *self._matrix.createVecs())  # compiles

    @property
    def nbytes(self) -> int:
        return sum(sweep.nbytes for sweep in self._sweeps)

    def apply(self, _owner: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        result, (forwards, backwards) = y.array_w, self._sweeps
        result[:] = x.array_r
        forwards.multiply(result, result, adds=True)
        backwards.multiply(result, result)


def _inverse_pivots(matrix: bsr_array) -> Floats:
    """E^-1. Rows that do not wait for each other are eliminated together."""
    rows, columns, blocks = rows_of(matrix), matrix.indices.astype(np.int64), matrix.data
    pivots, depths = blocks[rows == columns], block_kernels.depths(matrix.indptr, columns)
    places, mirrored = rows * len(pivots) + columns, columns * len(pivots) + rows
    mirrors = np.searchsorted(places, mirrored)  # the last diagonal block keeps this within bounds
    lower = np.flatnonzero((columns < rows) & (places[mirrors] == mirrored))

    def by_depth(items: Ints, own: Ints) -> list[Ints]:
        counts = np.bincount(own, minlength=depths.max(initial=0) + 1)
        return np.split(items[np.argsort(own, kind="stable")], np.cumsum(counts)[:-1])

    for level, k in zip(
        by_depth(np.arange(len(pivots)), depths), by_depth(lower, depths[rows[lower]]), strict=True
    ):
        np.subtract.at(pivots, rows[k], blocks[k] @ pivots[columns[k]] @ blocks[mirrors[k]])
        pivots[level] = np.linalg.inv(pivots[level])
    return pivots
