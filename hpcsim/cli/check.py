"""The command `hpcsim check`, which checks and sizes a job without running it."""

from typing import Any

from hpcsim.cli.options import Changes, JobFile
from hpcsim.cli.run import load_with_changes
from hpcsim.support.machine import start_mpi_quickly


def check(job: JobFile, changes: Changes = None) -> None:
    """Check a job and its files, and size it, without running it."""
    start_mpi_quickly()
    from mpi4py import MPI

    from hpcsim.job.loading import flattened, settings_of
    from hpcsim.parallel.collective import on_root
    from hpcsim.parallel.failure import all_or_nothing
    from hpcsim.run.check import check_job

    comm = MPI.COMM_WORLD
    with all_or_nothing(comm):
        checked = on_root(comm, lambda: load_with_changes(job, changes))
        sizes, warnings = check_job(comm, checked)
    lines = [f"{key} = {_shown(value)}" for key, value in flattened(settings_of(checked)) if value != []]
    steps = checked.length.removesuffix(" steps")
    lines += ["", f"{'length' if checked.step is None else 'steps'}: {steps}", *sizes]
    lines += [f"warning: {warning}" for warning in warnings]
    if comm.rank == 0:
        print("\n".join([*lines, f"{job} is ready to run"]))


def _shown(value: Any) -> str:
    return "[" + ", ".join(map(_shown, value)) + "]" if isinstance(value, list) else str(value)
