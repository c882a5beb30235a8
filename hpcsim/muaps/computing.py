"""Computes MUAPs: fires each motor unit by itself in a muscle at rest, and keeps what the electrodes read."""

import functools
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpcsim.job.loading import build_job, job_text, load_job, settings_of
from hpcsim.job.parsing.quantities import parse_wall_time
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg import options
from hpcsim.models.catalogue import mesh_for, refuse_unknown_regions
from hpcsim.models.tissue.discretisation import can_share_lines
from hpcsim.models.tissue.model import TissueModel
from hpcsim.models.tissue.plan import TissuePlan
from hpcsim.muaps.firing import LONGEST_MS, fire
from hpcsim.muaps.library import Library, Muap, default_directory, refuse_unless_muscle
from hpcsim.muaps.picture import potentials_figure
from hpcsim.parallel.collective import Comm, on_any_rank, on_root, together
from hpcsim.parallel.failure import all_or_nothing, refuse_split_launch
from hpcsim.parallel.petsc import free_unused_objects
from hpcsim.results.plots.figures import png_of
from hpcsim.run.outputs.fields import write_mesh
from hpcsim.run.report import Reporter
from hpcsim.support import signals
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError, RunError

# Independent units fire together, which shares the cost of a step in Python. So many on a rank are enough.
_UNKNOWNS_AT_ONCE = 20_000
_CLOSING = 2.0  # seconds


@dataclass
class Task:
    """What a computation of MUAPs was asked to do. `deadline` is a value of time.monotonic()."""

    job: TissueJob
    library: Library
    overwrite: bool
    deadline: float
    reporter: Reporter


def compute_muaps(
    job: Job | str | Path,
    out: str | Path | None = None,
    *,
    restart: bool = False,
    overwrite: bool = False,
    part: tuple[int, int] | None = None,
    ranks_per_unit: int = 1,
    max_wall: str | None = None,
    quiet: bool = False,
    comm: Comm | None = None,
) -> bool:
    """Computes a job's MUAPs, as `hpcsim muaps` does. Returns False if it was stopped early. Collective."""
    began, comm = time.monotonic(), comm or MPI.COMM_WORLD
    refuse_split_launch(MPI.COMM_WORLD)
    with signals.listening(), all_or_nothing(comm):
        checked = refuse_unless_muscle(job if isinstance(job, Job) else on_root(comm, lambda: load_job(job)))
        library, (index, parts) = (
            Library(default_directory(checked) if out is None else Path(out)),
            part or (1, 1),
        )
        if not 1 <= index <= parts or (part and overwrite):
            raise InputError(
                "--part counts from 1, as in 3/10, and adds to a directory: it takes no --overwrite"
            )
        if ranks_per_unit < 1 or comm.size % ranks_per_unit:
            raise InputError(f"--ranks-per-unit has to divide the number of ranks, {comm.size}")
        seconds = math.inf if max_wall is None else parse_wall_time("--max-wall", max_wall) - _CLOSING
        on_root(comm, lambda: library.refuse_unless_open_to(checked, restart or part is not None, overwrite))
        lacking = on_root(
            comm, lambda: list(range(checked.unit_count)) if overwrite else library.missing(checked)
        )
        task = Task(checked, library, overwrite, began + seconds, Reporter(comm.rank == 0, quiet))
        units = [unit for unit in lacking if unit % parts == index - 1]
        petsc_options = options.parse_options(checked.solver.petsc_options, checked.solver_prefix)
        if units:
            # A mesher's mesh is built once, and one-way cables spend most time on lead fields that they
            # share.
            is_shared = checked.mesh.needs_mesher or (checked.has_cables and checked.coupling == "one-way")
            size = (
                comm.size
                if is_shared or (ranks_per_unit == 1 and can_share_lines(checked))
                else ranks_per_unit
            )
            group: Any = comm.Split(comm.rank // size, comm.rank)
            with options.users_options(petsc_options):
                _share_out(comm, group, task, units, index == 1)
            free_unused_objects(group)
        else:
            on_root(comm, lambda: library.prepare(checked, overwrite=False))
        return on_root(comm, lambda: _conclude(task, units, began))


def all_firing_once(job: TissueJob) -> TissueJob:
    """The job in which each unit may fire once, at time 0, and nothing but the EMG is recorded."""
    settings = settings_of(job)
    for table in settings["motor_units"]:
        table["fires_at"] = [0]
    for pool in job.pools:
        (settings["muscles"][pool.muscle] if pool.muscle else settings)["pool"].update(
            fires_at=[0], stagger=0, drive=None
        )
    settings["time"]["end"] = f"{max(LONGEST_MS, job.time.step)} ms"
    single = build_job(settings | {"firing": None, "probes": None, "ecg": None, "output": {"fields": []}})
    assert isinstance(single, TissueJob)
    return single


def _share_out(comm: Comm, group: Comm, task: Task, units: list[int], is_first_part: bool) -> None:
    """Deals the units out to groups of ranks, each of which holds the whole muscle, and computes them."""
    mine, clock = units[comm.rank // group.size :: comm.size // group.size], Stopwatch()
    job = on_root(comm, lambda: all_firing_once(task.job))
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    refuse_unknown_regions(job)
    has_mesh = on_root(comm, lambda: task.library.mesh.is_file() and not task.overwrite)
    source = together(
        comm, lambda: mesh_for(group, job, task.library.mesh if has_mesh else None) if mine else None
    )
    plan = together(comm, lambda: source and TissuePlan(job, source, for_muaps=True))
    warnings = together(comm, lambda: source.warnings + plan.warnings() if source and plan else [])
    task.reporter.say(f"{job.name}: {len(units)} of {job.unit_count} units to do, on {ranks}")
    for warning in warnings:
        task.reporter.warn(warning)
    model = together(comm, lambda: plan.build(clock) if plan else None)
    if task.overwrite and on_any_rank(comm, signals.received()):
        raise RunError(f"interrupted during the set-up; {task.library.path} is as it was")
    on_root(comm, lambda: task.library.prepare(task.job, task.overwrite))

    def store_mesh() -> None:
        if source and plan and model and comm.rank < group.size:
            write_mesh(task.library.mesh, source, plan, model.display, job_text(task.job))

    if (job.has_cables or job.mesh.needs_mesher) and is_first_part and not has_mesh:
        together(comm, store_mesh)
    facts = (plan.facts if plan else {}) | {"warnings": warnings}
    together(comm, lambda: work_through(task, model, facts, mine) if model else None)


def work_through(task: Task, model: TissueModel, facts: dict[str, Any], units: list[int]) -> None:
    """Fires these units and stores their MUAPs, until it is done or stopped. Collective."""
    comm, state = model.mesh.comm, model.state()
    arrays = [
        *state.shared.values(),
        *(array for group in state.groups.values() for array in group.arrays.values()),
    ]
    at_rest = [array.copy() for array in arrays]
    size = 1
    if model.tells_units_apart and task.job.coupling == "one-way":
        size = max(1, _UNKNOWNS_AT_ONCE * comm.size * task.job.unit_count // facts["compartment_unknowns"])

    def is_stopped() -> bool:
        return on_any_rank(comm, signals.received() or time.monotonic() > task.deadline)

    task.reporter.begin(0.0, "round")
    try:
        for first in range(0, len(units), size):
            for array, saved in zip(arrays, at_rest, strict=True):
                array[...] = saved
            batch = units[first : first + size]
            named = "unit " + " to ".join(dict.fromkeys(str(unit + 1) for unit in (batch[0], batch[-1])))
            try:
                found = fire(task.job, model, batch, is_stopped)
            except RunError as error:
                raise RunError(f"{named}: {error}") from None
            if found is None:
                return
            for unit, (samples, warnings) in zip(batch, found, strict=True):
                own = {
                    "motor_units": None,
                    "unit": facts["motor_units"][unit],
                    "warnings": facts["warnings"] + warnings,
                }
                on_root(
                    comm, functools.partial(task.library.store, unit, task.job, Muap(samples, facts | own))
                )
            count = first + len(batch)
            task.reporter.progress(count / len(units), f"{count}/{len(units)}", named)
    finally:
        task.reporter.end()


def _conclude(task: Task, units: list[int], began: float) -> bool:
    library, lacking = task.library, task.library.missing(task.job)
    if left := set(units) & set(lacking):
        if len(left) == len(units) and not signals.received():
            raise RunError("no unit was finished within --max-wall; raise it, or --ranks-per-unit")
        task.reporter.say(f"stopped with {len(left)} units left; --restart continues")
    elif lacking:
        task.reporter.say(f"this part is done; {len(lacking)} units of other parts are not")
    else:
        potentials = library.load(task.job)
        for warning in (warning for potential in potentials for warning in potential.facts["warnings"]):
            task.reporter.warn(warning)
        library.put(
            library.picture, lambda draft: draft.write_bytes(png_of(potentials_figure(task.job, potentials)))
        )
        task.reporter.say(
            f"finished in {time.monotonic() - began:.1f} s; see {library.picture}, "
            f"and go on with: hpcsim synthesize {library.path}"
        )
    return not left
