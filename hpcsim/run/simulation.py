"""One run, from a checked job to its directory. Nothing there changes until the set-up has succeeded."""

import contextlib
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcsim.job.loading import job_text
from hpcsim.job.schema import Job
from hpcsim.linalg import options
from hpcsim.models.catalogue import mesh_for
from hpcsim.parallel.collective import Comm, on_any_rank, on_root
from hpcsim.parallel.memory import peak_mb
from hpcsim.parallel.traffic import Traffic
from hpcsim.run import restart, summary
from hpcsim.run.iterations import iterations_in_words
from hpcsim.run.outputs.checkpoints import Header, load_state
from hpcsim.run.outputs.fields import write_mesh
from hpcsim.run.preflight import preflight
from hpcsim.run.recorder import Recorder
from hpcsim.run.report import Reporter
from hpcsim.run.storage import names
from hpcsim.run.storage.directory import RunDirectory, claim
from hpcsim.support import signals
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError, RunError

Picture = Callable[[RunDirectory, dict[str, Any]], Path | None]  # drawn on rank 0, from the summary


@dataclass
class Request:
    """What a user has asked to run: the job, its directory, and the options of `hpcsim run`."""

    job: Job
    out: Path
    restart: bool
    overwrite: bool
    began: float  # by time.monotonic
    max_wall: float | None  # seconds
    picture: Picture


class Simulation:
    """Carries out a `Request`: claims the directory, sets the model up, steps it, and writes the summary."""

    def __init__(self, comm: Comm, request: Request, reporter: Reporter) -> None:
        self._comm, self._request, self._job, self._reporter = comm, request, request.job, reporter
        self._directory, self._clock = RunDirectory(request.out), Stopwatch()
        self._idle_mb, self._traffic = peak_mb(), Traffic()
        self._facts: dict[str, Any] = {}
        self._origin: restart.Origin | None = None

    def run(self) -> None:
        """Runs the job until it ends or is stopped. Collective."""
        request, directory = self._request, self._directory
        petsc_options = options.parse_options(self._job.solver.petsc_options, self._job.solver_prefix)
        for warning in on_root(
            self._comm, lambda: claim(directory, self._job, request.restart, request.overwrite)
        ):
            self._reporter.warn(warning)
        try:
            if request.restart and on_root(
                self._comm, lambda: restart.is_finished(directory, self._job, self._reporter)
            ):
                self._check_mesh_files()
                cutoff = on_root(self._comm, directory.read_summary).get("cutoff")
                why = f", since {cutoff}" if cutoff else "; a later time.end would continue it"
                self._reporter.say(f"{request.out} is finished already{why}")
                return
            with options.users_options(petsc_options):
                self._step_through(self._set_up(), petsc_options)
        finally:
            directory.release()

    def _check_mesh_files(self) -> None:
        """Checks a finished run's mesh files against its checkpoint, since the job's keys cannot show a
        change.
        """
        if self._job.mesh.file is not None:
            last = restart.newest_sound(self._comm, self._directory.checkpoints, self._reporter, None)
            if last is not None:
                restart.refuse_other_mesh(last, self._job, mesh_for(self._comm, self._job))

    def _find_origin(self) -> restart.Origin | None:
        """The checkpoint that gives the first state. Only this run's own also gives the time."""
        job, out = self._job, self._request.out
        if self._request.restart:
            self._origin = restart.newest_sound(self._comm, self._directory.checkpoints, self._reporter, out)
            if self._origin is not None:
                restart.refuse_changed_physics(self._origin.job, job, out)
                restart.refuse_earlier_end(self._origin, job, out)
                return self._origin
            if on_root(self._comm, self._directory.read_summary).get("status") in ("finished", "stopped"):
                raise InputError(f"the checkpoints of {out} are gone; --overwrite starts again from zero")
            self._reporter.say(f"{out} has no checkpoint; starting from zero")
        return (
            None if job.start_from is None else restart.other_run(self._comm, job.start_from, self._reporter)
        )

    def _set_up(self) -> Recorder:
        comm, job, reporter = self._comm, self._job, self._reporter
        first_state = self._find_origin()
        checked = preflight(comm, job, first_state, self._request.out.absolute(), self._clock)
        plan, blank = checked.plan, Header(0, job_text(job), checked.fingerprint, {})
        self._facts = plan.facts
        reporter.say(
            f"{job.name}: {plan.mesh.node_count:,} nodes, {plan.facts['unknowns']:,} unknowns, "
            f"{job.length}, {comm.size} rank{'s' * (comm.size > 1)}"
        )
        if comm.size > 1:
            reporter.say("partition: {partitioner}, because {reason}".format(**plan.facts["partition"]))
        for warning in checked.warnings:
            reporter.warn(warning)
        model = plan.build(self._clock)
        if first_state is not None:
            load_state(comm, first_state.path, model.state(), physical_only=self._origin is None)
        if self._request.overwrite and on_any_rank(comm, signals.received() == signal.SIGINT):
            raise RunError(f"interrupted during the set-up; {self._request.out} is as it was")
        self._clock.seconds["setup"] = time.monotonic() - self._request.began
        self._traffic.enter("output")
        with self._clock("output"):
            on_root(comm, lambda: self._take_over_directory(blank.job))
            reporter.log_to(self._directory.log)
            if model.field_units or job.mesh.needs_mesher or plan.facts.keys() & {"muscles", "stimulation"}:
                path = on_root(comm, lambda: self._directory.manifest.claim(names.MESH))
                write_mesh(path, checked.source, plan, model.display, blank.job)
        return Recorder(job, model, self._directory, blank, reporter, self._clock, self._traffic)

    def _take_over_directory(self, text: str) -> None:
        if self._origin is None:
            self._directory.clear()
        self._directory.prepare(text)

    def _step_through(self, recorder: Recorder, petsc_options: dict[str, str | None]) -> None:
        request, reporter = self._request, self._reporter
        try:
            recorder.start(self._origin)
            resumed = (
                f"resuming from step {recorder.done} ({recorder.progress.where(recorder.done)})"
                if self._origin
                else "stepping"
            )
            reporter.say(f"{resumed} after {self._clock.seconds['setup']:.1f} s of set-up")
            stop = recorder.run(None if request.max_wall is None else request.began + request.max_wall)
        except RunError as error:
            reporter.log(f"error: {error}")
            with contextlib.suppress(RunError):  # the disk may be what failed
                self._write_summary(self._summary(recorder, "failed") | {"error": str(error)})
            raise
        for name in options.unused(petsc_options):
            reporter.warn(f"nothing used the PETSc option -{name}")
        if stop is not None:
            self._write_summary(self._summary(recorder, "stopped"))
            where = recorder.progress.where(recorder.done)
            reporter.say(f"stopped by {stop} at {where}, with a checkpoint; --restart continues")
            return
        # The results count as finished even if the time limit falls while rank 0 draws.
        final = self._summary(recorder, "finished")
        self._write_summary(final)
        picture = on_root(self._comm, lambda: self._draw(final))
        seconds, counts = final["seconds"]["total"], iterations_in_words(final["iterations"])
        reporter.say(f"finished in {seconds:.1f} s, at {counts} a step; see {picture or request.out}")

    def _draw(self, final: dict[str, Any]) -> Path | None:
        """Draws the picture, and adds the time for that to the summary."""
        began = time.monotonic()
        picture, seconds = self._request.picture(self._directory, final), final["seconds"]
        for phase in ("output", "total"):
            seconds[phase] = round(seconds[phase] + time.monotonic() - began, 6)
        self._directory.write_summary(final)
        return picture

    def _summary(self, recorder: Recorder, status: str) -> dict[str, Any]:
        self._clock.seconds["total"] = time.monotonic() - self._request.began
        return {
            "format": summary.VERSION,
            "status": status,
            "model": self._job.model,
            "ranks": self._comm.size,
            "steps": recorder.done,
            "resumed_from_step": 0 if self._origin is None else self._origin.header.step,
            "time_ms": float(f"{recorder.progress.time(recorder.done) * bool(self._job.end):.12g}"),
            "iterations": recorder.iterations.summary(),
            "checkpoints": recorder.checkpoints,
            "rows": recorder.rows(),
            **summary.resources(self._comm, self._clock.seconds, self._idle_mb),
            "communication": self._traffic.summary(self._comm),
            "warnings": self._reporter.warnings,
            **self._facts,
        }

    def _write_summary(self, content: dict[str, Any]) -> None:
        on_root(self._comm, lambda: self._directory.write_summary(content))
