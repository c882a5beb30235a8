"""The command `hpcsim run`, and how a command starts its own ranks."""

import contextlib
import gc
import os
import re
import shutil
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from hpcsim.batch.launch import HPCSIM, mpi_command, mpi_environment
from hpcsim.cli.options import Changes, JobFile, MaxWall, Overwrite, PetscOptions, Ranks, Restart, RunOut
from hpcsim.parallel import counter
from hpcsim.results.plots.painter import Painter, draw_here
from hpcsim.run.report import TERMINAL_VARIABLE
from hpcsim.support import signals
from hpcsim.support.errors import InputError
from hpcsim.support.machine import allowed_cores, is_under_a_launcher, launched_rank, start_mpi_quickly

if TYPE_CHECKING:
    from hpcsim.job.schema import Job

STOPPED = 75
_USUAL_JOB_BYTES = 100_000
_BEGAN = time.monotonic()


def run(
    job: JobFile,
    petsc_options: PetscOptions = None,
    out: RunOut = None,
    ranks: Ranks = None,
    changes: Changes = None,
    restart: Restart = False,
    overwrite: Overwrite = False,
    max_wall: MaxWall = None,
) -> None:
    """Run a job."""
    flags = {"out": out, "max-wall": max_wall, "restart": restart, "overwrite": overwrite}
    launch_if_asked(ranks, "run", job, changes, petsc_options, flags)
    signals.listen()
    if launched_rank()[1] > 1:
        counter.install()
    draw = Painter() if _is_worth_a_painter(job, changes) else draw_here
    from mpi4py import MPI

    from hpcsim.parallel.collective import on_root
    from hpcsim.parallel.failure import all_or_nothing

    with all_or_nothing(MPI.COMM_WORLD):
        gc.disable()  # the libraries' objects are no garbage, and searching them takes time
        from hpcsim.api import run_since

        gc.freeze()
        gc.enable()
        checked = on_root(MPI.COMM_WORLD, lambda: load_with_changes(job, changes, petsc_options))
    result = run_since(_BEGAN, checked, out, restart, overwrite, max_wall, False, MPI.COMM_WORLD, draw)
    if result.summary["status"] == "stopped":
        raise typer.Exit(STOPPED)


def _is_worth_a_painter(job: Path, changes: list[str] | None) -> bool:
    """Whether a core is spare, and the job seems to want a picture. A wrong guess only costs time."""
    text = ""
    with contextlib.suppress(OSError):  # loading the job reports that
        if job.is_file() and job.stat().st_size < _USUAL_JOB_BYTES:
            text = job.read_text(errors="replace")
    is_unwanted = re.search(r"picture\s*=\s*false", "\n".join([text, *(changes or [])]))
    return len(allowed_cores()) > 1 and not is_under_a_launcher() and not is_unwanted


def load_with_changes(path: Path, changes: list[str] | None, petsc_options: list[str] | None = None) -> "Job":
    from hpcsim.job.loading import load_job, parse_changes

    if petsc_options and not petsc_options[0].startswith("-"):
        raise InputError(f"unexpected argument '{petsc_options[0]}'; quote a value that holds a space")
    job = load_job(path, parse_changes(changes or []))
    solver = job.solver.model_copy(
        update={"petsc_options": [*job.solver.petsc_options, *(petsc_options or [])]}
    )
    return job.model_copy(update={"solver": solver})


def launch_if_asked(
    ranks: int | None,
    command: str,
    job: Path,
    changes: list[str] | None,
    petsc_options: list[str] | None,
    flags: Mapping[str, object],
) -> None:
    """Replaces this process with mpiexec if `-n` asks for several ranks. In that case it does not return."""
    if ranks is not None and launched_rank()[1] > 1:
        raise InputError("-n starts the ranks itself; under mpiexec or srun leave it out")
    start_mpi_quickly()
    if ranks is not None and ranks > 1:
        words = [f"--set={change}" for change in changes or []]
        words += [
            f"--{name}" if value is True else f"--{name}={value}" for name, value in flags.items() if value
        ]
        become_launcher(ranks, [command, *words, "--", str(job), *(petsc_options or [])])


def become_launcher(ranks: int, arguments: list[str]) -> None:
    """This process turns into mpiexec, so that signals and kills reach the job directly."""
    command, environment = [*mpi_command(ranks), *HPCSIM, *arguments], mpi_environment(ranks)
    if sys.stdout.isatty():
        environment[TERMINAL_VARIABLE] = str(shutil.get_terminal_size().columns)
    os.execve(command[0], command, environment)
