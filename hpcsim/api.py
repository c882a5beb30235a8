"""Running a job from Python."""

import time
from pathlib import Path

from mpi4py import MPI

from hpcsim.job.loading import load_job, settings_of
from hpcsim.job.parsing.quantities import parse_wall_time
from hpcsim.job.schema import Job
from hpcsim.parallel.collective import Comm, on_root
from hpcsim.parallel.failure import all_or_nothing, refuse_split_launch
from hpcsim.parallel.petsc import free_unused_objects
from hpcsim.results.plots.painter import draw_here
from hpcsim.results.result import Result, open_result
from hpcsim.results.unstored import UnstoredRun
from hpcsim.run.in_memory import run_in_memory
from hpcsim.run.report import Reporter
from hpcsim.run.simulation import Picture, Request, Simulation
from hpcsim.support import signals
from hpcsim.support.errors import InputError


def run_job(
    job: Job | str | Path,
    out: str | Path | None = None,
    *,
    restart: bool = False,
    overwrite: bool = False,
    max_wall: str | None = None,
    quiet: bool = False,
    comm: Comm | None = None,
    store: bool = True,
) -> Result:
    """Runs a job or a job file, as `hpcsim run` does, and returns its result. Collective over `comm`.

    Without `store`, a job of ion transport writes nothing, and its result is in memory.
    """
    if not store:
        if out is not None or restart or max_wall is not None:
            raise InputError("store=False writes nothing, so it takes no 'out', 'restart' or 'max_wall'")
        return _unstored(job, comm or MPI.COMM_WORLD)
    comm = comm or MPI.COMM_WORLD
    result = run_since(time.monotonic(), job, out, restart, overwrite, max_wall, quiet, comm)
    free_unused_objects(comm)
    return result


def _unstored(job: Job | str | Path, comm: Comm) -> Result:
    refuse_split_launch(MPI.COMM_WORLD)
    with all_or_nothing(comm):
        checked = job if isinstance(job, Job) else on_root(comm, lambda: load_job(job))
        outcome = run_in_memory(comm, checked, Reporter(comm.rank == 0, quiet=True))
        if outcome.summary["solver"]["method"] != "banded":  # which has none, and would take longer for it
            free_unused_objects(comm)
        return UnstoredRun(settings_of(checked), *outcome)


def run_since(
    began: float,
    job: Job | str | Path,
    out: str | Path | None,
    restart: bool,
    overwrite: bool,
    max_wall: str | None,
    quiet: bool,
    comm: Comm,
    draw: Picture = draw_here,
) -> Result:
    """Runs a job as `run_job` does, with the wall clock started at `began`. Collective.

    `began` is a value of time.monotonic(), which a command takes before its imports.
    """
    refuse_split_launch(MPI.COMM_WORLD)
    with signals.listening(), all_or_nothing(comm):
        checked = job if isinstance(job, Job) else on_root(comm, lambda: load_job(job))
        seconds = on_root(comm, lambda: None if max_wall is None else parse_wall_time("--max-wall", max_wall))
        directory = Path("runs", checked.name) if out is None else Path(out)
        request = Request(checked, directory, restart, overwrite, began, seconds, draw)
        Simulation(comm, request, Reporter(comm.rank == 0, quiet)).run()
        return on_root(comm, lambda: open_result(directory))
