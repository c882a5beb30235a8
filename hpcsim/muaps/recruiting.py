"""`hpcsim recruit`: the axons' thresholds, the units' MUAPs, and from both the recruitment curve.

Its directory is a synthesized recording of the job's own pulses, with the MUAPs in a folder of their own.
"""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.job.loading import build_job, job_text, load_job, settings_of
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg import options
from hpcsim.models.catalogue import mesh_for, refuse_unknown_regions
from hpcsim.models.tissue.plan import TissuePlan
from hpcsim.models.tissue.stimulation.facts import of_strong_pulses
from hpcsim.models.tissue.stimulation.stimulation import Stimulation
from hpcsim.muaps.computing import Task, all_firing_once, work_through
from hpcsim.muaps.curves import as_csv, recruitment_curve
from hpcsim.muaps.library import Library, refuse_unless_muscle
from hpcsim.muaps.synthesis import store_sum, summary_of
from hpcsim.parallel.collective import Comm, on_any_rank, on_root
from hpcsim.parallel.failure import all_or_nothing, refuse_split_launch
from hpcsim.results.plots.figures import png_of
from hpcsim.results.plots.stimulation import recruitment_figure
from hpcsim.run.outputs.fields import write_mesh
from hpcsim.run.report import Reporter
from hpcsim.run.storage import names
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.support import signals
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError, RunError

_PICTURE = "recruitment.png"


def recruit(
    job: Job | str | Path,
    out: str | Path | None = None,
    *,
    restart: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    comm: Comm | None = None,
) -> bool:
    """Computes a job's recruitment curve, as `hpcsim recruit` does. Returns False if it was stopped.
    Collective.
    """
    began, comm = time.monotonic(), comm or MPI.COMM_WORLD
    refuse_split_launch(MPI.COMM_WORLD)
    with signals.listening(), all_or_nothing(comm):
        checked, plain = on_root(comm, lambda: _one_way_jobs(job if isinstance(job, Job) else load_job(job)))
        directory = RunDirectory(Path("runs", f"{checked.name}-recruitment") if out is None else Path(out))
        task = Task(
            plain, Library(directory.path / "muaps"), overwrite, math.inf, Reporter(comm.rank == 0, quiet)
        )
        try:
            for warning in on_root(comm, lambda: _claim(directory, task, checked, restart)):
                task.reporter.warn(warning)
            with options.users_options(
                options.parse_options(checked.solver.petsc_options, checked.solver_prefix)
            ):
                found = _with_muaps(comm, task, checked)
            if found is None:
                task.reporter.say("stopped; --restart continues")
                return False
            _conclude(comm, task, checked, directory, *found, began)
        finally:
            directory.release()
    return True


def _one_way_jobs(job: Job) -> tuple[TissueJob, TissueJob]:
    """The job with one-way coupling, as a sum of MUAPs needs, and that without its stimulators and nerves."""
    if not isinstance(job, TissueJob) or not job.nerves:
        raise InputError("a recruitment curve needs [stimulators.NAME] and [nerves.NAME]")
    for name in (name for name, own in job.stimulators.items() if not own.control.values.any()):
        raise InputError(f"stimulators.{name}: its waveform is zero throughout, so it has no pulse to scale")
    if job.electrodes.reference == "e1":
        raise InputError("electrodes.reference: the curve is that of the first channel; choose another")
    settings = settings_of(job) | {"coupling": "one-way"}
    checked = build_job(settings)
    assert isinstance(checked, TissueJob)
    return checked, refuse_unless_muscle(build_job(settings | {"stimulators": {}, "nerves": {}}))


def _tables(job: TissueJob) -> dict[str, str]:
    """The file of each stimulator's curve."""
    return {name: f"recruitment{f'-{k}' * (k > 1)}.csv" for k, name in enumerate(job.stimulators, start=1)}


def _claim(directory: RunDirectory, task: Task, job: TissueJob, restart: bool) -> list[str]:
    outputs = [names.JOB, names.SUMMARY, names.SYNTHESIZED, names.MESH, _PICTURE, *_tables(job).values()]
    warnings = directory.claim(outputs, job.files, restart, task.overwrite)
    if restart and directory.run_files() and not task.library.exists():
        raise InputError(f"{directory.path} holds a run, and no recruitment curve; choose another --out")
    task.library.refuse_unless_open_to(task.job, restart, task.overwrite)
    return warnings


def _with_muaps(comm: Comm, task: Task, job: TissueJob) -> tuple[Stimulation, dict[str, Any]] | None:
    """Finds the thresholds and fills the library. Returns None if it was stopped."""
    single, library, reporter = on_root(comm, lambda: all_firing_once(job)), task.library, task.reporter
    refuse_unknown_regions(single)
    source = mesh_for(comm, single)
    plan = TissuePlan(single, source, for_muaps=True)
    reporter.say(f"{job.name}: {job.unit_count} units, on {comm.size} rank{'s' * (comm.size > 1)}")
    for warning in (warnings := source.warnings + plan.warnings()):
        reporter.warn(warning)
    model, stimulation = plan.build(Stopwatch()), plan.stimulation
    assert stimulation is not None
    for name, found in stimulation.response.thresholds.items():
        if np.isinf(found.multiples).all():
            raise RunError(f"stimulators.{name}: no amplitude of its pulse excites an axon")
    if on_any_rank(comm, signals.received()):
        raise RunError(f"interrupted during the set-up; {library.path.parent} is as it was")
    on_root(comm, lambda: library.prepare(task.job, task.overwrite))
    write_mesh(library.mesh, source, plan, model.display, job_text(task.job))
    facts = {key: value for key, value in plan.facts.items() if key != "stimulation"} | {"warnings": warnings}
    work_through(task, model, facts, on_root(comm, lambda: library.missing(task.job)))
    return (
        None if on_root(comm, lambda: library.missing(task.job)) else (stimulation, plan.facts["stimulation"])
    )


def _conclude(
    comm: Comm,
    task: Task,
    job: TissueJob,
    directory: RunDirectory,
    stimulation: Stimulation,
    facts: dict[str, Any],
    began: float,
) -> None:
    muaps, lines = on_root(comm, lambda: task.library.load(task.job)), []
    for name, own in facts["stimulators"].items():
        own["curve"] = curve = recruitment_curve(stimulation.response, name, muaps, job.electrodes.rate)
        reached = [x for x in own["thresholds_mA"] if x is not None and x <= curve["current_mA"][-1]]
        lines.append(
            f"{name}: {len(reached)} of {job.unit_count} units have thresholds from {min(reached):.3g} to "
            f"{max(reached):.3g} mA, and the M-wave rises to {max(curve['peak_mV']):.3g} mV"
        )
    for warning in of_strong_pulses(facts):
        task.reporter.warn(warning)
    voluntary = job.discharges()
    spikes = stimulation.spikes(voluntary, job.time.end)

    def store() -> list[str]:
        times = [spikes[k]["fires_at_ms"] if k in spikes else own for k, own in enumerate(voluntary)]
        summary: dict[str, Any] = summary_of(job, muaps, times, task.reporter.warnings) | {
            "stimulation": facts,
            "ranks": comm.size,
        }
        summary["warnings"] = list(dict.fromkeys(summary["warnings"]))
        for unit, own in spikes.items():
            summary["motor_units"][unit] |= own
        curves = {file: facts["stimulators"][name]["curve"] for name, file in _tables(job).items()}
        summary["rows"] = {file.removesuffix(".csv"): len(curve["units"]) for file, curve in curves.items()}
        files = {file: as_csv(curve) for file, curve in curves.items()} | {
            _PICTURE: png_of(recruitment_figure(facts))
        }
        store_sum(directory, task.library, job, muaps, times, summary, began, files)
        return summary["warnings"]

    for warning in on_root(comm, store):
        task.reporter.warn(warning)
    for line in [*lines, f"finished in {time.monotonic() - began:.1f} s; see {directory.path / _PICTURE}"]:
        task.reporter.say(line)
