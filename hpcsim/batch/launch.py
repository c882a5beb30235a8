"""Starting ranks on this machine."""

import os
import shutil
import sys
from pathlib import Path

from hpcsim.support.errors import InputError
from hpcsim.support.machine import allowed_cores

HPCSIM = [sys.executable, "-P", "-m", "hpcsim"]  # -P: a folder named hpcsim in the way is not imported


def mpi_command(ranks: int) -> list[str]:
    """The command that starts the ranks.

    It prefers the environment's mpiexec, which matches the MPI library.
    """
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        raise InputError("-n needs mpiexec, which is not on the PATH; under srun, leave -n out")
    return [mpiexec, "-n", str(ranks)]


def mpi_environment(ranks: int) -> dict[str, str]:
    """The environment for mpiexec. Open MPI, unlike MPICH, must be allowed to start more ranks than cores."""
    crowded = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return (crowded if ranks > len(allowed_cores()) else {}) | dict(os.environ)
