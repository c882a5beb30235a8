"""Products of distributed matrices with numpy arrays."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.matrices import in_blocks
from hpcsim.linalg.run_kernels import WIDTH, find_runs, multiply
from hpcsim.support.arrays import Floats
from hpcsim.support.collective import Comm, offsets, total
from hpcsim.support.petsc import PETSc

# Runs beat PETSc's rows while this share of what they store is no padding.
_FILLED = 0.55


class Product:
    """By PETSc."""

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
        self._y.array_w[:] = y
        self.matrix.multTranspose(self._y, self._x)
        return np.array(self._x.array_r)


class Runs:
    """For a square matrix whose neighbouring rows have neighbouring columns, as on a mesh of lines."""

    def __init__(self, comm: Comm, matrix: csr_array) -> None:
        rows, first = matrix.shape[0], int(offsets(comm, matrix.shape[0])[comm.rank])
        columns = (matrix.indices - first).astype(np.int64)
        is_ghost = (columns < 0) | (columns >= rows)
        ghosts, places = np.unique(matrix.indices[is_ghost], return_inverse=True)
        columns[is_ghost] = rows + places
        given = matrix.indptr.astype(np.int64), columns, matrix.data, rows + len(ghosts)
        self._firsts = find_runs(*given, np.empty(0), np.empty(0, np.int32))
        entries, stored = total(comm, [matrix.nnz, WIDTH * self._firsts[-1]])
        self.pays = entries > _FILLED * stored
        if not self.pays:
            return
        self._values, self._starts = np.zeros(WIDTH * self._firsts[-1]), np.zeros(self._firsts[-1], np.int32)
        find_runs(*given, self._values, self._starts)
        self._padded = np.zeros(rows + len(ghosts) + 2 * WIDTH)
        self._own, self._scatter = self._padded[WIDTH : WIDTH + rows], None
        if comm.size > 1:
            self._ends = (
                PETSc.Vec().createWithArray(self._own, (rows, None), comm=comm),
                PETSc.Vec().createWithArray(self._padded[WIDTH + rows : -WIDTH], comm=PETSc.COMM_SELF),
            )
            wanted = PETSc.IS().createGeneral(ghosts.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._ends[0], wanted, self._ends[1], None)
        self(np.zeros(rows))  # compiles

    def __call__(self, x: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(len(x)) if out is None else out
        self._own[:] = x
        if self._scatter is not None:
            self._scatter.scatter(*self._ends)
        multiply(self._firsts, self._starts, self._values, self._padded, out)
        return out

    @property
    def bytes_moved(self) -> int:
        """By one product, at the least: the matrix, x and its copy, and y."""
        return self._values.nbytes + self._starts.nbytes + 4 * self._own.nbytes


def product_of(
    comm: Comm, matrix: csr_array, block_sizes: Sequence[int] = (), built: PETSc.Mat | None = None
) -> Product | Runs:
    """The fastest for a square matrix. `built` is the same in PETSc, if that exists anyway."""
    if not block_sizes and (runs := Runs(comm, matrix)).pays:
        return runs
    return Product(in_blocks(comm, matrix, block_sizes) if built is None else built)
