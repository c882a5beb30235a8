"""A run of an electrochemical cell that writes nothing, for the many trials of a fit."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcsim.job.schema import Job
from hpcsim.linalg import options
from hpcsim.models.interface import Rows
from hpcsim.parallel.collective import Comm, allgather_rows
from hpcsim.run import restart
from hpcsim.run.iterations import IterationCounts
from hpcsim.run.loop import time_steps
from hpcsim.run.outputs.checkpoints import load_state
from hpcsim.run.preflight import preflight
from hpcsim.run.report import Reporter
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError


class Outcome(NamedTuple):
    """What the run leaves on every rank: each table's header and rows, and the last fields with `points`."""

    summary: dict[str, Any]
    tables: dict[str, tuple[list[str], Floats]]
    fields: dict[str, Floats]


def run_in_memory(comm: Comm, job: Job, reporter: Reporter) -> Outcome:
    """Steps a job to its end. Collective."""
    if job.model != "ions":
        raise InputError("store=False is for model = 'ions'; a tissue's run needs a directory")
    began, clock = time.monotonic(), Stopwatch()
    with options.users_options(options.parse_options(job.solver.petsc_options, job.solver_prefix)):
        origin = None if job.start_from is None else restart.other_run(comm, job.start_from, reporter)
        checked = preflight(comm, job, origin, Path.cwd(), clock)
        for warning in checked.warnings:
            reporter.warn(warning)
        model = checked.plan.build(clock)
        if origin is not None:
            load_state(comm, origin.path, model.state(), physical_only=True)
        clock.seconds["setup"], counts, done = time.monotonic() - began, IterationCounts(model), 0
        kept: list[tuple[Rows, list[list[float]]]] = [
            (own, []) for own in model.tables if isinstance(own, Rows)
        ]
        for done in time_steps(model, 0, [counts], clock):  # noqa: B007
            for table, rows in kept:
                rows += table.read()
        for warning in model.notices(done):
            reporter.warn(warning)
    shares = {name: model.display.ordered(model.field(name, done)) for name in model.field_units}
    fields = {
        name: allgather_rows(comm, own) for name, own in (shares | {"points": model.display.points()}).items()
    }
    summary = {"status": "finished", "model": job.model, "ranks": comm.size, "steps": done}
    summary |= {
        "time_ms": model.progress.time(done) * bool(job.end),
        "iterations": counts.summary(),
        "rows": {table.name: len(rows) for table, rows in kept},
        "seconds": {**clock.seconds, "total": time.monotonic() - began},
        "warnings": reporter.warnings,
    }
    tables = {table.name: (table.header, np.reshape(rows, (-1, len(table.header)))) for table, rows in kept}
    return Outcome(summary | checked.plan.facts, tables, fields)
