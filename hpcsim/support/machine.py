"""What a process knows of its cores and its launcher, without starting MPI."""

import os

# Each launcher's variables for the number of ranks, and for a process's own.
_LAUNCHERS = {
    "PMI_SIZE": "PMI_RANK",
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def launched_sizes() -> dict[str, int]:
    """The ranks that launchers say they started, by variable. SLURM's interactive shell is no launch."""
    return {
        name: int(os.environ[name])
        for name in _LAUNCHERS
        if os.environ.get(name, "").isdecimal() and not ("SLURM" in name and "SLURM_PTY_PORT" in os.environ)
    }


def launched_rank() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    for name, size in launched_sizes().items():
        if (rank := os.environ.get(_LAUNCHERS[name], "")).isdecimal():
            return int(rank), size
    return 0, 1
