"""A V-cycle of algebraic multigrid that smooths only on its way up, by symmetric Gauss-Seidel on each rank.

hypre chooses the levels. Its own cycle gives the same result, but makes three exchanges on each level where
this makes two, and stores the matrices in double precision. Not being symmetric, it needs a flexible method.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.matrices import rows_of_petsc
from hpcsim.linalg.native.products import GhostedVector, PetscMatrix
from hpcsim.linalg.native.relaxation_kernels import Rows, sweep_both_ways
from hpcsim.linalg.options import set_defaults
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.halo import local_numbers
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Bools, Floats, Ints

_PREFIX = "levels_"
# PETSc's PCHMG hands out hypre's levels. Its own smoothers are never applied.
_BUILDER = {
    "pc_type": "hmg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
# hypre coarsens to about ten unknowns, unless a level has no strong connections left.
_MOST_INVERTED = 100


def _fetched_rows(matrix: PETSc.Mat, rows: Ints) -> csr_array:
    """Any rows of a distributed matrix, in the given order and with global columns. Collective."""
    order = np.argsort(rows)
    wanted = PETSc.IS().createGeneral(rows[order].astype(PETSc.IntType), PETSc.COMM_SELF)
    every = PETSc.IS().createStride(matrix.getSize()[1], 0, 1, PETSc.COMM_SELF)
    return rows_of_petsc(matrix.createSubMatrices([wanted], [every])[0])[np.argsort(order)]


def _with_ghosts(comm: Comm, owned: int, rows: csr_array) -> tuple[csr_array, GhostedVector]:
    """The rows with local columns, and the vector that they multiply. Collective."""
    vector = GhostedVector(comm, owned, rows.indices)
    columns = vector.take_columns().astype(rows.indptr.dtype)
    return csr_array((rows.data, columns, rows.indptr), (rows.shape[0], vector.width)), vector


class _GaussSeidel:
    """The smoother of one level. `needed` numbers the unknowns that it reads, with the rank's own first."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        rows, (first, last) = rows_of_petsc(matrix), matrix.getOwnershipRange()
        owned = last - first
        columns, ghosts = local_numbers(first, owned, rows.indices)
        self.needed = np.concatenate([np.arange(first, last), ghosts])
        row_of, is_ghost = np.repeat(np.arange(owned), np.diff(rows.indptr)), columns >= owned
        entries = np.where(columns == row_of, 0.0, rows.data).astype(np.float32)
        # The diagonal takes up the rounding, so that a constant still leaves no residual.
        self._inverse_diagonal = 1.0 / np.bincount(row_of, rows.data - entries, owned)

        def part(chosen: Bools) -> Rows:
            pointers = np.append(0, np.cumsum(np.bincount(row_of[chosen], minlength=owned)))
            return pointers.astype(np.uint64), columns[chosen].astype(np.uint32), entries[chosen]

        self._parts = part(is_ghost | (columns < row_of)), part(~is_ghost & (columns > row_of))

    def __call__(self, b: Floats, x: Floats) -> Floats:
        """Returns the own part of x after a sweep. It overwrites both arguments."""
        sweep_both_ways(*self._parts, self._inverse_diagonal, b, x)
        return x[: len(b)]


class _Level:
    """A level that has a coarser one. Creating it and its methods are collective."""

    def __init__(self, comm: Comm, matrix: PETSc.Mat, interpolation: PETSc.Mat) -> None:
        self._smooth, self.restrict = _GaussSeidel(matrix), PetscMatrix(interpolation).transposed
        # Interpolating to the smoother's ghosts as well saves it an exchange of its own.
        rows = _fetched_rows(interpolation, self._smooth.needed)
        self._interpolation, self._coarse = _with_ghosts(comm, interpolation.getLocalSize()[1], rows)

    def solution(self, b: Floats, coarse: Floats) -> Floats:
        """The smoothed interpolation of the coarser level's solution."""
        return self._smooth(b, self._interpolation @ self._coarse(coarse))


class _Coarsest:
    """Solves the last level directly among the ranks that share it, or else by one sweep. Collective."""

    def __init__(self, comm: Comm, matrix: PETSc.Mat, is_floating: bool) -> None:
        size, (first, last) = matrix.getSize()[0], matrix.getOwnershipRange()
        self._smooth = _GaussSeidel(matrix) if is_floating or size > _MOST_INVERTED else None
        if self._smooth is None:
            rows = _fetched_rows(matrix, np.arange(size if last > first else 0))
            inverse = np.linalg.pinv(rows.toarray())[first:last] if last > first else np.zeros((0, size))
            self._inverse, self._load = _with_ghosts(comm, last - first, csr_array(inverse))

    def solution(self, b: Floats) -> Floats:
        if self._smooth is None:
            return self._inverse @ self._load(b)
        return self._smooth(b, np.zeros(len(self._smooth.needed)))


class UpwardCycle:
    """The cycle as a Python context for PETSc. Collective.

    `coarsening` has hypre's options. A matrix that `is_floating` has the constants as its null space.
    """

    def __init__(self, comm: Comm, coarsening: Mapping[str, object], is_floating: bool) -> None:
        self._comm, self._coarsening, self._is_floating = comm, coarsening, is_floating

    def setUp(self, owner: PETSc.PC) -> None:
        """Builds the levels, from the finest down. PETSc calls it."""
        set_defaults(_PREFIX, _BUILDER | {f"hmg_inner_{name}": to for name, to in self._coarsening.items()})
        builder = PETSc.PC().create(self._comm)
        builder.setOptionsPrefix(_PREFIX)
        builder.setOperators(owner.getOperators()[1])
        builder.setFromOptions()
        builder.setUp()
        matrices = [builder.getMGSmoother(level).getOperators()[1] for level in range(builder.getMGLevels())]
        self._levels = [
            _Level(self._comm, matrices[level], builder.getMGInterpolation(level))
            for level in range(len(matrices) - 1, 0, -1)
        ]
        self._coarsest = _Coarsest(self._comm, matrices[0], self._is_floating)
        builder.destroy()

    def apply(self, _owner: Any, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Sets x to about A^-1 b. PETSc calls it."""
        loads = [np.array(b.array_r)]
        for level in self._levels:
            loads.append(level.restrict(loads[-1]))
        solution = self._coarsest.solution(loads.pop())
        for level in reversed(self._levels):
            solution = level.solution(loads.pop(), solution)
        x.array_w[:] = solution
