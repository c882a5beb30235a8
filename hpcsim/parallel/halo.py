"""The exchange of ghost values between neighbouring ranks, by PETSc's star forest (PetscSF)."""

import functools
import math
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpcsim.parallel.collective import Comm, offsets
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Ints


@functools.cache
def _row_type(size: int) -> MPI.Datatype:
    """The MPI type for rows of so many bytes.

    PetscSF copies doubles faster than bytes, and looks at neither.
    """
    unit, count = (MPI.BYTE, size) if size % 8 else (MPI.DOUBLE, size // 8)
    return unit if count == 1 else unit.Create_contiguous(count).Commit()


def local_numbers(first: int, owned: int, numbers: Ints) -> tuple[Ints, Ints]:
    """Renumbers rows with this rank's own, which begin at `first`, before the ghosts. Also returns those."""
    local = (numbers - first).astype(np.int64)
    is_ghost = (local < 0) | (local >= owned)
    ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
    local[is_ghost] = owned + places
    return local, ghosts


class Halo:
    """Brings a rank the rows that other ranks own. Creating it and its methods are collective.

    Rows are numbered rank by rank. This rank owns `owned` of them, and needs those numbered `ghosts`.
    """

    def __init__(self, comm: Comm, owned: int, ghosts: Ints) -> None:
        starts, self._count, self._forest = offsets(comm, owned), len(ghosts), None
        if comm.size > 1:
            owners = np.searchsorted(starts, ghosts, side="right") - 1
            roots = np.column_stack([owners, ghosts - starts[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, None, roots)
            self._forest.setUp()

    def update(self, owned: NDArray[Any], ghosts: NDArray[Any]) -> None:
        """Fills `ghosts` from the other ranks' `owned` rows. Both arrays have to be contiguous."""
        if self._forest is not None:
            row = _row_type(owned.itemsize * math.prod(owned.shape[1:]))
            self._forest.bcastBegin(row, owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(row, owned, ghosts, MPI.REPLACE)

    def with_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        """A new array with the owned rows, and the ghosts behind them."""
        local = np.empty((len(owned) + self._count, *owned.shape[1:]), dtype=owned.dtype)
        local[: len(owned)] = owned
        self.update(local[: len(owned)], local[len(owned) :])
        return local
