"""A failure on one rank has to end them all, for the others would wait for it for ever."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator

from hpcsim.parallel.collective import Comm
from hpcsim.support.errors import InputError, RunError
from hpcsim.support.machine import launched_sizes

_PATIENCE = 30.0  # seconds for the other ranks to meet the same error


@contextlib.contextmanager
def all_or_nothing(comm: Comm) -> Iterator[None]:
    """Keeps a failure on one rank from hanging the others. Collective.

    An InputError or RunError that every rank meets is raised. Anything else is reported, and aborts all
    ranks.
    """
    if comm.size == 1:
        yield
        return
    side = comm.Dup()
    try:
        yield
    except (InputError, RunError) as error:
        meeting, deadline = side.Ibarrier(), time.monotonic() + _PATIENCE
        while not meeting.Test():
            if time.monotonic() > deadline:
                _abort(comm, str(error), 2 if isinstance(error, InputError) else 1)
            time.sleep(0.005)
        side.Free()
        raise
    except BaseException as error:
        details = "" if isinstance(error, MemoryError) else "\n" + traceback.format_exc()
        _abort(comm, f"{type(error).__name__}: {error}{details}", 1)
    side.Free()


def _abort(comm: Comm, message: str, code: int) -> None:
    print(f"error: rank {comm.rank} of {comm.size} failed: {message}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # launchers drop output that is still on its way
    comm.Abort(code)


def refuse_split_launch(world: Comm) -> None:
    """Refuses a launcher that does not match the MPI library, and so silently starts separate
    one-rank jobs.
    """
    for variable, launched in reversed(launched_sizes().items()):
        if world.size == 1 and launched > 1:
            raise InputError(
                f"{launched} tasks were started ({variable}), but MPI sees 1 rank: the launcher does not "
                "match the MPI library. With MPICH use srun --mpi=pmi2, or the environment's own mpiexec"
            )
