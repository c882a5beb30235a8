"""Starting ranks on this machine."""

import os
import sys

from hpcsim.support.errors import InputError
from hpcsim.support.machine import allowed_cores, mpi_program

HPCSIM = [sys.executable, "-P", "-m", "hpcsim"]  # -P: a folder named hpcsim in the way is not imported


def mpi_command(ranks: int) -> list[str]:
    """The command that starts the ranks."""
    mpiexec = mpi_program("mpiexec")
    if mpiexec is None:
        raise InputError("-n needs mpiexec, which is not on the PATH; under srun, leave -n out")
    return [mpiexec, "-n", str(ranks)]


def mpi_environment(ranks: int) -> dict[str, str]:
    """The environment for mpiexec.

    With more ranks than cores, Open MPI has to be allowed to start them, and MPICH told to sleep in a wait.
    """
    crowded = {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return (crowded if ranks > len(allowed_cores()) else {}) | dict(os.environ)
