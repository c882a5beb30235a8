"""What a process knows of its cores and its launcher, without starting MPI."""

import os
import shutil
import sys
from pathlib import Path

# Each launcher's variables for the number of ranks, and for a process's own.
_LAUNCHERS = {
    "PMI_SIZE": "PMI_RANK",
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
# The beginnings of variables that a launcher or a scheduler sets.
_CLUSTER = ("PMI", "OMPI_COMM_", "SLURM_", "PBS_", "LSB_", "PE_HOSTFILE", "FLUX_", "ALPS_", "PALS_")


def is_under_a_launcher() -> bool:
    """Whether mpiexec or a cluster's scheduler has started this process."""
    return any(name.startswith(_CLUSTER) for name in os.environ)


def start_mpi_quickly() -> None:
    """Spares the library UCX 0.4 s of hooking into the allocator, which serves only a cluster's network."""
    if not is_under_a_launcher():
        os.environ.setdefault("UCX_MEM_EVENTS", "no")


def mpi_program(name: str) -> str | None:
    """The path of a program such as mpiexec. The environment's own comes first, since it matches MPI."""
    return shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)


def allowed_cores() -> set[int]:
    """The numbers of the cores on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def launched_sizes() -> dict[str, int]:
    """The ranks that launchers say they started, by variable. SLURM's interactive shell is no launch."""
    return {
        name: int(os.environ[name])
        for name in _LAUNCHERS
        if os.environ.get(name, "").isdecimal() and not ("SLURM" in name and _is_in_a_slurm_shell())
    }


def _is_in_a_slurm_shell() -> bool:
    """Whether this process's task is an interactive shell or a batch script, and so no rank.

    Whatever such a shell starts inherits its variables, so they cannot tell. The task's process can: only
    the first task of `srun --pty` has a terminal, and a batch script runs under the name slurm_script.
    """
    task = Path("/proc", os.environ.get("SLURM_TASK_PID") or "self")
    try:
        if b"/slurm_script\0" in (task / "cmdline").read_bytes():
            return True
        return "SLURM_PTY_PORT" in os.environ and str((task / "fd/0").readlink()).startswith("/dev/pts/")
    except OSError:
        return False


def launched_rank() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    for name, size in launched_sizes().items():
        if (rank := os.environ.get(_LAUNCHERS[name], "")).isdecimal():
            return int(rank), size
    return 0, 1
