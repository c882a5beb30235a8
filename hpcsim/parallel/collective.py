"""Small operations over all ranks. Every rank has to call those that are marked as collective."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, RunError

Comm = MPI.Intracomm
T = TypeVar("T")
_REDUCTIONS = {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN}


def allreduce(comm: Comm, values: Any, reduction: str = "sum") -> Any:
    """The elementwise reduction of a number or an array over all ranks. Collective."""
    reduced = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, reduced, _REDUCTIONS[reduction])
    return reduced[()]


def allreduce_max(comm: Comm, values: Any) -> Any:
    """The elementwise maximum of a number or an array over all ranks. Collective."""
    return allreduce(comm, values, "max")


def on_any_rank(comm: Comm, condition: Any) -> bool:
    """Whether the condition holds on at least one rank. Collective."""
    return bool(allreduce_max(comm, int(bool(condition))))


def offsets(comm: Comm, count: int) -> Ints:
    """Where each rank's share starts when the shares follow one another, and then their sum. Collective."""
    return np.concatenate([[0], np.cumsum(comm.allgather(int(count)))]).astype(np.int64)


def even_share(comm: Comm, count: int) -> range:
    """This rank's part of an even split of `count` items. It needs no messages."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def allgather_rows(comm: Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """Joins all ranks' rows on every rank. It is meant for small arrays during set-up. Collective."""
    return np.concatenate(comm.allgather(rows))


def global_min(comm: Comm, candidate: tuple[Any, ...] | None) -> Any:
    """Of all ranks' tuples, the one with the smallest first item, or None if no rank has one. Collective."""
    candidates = [entry for entry in comm.allgather(candidate) if entry is not None]
    return min(candidates, key=lambda entry: entry[0], default=None)


def least_rows(comm: Comm, rows: Floats) -> Floats:
    """For each place, the row with the smallest first entry among all ranks' rows there. Collective.

    Of equal ones the lowest rank's wins.
    """
    is_least = rows[:, 0] == allreduce(comm, rows[:, 0], "min")
    winners = allreduce(comm, np.where(is_least, comm.rank, comm.size), "min")
    return allreduce(comm, np.where((winners == comm.rank)[:, None], rows, 0.0))


def together(comm: Comm, action: Callable[[], T]) -> T:
    """Runs a local action on each rank, and raises on all of them if it fails on any. Collective."""
    result: Any = None
    failure: Exception | None = None
    try:
        result = action()
    except (InputError, RunError) as error:
        failure = error
    except OSError as error:
        failure = RunError(f"{error.filename or 'input or output'}: {error.strerror or error}")
    if on_any_rank(comm, failure):
        raise next(error for error in comm.allgather(failure) if error is not None)
    return result


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Runs an action on rank 0, and gives all ranks its result or its error. Collective."""
    return comm.bcast(together(comm, lambda: action() if comm.rank == 0 else None))
