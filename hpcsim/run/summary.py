"""What summary.json says about the machine, the time and the memory."""

import platform
from importlib import metadata
from typing import Any

import h5py
from mpi4py import MPI

import hpcsim
from hpcsim.parallel.collective import Comm, on_any_rank
from hpcsim.parallel.memory import peak_mb
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.machine import allowed_cores

VERSION = 1
_PHASES = ("setup", "stepping", "output", "total")


def resources(comm: Comm, seconds: dict[str, float], idle_mb: float) -> dict[str, Any]:
    """The summary's entries on time, memory and versions. A phase's time is its slowest rank's.
    Collective.
    """
    times, peaks = zip(*comm.allgather((dict(seconds), peak_mb())), strict=True)
    phases = dict.fromkeys([*_PHASES, *seconds])
    return {
        "seconds": {phase: round(max(rank.get(phase, 0.0) for rank in times), 6) for phase in phases},
        "peak_memory_mb": round(max(peaks), 1),
        "memory_mb": {
            "mean": round(sum(peaks) / len(peaks), 1),
            "total": round(sum(peaks), 1),
            "idle": round(idle_mb, 1),
        },
        "oversubscribed": _is_oversubscribed(comm),
        "versions": _versions() if comm.rank == 0 else {},
    }


def _is_oversubscribed(comm: Comm) -> bool:
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    is_crowded = neighbours.size > len(set().union(*neighbours.allgather(allowed_cores())))
    neighbours.Free()
    return on_any_rank(comm, is_crowded)


def _versions() -> dict[str, str]:
    return {
        "hpcsim": hpcsim.__version__,
        "python": platform.python_version(),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "hdf5": h5py.version.hdf5_version,
        **{name: metadata.version(name) for name in ("numpy", "numba", "mpi4py", "h5py")},
    }
