"""The memory bandwidth of all ranks together. Run by itself or under mpiexec, it prints GB/s."""

import hpcsim  # noqa: F401  (before numpy, whose BLAS would take every core)

# isort: split
import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import daxpy


def median_seconds(action: Callable[[], object], repeats: int = 15) -> float:
    seconds = []
    for _ in range(repeats):
        MPI.COMM_WORLD.Barrier()
        began = time.perf_counter()
        action()
        MPI.COMM_WORLD.Barrier()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def bandwidth() -> float:
    """Of y += a x, on arrays far larger than the cache."""
    x, y = np.ones((2, 30_000_000))
    return MPI.COMM_WORLD.size * 3 * x.nbytes / median_seconds(lambda: daxpy(x, y)) / 1e9


if __name__ == "__main__":
    found = bandwidth()
    if MPI.COMM_WORLD.rank == 0:
        print(found)
