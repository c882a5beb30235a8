"""Builds and loads counter.c, which counts the MPI calls of hpcsim, PETSc, hypre and HDF5 alike.

It takes the place of MPI's functions only for libraries that are loaded after it. So this module does not
import MPI, and `install` has to come before anything that does.
"""

import ctypes
import hashlib
import importlib.util
import os
import subprocess
import sys
import uuid
from pathlib import Path

from hpcsim.support.folders import folder_in_cache
from hpcsim.support.machine import mpi_program

SWITCH = "HPCSIM_COUNT_MESSAGES"
KINDS = ("reductions", "exchanges", "messages", "bytes")  # in the order of counter.c
_SOURCE = Path(__file__).with_suffix(".c")
_PATIENCE = 60.0  # seconds for the compiler
# Two MPI libraries in one process would crash it, so a process of its own checks that there is just one.
_SAME_LIBRARY = (
    "import ctypes, sys; "
    "found = {ctypes.cast(ctypes.CDLL(f).PMPI_Send, ctypes.c_void_p).value for f in sys.argv[1:]}; "
    "sys.exit(len(found) - 1)"
)

_counts: "ctypes.Array[ctypes.c_int64] | None" = None
_obstacle = "only the command 'hpcsim run' counts them"


class _UnavailableError(Exception):
    """The counter cannot be had, for the reason in the message."""


def install() -> None:
    """Starts counting. If that is impossible, `obstacle` tells why."""
    global _counts, _obstacle
    try:
        if os.environ.get(SWITCH) == "0":
            raise _UnavailableError(f"{SWITCH} is 0")
        library = ctypes.CDLL(str(_built()), ctypes.RTLD_GLOBAL)
    except (_UnavailableError, OSError, subprocess.SubprocessError) as error:
        _obstacle = str(error)
    else:
        _counts, _obstacle = (ctypes.c_int64 * len(KINDS)).in_dll(library, "hpcsim_counts"), ""


def obstacle() -> str:
    """Why nothing is counted, or "" if the counter is loaded."""
    return _obstacle


def counts() -> list[int]:
    """This rank's count of each of the KINDS so far, or zeros without the counter."""
    return [0] * len(KINDS) if _counts is None else list(_counts)


def _built() -> Path:
    """The compiled counter, from the cache or else from the MPI compiler."""
    compiler, binding = mpi_program("mpicc"), importlib.util.find_spec("mpi4py.MPI")
    if compiler is None or binding is None or binding.origin is None:
        raise _UnavailableError("the counter needs mpicc, which is not on the PATH")
    identity = f"{compiler} {binding.origin} {Path(binding.origin).stat().st_mtime_ns} {os.uname().machine}"
    key = hashlib.sha256(identity.encode() + _SOURCE.read_bytes()).hexdigest()[:16]
    target = folder_in_cache("counter") / f"{key}.so"
    if not target.exists():
        draft = target.with_suffix(f".{uuid.uuid4().hex}")
        try:
            _compile(compiler, draft)
            if not _succeeds([sys.executable, "-P", "-c", _SAME_LIBRARY, str(draft), binding.origin], {}):
                raise _UnavailableError(f"{compiler} belongs to another MPI library than mpi4py does")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    return target


def _compile(compiler: str, target: Path) -> None:
    command = [compiler, "-O2", "-shared", "-fPIC", str(_SOURCE), "-o", str(target)]
    # conda's mpicc calls a compiler that its environment need not have.
    if not _succeeds(command, {}) and not _succeeds(command, {"MPICH_CC": "cc", "OMPI_CC": "cc"}):
        raise _UnavailableError(f"{compiler} could not compile the counter; it needs a C compiler")


def _succeeds(command: list[str], variables: dict[str, str]) -> bool:
    environment = dict(os.environ) | variables
    done = subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE
    )
    return done.returncode == 0
