"""The incomplete factorisation of a DG matrix, in the blocks of its cells."""

from typing import Any

import numpy as np
from scipy.sparse import bsr_array

from hpcsim.linalg.matrices import own_block
from hpcsim.linalg.native import block_kernels
from hpcsim.linalg.native.block_rows import BlockRows, rows_of
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats, Ints


class BlockIlu:
    """A preconditioner for PETSc: A ~ (E + L) E^-1 (E + U) on each rank, where L and U are A's own triangles.

    E_i = A_ii - sum over j < i of A_ij E_j^-1 A_ji. Unless three cells all touch each other, this is ILU(0).
    """

    def __init__(self, matrix: PETSc.Mat, dtype: type = np.float64) -> None:
        """The factors are stored as `dtype`."""
        self._matrix, self._dtype = matrix, dtype
        self._sweeps: list[BlockRows] = []

    def setUp(self, _owner: Any) -> None:
        """Factorises the matrix, once. PETSc calls it."""
        if self._sweeps:
            return
        size = self._matrix.getBlockSize()
        own = own_block(self._matrix).tobsr((size, size))
        own.sort_indices()
        rows, columns, blocks = rows_of(own), own.indices, own.data
        inverses = _inverse_pivots(own)
        lower, upper = np.flatnonzero(columns < rows), np.flatnonzero(columns >= rows)[::-1]
        forwards = BlockRows(
            rows[lower], columns[lower], -blocks[lower] @ inverses[columns[lower]], self._dtype
        )
        blocks[columns == rows] = -np.eye(size)
        backwards = BlockRows(
            rows[upper], columns[upper], -inverses[rows[upper]] @ blocks[upper], self._dtype
        )
        self._sweeps = [forwards, backwards]
        self.apply(None, *self._matrix.createVecs())  # compiles

    @property
    def nbytes(self) -> int:
        """The bytes that the factors take on this rank."""
        return sum(sweep.nbytes for sweep in self._sweeps)

    def apply(self, _owner: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Applies the preconditioner to x by a forward and a backward sweep. PETSc calls it."""
        result, (forwards, backwards) = y.array_w, self._sweeps
        result[:] = x.array_r
        forwards.multiply(result, result, adds=True)
        backwards.multiply(result, result)


def _inverse_pivots(matrix: bsr_array) -> Floats:
    """The blocks of E^-1. Rows that do not wait for each other are eliminated together."""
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
