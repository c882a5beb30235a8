"""Starting ranks on this machine."""

import os
import shutil
import sys
from pathlib import Path

from hpcsim.support.errors import InputError

HPCSIM = [sys.executable, "-P", "-m", "hpcsim"]  # -P: a folder named hpcsim in the way is not imported


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def mpi_command(ranks: int) -> list[str]:
    """The environment's own mpiexec comes first, for it matches the MPI library."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        raise InputError("-n needs mpiexec, which is not on the PATH; under srun, leave -n out")
    return [mpiexec, "-n", str(ranks)]


def mpi_environment(ranks: int) -> dict[str, str]:
    """Open MPI, unlike MPICH, refuses more ranks than cores unless it is told otherwise."""
    crowded = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return (crowded if ranks > cores() else {}) | dict(os.environ)


def launched_rank() -> tuple[int, int]:
    """This process's rank and the number of ranks, as a launcher has set them, without starting MPI."""
    for rank, size in (
        ("PMI_RANK", "PMI_SIZE"),
        ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ):
        if os.environ.get(rank, "").isdecimal() and os.environ.get(size, "").isdecimal():
            return int(os.environ[rank]), 1 if "SLURM_PTY_PORT" in os.environ else int(os.environ[size])
    return 0, 1
