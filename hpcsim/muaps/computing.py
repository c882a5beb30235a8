"""Computes MUAPs: fires each motor unit by itself in a muscle at rest, and keeps what the electrodes read."""

import gc
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.job.loading import build_job, load_job, settings_of
from hpcsim.job.parsing.quantities import parse_wall_time
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg import options
from hpcsim.models.catalogue import mesh_for
from hpcsim.models.interface import Trace
from hpcsim.models.tissue.model import TissueModel
from hpcsim.models.tissue.plan import TissuePlan
from hpcsim.muaps.library import Library, Muap, default_directory, refuse_unless_muscle
from hpcsim.muaps.picture import potentials_figure
from hpcsim.parallel.collective import Comm, on_any_rank, on_root, together
from hpcsim.parallel.failure import all_or_nothing, refuse_split_launch
from hpcsim.parallel.petsc import PETSc
from hpcsim.results.plots.figures import png_of
from hpcsim.run.loop import time_steps
from hpcsim.run.outputs.sampling import Sampler
from hpcsim.run.report import Reporter
from hpcsim.support import signals
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError, RunError

# A potential is over once its unit has repolarised, and it has stayed below this share of its peak this long.
_FADED, _FADED_MS = 1e-3, 3.0
_LONGEST_MS = 500.0
_CLOSING = 2.0  # seconds


@dataclass
class _Task:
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
        task = _Task(checked, library, overwrite, began + seconds, Reporter(comm.rank == 0, quiet))
        units = [unit for unit in lacking if unit % parts == index - 1]
        petsc_options = options.parse_options(checked.solver.petsc_options, checked.solver_prefix)
        if units:
            group: Any = comm.Split(comm.rank // ranks_per_unit, comm.rank)
            with options.users_options(petsc_options):
                _share_out(comm, group, task, units)
            # In parallel PETSc frees objects only at a collective call.
            gc.collect()
            PETSc.garbage_cleanup(group)
        else:
            on_root(comm, lambda: library.prepare(checked, overwrite=False))
        return on_root(comm, lambda: _conclude(task, units, began))


def _all_firing_once(job: TissueJob) -> TissueJob:
    settings = settings_of(job)
    for table in [*settings["motor_units"], *([settings["pool"]] if job.pool else [])]:
        table["fires_at"] = [0]
    settings.get("pool", {}).update(stagger=0, drive=None)
    settings["time"]["end"] = f"{max(_LONGEST_MS, job.time.step)} ms"
    single = build_job(settings | {"firing": None, "probes": None, "ecg": None, "output": {"fields": []}})
    assert isinstance(single, TissueJob)
    return single


def _share_out(comm: Comm, group: Comm, task: _Task, units: list[int]) -> None:
    """Deals the units out to groups of ranks, each of which holds the whole muscle, and computes them."""
    mine, clock = units[comm.rank // group.size :: comm.size // group.size], Stopwatch()
    job = on_root(comm, lambda: _all_firing_once(task.job))
    source = together(comm, lambda: mesh_for(group, job) if mine else None)
    plan = together(comm, lambda: source and TissuePlan(job, source))
    warnings = together(comm, lambda: source.warnings + plan.warnings() if source and plan else [])
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    task.reporter.say(f"{job.name}: {len(units)} of {job.unit_count} units to do, on {ranks}")
    for warning in warnings:
        task.reporter.warn(warning)
    model = together(comm, lambda: plan.build(clock) if plan else None)
    if task.overwrite and on_any_rank(comm, signals.received()):
        raise RunError(f"interrupted during the set-up; {task.library.path} is as it was")
    on_root(comm, lambda: task.library.prepare(task.job, task.overwrite))
    facts = (plan.facts if plan else {}) | {"warnings": warnings}
    together(comm, lambda: _work_through(task, model, facts, mine) if model else None)


def _work_through(task: _Task, model: TissueModel, facts: dict[str, Any], units: list[int]) -> None:
    comm, state = model.mesh.comm, model.state()
    arrays = [
        *state.shared.values(),
        *(array for group in state.groups.values() for array in group.arrays.values()),
    ]
    at_rest = [array.copy() for array in arrays]
    task.reporter.begin(0.0, "round")
    try:
        for count, unit in enumerate(units, start=1):
            for array, saved in zip(arrays, at_rest, strict=True):
                array[...] = saved
            try:
                found = _potential(task, model, unit)
            except RunError as error:
                raise RunError(f"unit {unit + 1}: {error}") from None
            if found is None:
                return
            own = facts | {
                "motor_units": None,
                "unit": facts["motor_units"][unit],
                "warnings": facts["warnings"] + found[1],
            }
            on_root(comm, lambda: task.library.store(unit, task.job, Muap(found[0], own)))  # noqa: B023
            task.reporter.progress(count / len(units), f"{count}/{len(units)}", f"unit {unit + 1}")
    finally:
        task.reporter.end()


def _samples(job: TissueJob, model: TissueModel) -> Iterator[tuple[float, Floats]]:
    """The electrodes' samples with their times, as a run would write them."""
    trace = Trace("emg", job.electrodes.channels, job.electrodes.rate, model.emg)
    sampler = Sampler(trace, job.time.step, _LONGEST_MS)
    yield from sampler.start(0)
    for done in time_steps(model):
        yield from sampler.after(done)


def _potential(task: _Task, model: TissueModel, unit: int) -> tuple[Floats, list[str]] | None:
    """One unit's MUAP in mV with any warnings, or None if a signal or the deadline stopped it."""
    model.fire_only(unit)
    samples, has_fired, peak, last_seen, before, warnings = [], False, 0.0, 0.0, 0.0, []
    for now, sample in _samples(task.job, model):
        samples.append(sample)
        size, is_excited = np.abs(sample).max(), model.is_excited(unit)
        has_fired, peak = has_fired or is_excited, max(peak, size)
        if is_excited or size > _FADED * peak:
            last_seen = before
        before = now
        if now >= last_seen + _FADED_MS:
            break
        if on_any_rank(model.mesh.comm, signals.received() or time.monotonic() > task.deadline):
            return None
    else:
        warnings.append(f"its potential is cut off after {_LONGEST_MS:g} ms")
    warnings = ["its junction starts no action potential"] * (not has_fired) + warnings
    return np.array(samples), [f"motor unit {unit + 1}: {warning}" for warning in warnings]


def _conclude(task: _Task, units: list[int], began: float) -> bool:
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
