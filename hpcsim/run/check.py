"""Checks a job against its mesh and files, and sizes it, without running it."""

from pathlib import Path

from hpcsim.job.schema import Job
from hpcsim.linalg.options import parse_options, users_options
from hpcsim.models.choices import as_lines
from hpcsim.models.derived.derivation import derived_in_words
from hpcsim.parallel.collective import Comm
from hpcsim.run import restart
from hpcsim.run.outputs.checkpoints import load_state
from hpcsim.run.preflight import preflight
from hpcsim.run.report import Reporter
from hpcsim.support.clock import Stopwatch


def check_job(comm: Comm, job: Job) -> tuple[list[str], list[str]]:
    """Returns lines on the job's size, and warnings. It raises whatever a run's set-up would. Collective."""
    petsc_options = parse_options(job.solver.petsc_options, job.solver_prefix)
    origin = restart.other_run(comm, job.start_from, Reporter(comm.rank == 0)) if job.start_from else None
    with users_options(petsc_options):
        checked = preflight(comm, job, origin, Path("runs", job.name).absolute(), Stopwatch())
        lines = [*checked.plan.check_values(), f"output: about {checked.output_bytes / 1e6:,.0f} MB on disk"]
        lines += ["partition: {partitioner}, because {reason}".format(**checked.plan.facts["partition"])]
        lines += derived_in_words(checked.plan.facts)
        lines += as_lines(checked.plan.facts["strategy"])
        # Only PETSc knows its options, and only a built model the state that it needs.
        if petsc_options or origin:
            model = checked.plan.build(Stopwatch())
            if origin:
                load_state(comm, origin.path, model.state(), physical_only=True)
    return lines, checked.warnings
