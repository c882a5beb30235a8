"""Products of distributed matrices with numpy arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bsr_array, csr_array

from hpcsim.linalg.matrices import dense_blocks, in_blocks
from hpcsim.linalg.native.block_rows import LEAST_SIZE, BlockRows, rows_of
from hpcsim.linalg.native.diagonal_kernels import find_runs, multiply
from hpcsim.linalg.native.vector_kernels import WIDTH
from hpcsim.parallel.collective import Comm, allreduce, offsets
from hpcsim.parallel.halo import Halo, local_numbers
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats, Ints

# Runs beat PETSc's rows while this share of what they store is no padding.
_FILLED = 0.55


class PetscMatrix:
    """A product that PETSc carries out. Calling it is collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, x: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(self._y.getLocalSize()) if out is None else out
        self._x.array_w[:] = x
        self._y.placeArray(out)
        self.matrix.mult(self._x, self._y)
        self._y.resetArray()
        return out

    def transposed(self, y: Floats) -> Floats:
        """Returns A^T y. Collective."""
        self._y.array_w[:] = y
        self.matrix.multTranspose(self._y, self._x)
        return np.array(self._x.array_r)


class GhostedVector:
    """A rank's entries of a vector, and behind them those of other ranks that its rows need.

    Each of the `owned` and the `columns` stands for `size` entries. There are `margin` zeros at each end.
    """

    def __init__(self, comm: Comm, owned: int, columns: Ints, size: int = 1, margin: int = 0) -> None:
        self.columns, ghosts = local_numbers(offsets(comm, owned)[comm.rank], owned, columns)
        self.width = owned + len(ghosts)
        self._padded = np.zeros(size * self.width + 2 * margin)
        self._own, self._ghosts = np.split(
            self._padded[margin:][: size * self.width].reshape(-1, size), [owned]
        )
        self._halo = Halo(comm, owned, ghosts)

    def take_columns(self) -> Ints:
        """Hands over the columns in the local numbering, and forgets them, since they take much memory."""
        columns, self.columns = self.columns, np.empty(0, np.int64)
        return columns

    def __call__(self, x: Floats) -> Floats:
        self._own[:] = x.reshape(self._own.shape)
        self._halo.update(self._own, self._ghosts)
        return self._padded


class DiagonalStorageMatrix:
    """A square matrix stored as pieces of its diagonals. Building it and calling it for A x are collective.

    It suits a matrix whose neighbouring rows have neighbouring columns, as on a mesh of lines. It can be used
    only if `pays` is true. In `single` precision it is read twice as fast. The rows then keep their sums,
    by a further diagonal in double precision, so that a stiffness still conserves current.
    """

    def __init__(self, comm: Comm, matrix: csr_array, single: bool = False) -> None:
        self._local = local = GhostedVector(comm, matrix.shape[0], matrix.indices, margin=WIDTH)
        given = matrix.indptr.astype(np.int64), local.take_columns(), matrix.data, local.width
        self._firsts = find_runs(*given, np.empty(0), np.empty(0, np.int32))
        entries, stored = allreduce(comm, [matrix.nnz, WIDTH * self._firsts[-1]])
        self.pays = entries > _FILLED * stored
        if not self.pays:
            return
        self._values: NDArray[Any] = np.zeros(WIDTH * self._firsts[-1], np.float32 if single else np.float64)
        self._starts, self._rest = np.zeros(self._firsts[-1], np.int32), np.empty(0)
        find_runs(*given, self._values, self._starts)
        sums = self(np.ones(matrix.shape[0]))  # also compiles
        if single:
            self._rest = matrix.sum(axis=1) - sums
        self.nbytes = self._values.nbytes + self._starts.nbytes + self._rest.nbytes

    def __call__(self, x: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(len(x)) if out is None else out
        multiply(self._firsts, self._starts, self._values, self._rest, self._local(x), out)
        return out


class BlockSparseMatrix:
    """A square matrix of large dense blocks, as in DG. Building it and calling it for A x are collective."""

    def __init__(self, comm: Comm, matrix: bsr_array) -> None:
        self._local = GhostedVector(comm, len(matrix.indptr) - 1, matrix.indices, matrix.blocksize[0])
        self._rows = BlockRows(rows_of(matrix), self._local.take_columns(), matrix.data)
        self.nbytes = self._rows.nbytes
        self(np.zeros(matrix.shape[0]))  # compiles

    def __call__(self, x: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(len(x)) if out is None else out
        out[:] = 0.0
        self._rows.multiply(self._local(x), out)
        return out


def product_of(
    comm: Comm,
    matrix: csr_array,
    block_sizes: Sequence[int] = (),
    built: PETSc.Mat | None = None,
    single: bool = False,
) -> PetscMatrix | DiagonalStorageMatrix | BlockSparseMatrix:
    """The fastest product with a square matrix. `built` is its PETSc form, if that exists anyway.

    `single` allows entries in single precision. Collective.
    """
    if not block_sizes and (runs := DiagonalStorageMatrix(comm, matrix, single)).pays:
        return runs
    blocks = dense_blocks(comm, matrix, [size for size in block_sizes if size >= LEAST_SIZE])
    if blocks is not None:
        return BlockSparseMatrix(comm, blocks)
    return PetscMatrix(in_blocks(comm, matrix, block_sizes) if built is None else built)
