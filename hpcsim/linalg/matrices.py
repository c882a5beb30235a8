"""Distributed matrices. Outside PETSc, a matrix is a rank's rows in CSR form with global columns."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import bsr_array, csr_array

from hpcsim.parallel.collective import Comm, allreduce, allreduce_max, offsets
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.errors import InputError

# Blocks need no index for each entry, and are smoothed whole. That pays from this share of non-zeros.
_FILLED = 0.5
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


def refuse_beyond_indices(count: int, counted: str) -> None:
    """Refuses more of something, such as "unknowns", than PETSc's integers can number."""
    if count > LARGEST_INDEX:
        raise InputError(
            f"{count:,} {counted} exceed the {LARGEST_INDEX:,} that this PETSc can number; "
            "it has to be built with --with-64-bit-indices"
        )


def _refuse_large(comm: Comm, matrix: csr_array) -> None:
    """Refuses a matrix whose indices would overflow. Collective."""
    refuse_beyond_indices(matrix.shape[1], "unknowns")
    refuse_beyond_indices(int(allreduce_max(comm, matrix.nnz)), "entries of a matrix on one rank")


def renumbered(matrix: csr_array, columns: Ints, width: int) -> csr_array:
    """The same rows, with column j moved to `columns[j]`."""
    refuse_beyond_indices(width, "unknowns")
    indices = columns[matrix.indices].astype(PETSc.IntType)
    moved = csr_array((matrix.data.copy(), indices, matrix.indptr), shape=(matrix.shape[0], width))
    moved.sort_indices()
    return moved


def with_global_columns(comm: Comm, matrix: csr_array) -> csr_array:
    """This rank's rows of the block diagonal matrix that has each rank's `matrix` as a block. Collective."""
    starts = offsets(comm, matrix.shape[1])
    shape = matrix.shape[0], int(starts[-1])
    return csr_array((matrix.data, matrix.indices + starts[comm.rank], matrix.indptr), shape=shape)


def one_per_row(values: Floats, columns: Ints, width: int) -> csr_array:
    """Row i holds values[i] in column columns[i]. Zeros are stored too."""
    pointers = np.arange(len(values) + 1, dtype=columns.dtype)
    return csr_array((values, columns, pointers), shape=(len(values), width))


def to_petsc(comm: Comm, matrix: csr_array, owned_columns: int | None = None) -> PETSc.Mat:
    """Builds a PETSc matrix from each rank's rows, with exact preallocation. Collective."""
    rows, width = matrix.shape
    matrix.sum_duplicates()
    _refuse_large(comm, matrix)
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    size = ((rows, None), (rows if owned_columns is None else owned_columns, width))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def dense_blocks(comm: Comm, matrix: csr_array, sizes: Sequence[int]) -> bsr_array | None:
    """The matrix in blocks of the first size that leaves them more than half full, or None. Collective."""
    for size in sizes:
        blocks = matrix.tobsr((size, size))
        filled, stored = allreduce(comm, [matrix.nnz, blocks.data.size])
        if filled > _FILLED * stored:
            blocks.sort_indices()
            return blocks
    return None


def in_blocks(comm: Comm, matrix: csr_array, sizes: Sequence[int]) -> PETSc.Mat:
    """A square PETSc matrix, stored in dense blocks (BAIJ) if it has them. Collective."""
    if (blocks := dense_blocks(comm, matrix, sizes)) is None:
        return to_petsc(comm, matrix)
    _refuse_large(comm, matrix)
    csr = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType), blocks.data.ravel()
    return PETSc.Mat().createBAIJ(((matrix.shape[0], None),) * 2, blocks.blocksize[0], csr=csr, comm=comm)


def rows_of_petsc(matrix: PETSc.Mat) -> csr_array:
    """A copy of this rank's rows, with global columns."""
    pointers, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1]))


def own_block(matrix: PETSc.Mat) -> csr_array:
    """A copy of this rank's rows in its own columns."""
    pointers, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    return csr_array((values, columns, pointers), shape=(len(pointers) - 1,) * 2)


def hold_at_zero(matrix: PETSc.Mat, fixed: Bools, diagonal: float) -> None:
    """Replaces the fixed rows and columns by `diagonal` times those of the identity. Collective."""
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diagonal)


def set_null_space(matrix: PETSc.Mat, owned: Floats) -> None:
    """Tells PETSc the vector that spans a matrix's null space, given by its owned entries. Collective."""
    vector = matrix.createVecRight()
    vector.array_w[:] = owned
    vector.normalize()
    matrix.setNullSpace(PETSc.NullSpace().create(vectors=[vector], comm=matrix.comm))
