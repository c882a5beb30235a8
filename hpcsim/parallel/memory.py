"""How much memory a run takes, and how much there is."""

import contextlib
import ctypes
import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from hpcsim.parallel.collective import Comm, allreduce
from hpcsim.support.errors import InputError
from hpcsim.support.limits import MESH_NODES

# Rounded up from benchmarks/memory.py.
_IDLE_MB = 300
BYTES_PER_NODE = 1800
# No mesh takes less, so no job that would fit is refused.
_FEWEST_BYTES_PER_NODE = 800


def describe_need(shared_bytes: float) -> str:
    """The line in which `hpcsim check` estimates the memory."""
    return (
        f"memory: about {shared_bytes / 1e6:,.0f} MB shared among the ranks, and {_IDLE_MB} MB for each rank"
    )


def _status_bytes(name: str) -> int:
    """A size that Linux reports of this process, or 0 on another system."""
    try:
        return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    except (OSError, IndexError):
        return 0


def peak_mb() -> float:
    """This process's largest resident size so far, in MB."""
    # getrusage reports the peak of the process that started this one, if that is larger.
    return (_status_bytes("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6


def forget_peak() -> None:
    """Lets `peak_mb` start again from the present size, where Linux allows that."""
    return_free_memory()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def return_free_memory() -> None:
    """Returns the heap's holes to the system.

    glibc would keep them, and a solver's large arrays cannot use them.
    """
    with contextlib.suppress(AttributeError):  # other C libraries lack this
        ctypes.CDLL(None).malloc_trim(0)


def usable_bytes(ranks_on_machine: int = 1) -> float:
    """The bytes of memory that this rank can still count on: its share of the machine's, within any cap.

    A cap is the `ulimit -v` of a process, or the control group's limit by which SLURM enforces --mem.
    """
    machine = min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_control_group_limits()])
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    unused = math.inf if cap == resource.RLIM_INFINITY else cap - _status_bytes("VmSize")
    return max(0.0, min(machine / ranks_on_machine, unused))


def _control_group_limits() -> Iterator[int]:
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in groups:
        root, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        if root in controllers.split(","):
            for group in (Path(name), *Path(name).parents):
                with contextlib.suppress(OSError, ValueError):  # "max" means no limit
                    yield int(Path(f"/sys/fs/cgroup/{root}/{group}/{file}").read_text())


def refuse_beyond_memory(comm: Comm, nodes: float, key: str = "mesh.spacing") -> None:
    """Refuses a mesh of so many nodes, if it is over the limit or cannot fit on these ranks. Collective."""
    if excess := MESH_NODES.excess(nodes):
        raise InputError(f"{key}: {excess}; check the units")
    refuse_need(
        comm, f"{key}: about {nodes:.3g} nodes", nodes * _FEWEST_BYTES_PER_NODE, nodes * BYTES_PER_NODE
    )


def refuse_need(comm: Comm, what: str, fewest_bytes: float, usual_bytes: float) -> None:
    """Refuses something if the ranks lack even the fewest bytes that it takes. Collective.

    `what` names it in the message, and has to be a plural.
    """
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    available = allreduce(comm, float(usable_bytes(neighbours.size)))
    neighbours.Free()
    if fewest_bytes > available:
        raise InputError(
            f"{what} need about {usual_bytes / 1e9:.3g} GB, and {available / 1e9:.3g} GB of memory are "
            "available here; check the units, or start this command on more machines"
        )
