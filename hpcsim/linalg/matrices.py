"""Distributed matrices. Outside PETSc, a matrix is a rank's rows in CSR form with global columns."""

import numpy as np
from scipy.sparse import csr_array

from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.collective import Comm
from hpcsim.support.errors import InputError
from hpcsim.support.petsc import PETSc


def renumbered(matrix: csr_array, columns: Ints, width: int) -> csr_array:
    """The same rows, with column j moved to `columns[j]`."""
    if width > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{width:,} unknowns need a PETSc built with --with-64-bit-indices")
    indices = columns[matrix.indices].astype(PETSc.IntType)
    moved = csr_array((matrix.data.copy(), indices, matrix.indptr), shape=(matrix.shape[0], width))
    moved.sort_indices()
    return moved


def one_per_row(values: Floats, columns: Ints, width: int) -> csr_array:
    """Row i holds values[i] in column columns[i]. Zeros are stored too."""
    pointers = np.arange(len(values) + 1, dtype=columns.dtype)
    return csr_array((values, columns, pointers), shape=(len(values), width))


def to_petsc(comm: Comm, matrix: csr_array, owned_columns: int | None = None) -> PETSc.Mat:
    """Preallocated exactly, and filled with no messages."""
    rows, width = matrix.shape
    matrix.sum_duplicates()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    size = ((rows, None), (rows if owned_columns is None else owned_columns, width))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def hold_at_zero(matrix: PETSc.Mat, fixed: Bools, diagonal: float) -> None:
    """Replaces these rows and columns by a multiple of the identity's."""
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diagonal)


class Product:
    """A PETSc matrix applied to numpy arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, x: Floats) -> Floats:
        self._x.array_w[:] = x
        self.matrix.mult(self._x, self._y)
        return np.array(self._y.array_r)
