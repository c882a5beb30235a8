"""How much memory a run takes, and how much there is."""

import contextlib
import ctypes
import os
import re
import resource
from pathlib import Path

from mpi4py import MPI

from hpcsim.support.collective import Comm, total
from hpcsim.support.errors import InputError

# Rounded up from benchmarks/memory.py.
_IDLE_MB = 300
BYTES_PER_NODE = 1800
# No mesh takes less, so no job that would fit is refused.
_FEWEST_BYTES_PER_NODE = 800


class BeyondMemory(InputError):
    """The mesh cannot fit on these ranks, though it may on more."""


def describe_need(shared_bytes: float) -> str:
    return (
        f"memory: about {shared_bytes / 1e6:,.0f} MB shared among the ranks, and {_IDLE_MB} MB for each rank"
    )


def peak_mb() -> float:
    """This process's largest resident size so far."""
    try:  # getrusage would report the peak of the process that started this one, if that is larger
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def return_free_memory() -> None:
    """The set-up leaves holes in the heap, which glibc would keep and a solver's large arrays cannot use."""
    with contextlib.suppress(AttributeError):  # other C libraries lack this
        ctypes.CDLL(None).malloc_trim(0)


def refuse_beyond_memory(comm: Comm, nodes: float, key: str = "mesh.spacing") -> None:
    refuse_need(
        comm, f"{key}: about {nodes:.3g} nodes", nodes * _FEWEST_BYTES_PER_NODE, nodes * BYTES_PER_NODE
    )


def refuse_need(comm: Comm, what: str, fewest_bytes: float, usual_bytes: float) -> None:
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    available = total(comm, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / neighbours.size)
    neighbours.Free()
    if fewest_bytes > available:
        raise BeyondMemory(
            f"{what} need about {usual_bytes / 1e9:.3g} GB, and there are {available / 1e9:.3g} GB here; "
            "check the units, or use more machines"
        )
