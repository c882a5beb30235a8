"""Takes a model through the time loop, and writes its tables, fields and checkpoints on the way."""

import math
from typing import Any

import hpcsim
from hpcsim.job.schema import Job
from hpcsim.models.interface import Model
from hpcsim.parallel.collective import on_root
from hpcsim.parallel.traffic import Traffic
from hpcsim.run.iterations import IterationCounts
from hpcsim.run.loop import time_steps
from hpcsim.run.outputs.checkpoints import Header, write_checkpoint
from hpcsim.run.outputs.fields import FieldWriter
from hpcsim.run.outputs.tables import aside, count_rows, cut_back
from hpcsim.run.outputs.traces import writer_for
from hpcsim.run.report import Reporter
from hpcsim.run.restart import Origin, changed_table
from hpcsim.run.stopping import WallClock
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.support.clock import Stopwatch


class Recorder:
    """The outputs of one run. It knows the model only by `models.interface`. All methods are collective."""

    def __init__(
        self,
        job: Job,
        model: Model,
        directory: RunDirectory,
        blank: Header,
        reporter: Reporter,
        clock: Stopwatch,
        traffic: Traffic,
    ) -> None:
        """`blank` is what every checkpoint of this run says about the job and the mesh."""
        self._job, self._model, self._directory, self._blank = job, model, directory, blank
        self._reporter, self._clock, self._comm = reporter, clock, model.mesh.comm
        self._traces = [writer_for(self._comm, directory.path, table, job) for table in model.tables]
        self._fields, self.progress = FieldWriter(directory, model, blank.job), model.progress
        self.done, self.checkpoints, self._traffic = 0, 0, traffic
        self.iterations, self._began = IterationCounts(model), 0.0  # the time before the last step

    def rows(self) -> dict[str, int]:
        """How many rows each CSV file has, by which a reader notices that one was cut. Collective."""
        paths = {trace.name: self._directory.path / f"{trace.name}.csv" for trace in self._traces}
        return on_root(self._comm, lambda: {name: count_rows(p) for name, p in paths.items() if p.is_file()})

    def start(self, origin: Origin | None) -> None:
        """Begins the outputs, or cuts them back to a checkpoint."""
        records = {} if origin is None else self._resume(origin)
        with self._clock("output"):
            on_root(
                self._comm, lambda: [self._directory.manifest.claim(f"{t.name}.csv") for t in self._traces]
            )
            for trace in self._traces:
                trace.start(self.done, records.get(trace.name))
            self._fields.start(self.done)
            if origin is None:
                self._fields.write(0)
        self.iterations.start(self.done, origin.header.progress["iterations"] if origin else None)
        if origin is not None and self._is_over:  # killed between its last checkpoint and its summary
            self._pass_on_notices()

    def _resume(self, origin: Origin) -> dict[str, Any]:
        self.done, records = origin.header.step, origin.header.progress["traces"]
        changed = {name: changed_table(origin.job, self._job, name) for name in records}

        def cut() -> dict[str, str]:
            claim, kept = self._directory.manifest.claim, {}
            for path in origin.passed_over:
                path.replace(claim(f"checkpoints/{path.name}.damaged"))
            for name, record in records.items():
                path = self._directory.path / f"{name}.csv"
                kept[name] = aside(path, self.done).name if changed[name] else path.name
                cut_back(path, record, self.done, claim(kept[name]))
            return kept

        for name, file in on_root(self._comm, cut).items():
            if changed[name]:
                table = "ECG leads" if name == "ecg" else changed[name]
                self._reporter.warn(f"the {table} have changed; the samples so far are in {file}")
        return {name: record for name, record in records.items() if not changed[name]}

    def run(self, deadline: float | None) -> str | None:
        """Steps to the end and returns None, or stops with a checkpoint and returns the reason."""
        progress, stop = self.progress, None
        wall = WallClock(self._comm, deadline, self._job.checkpoint.every_wall, self._has_lost_rows)
        self._reporter.begin(progress.fraction(self.done))
        self._began = progress.time(self.done)
        self._traffic.enter("steps")
        try:
            for done in time_steps(self._model, self.done, [self, self.iterations], self._clock, wall):
                stop, is_due = wall.poll()
                self._traffic.end_step()
                if stop or is_due or self._is_over or self._has_passed(self._job.checkpoint.every):
                    self._checkpoint()
                    wall.note_checkpoint()
                self._reporter.progress(progress.fraction(done), progress.count(done), progress.where(done))
                self._began = progress.time(done)
                if stop:
                    break
        finally:
            self._reporter.end()
            self._traffic.enter("output")
        return None if self._is_over else stop

    def _has_lost_rows(self) -> bool:
        """Whether this rank failed to write to a table. A checkpoint then raises that error on all."""
        return any(trace.table.failure for trace in self._traces)

    @property
    def _is_over(self) -> bool:
        return self.progress.fraction(self.done) >= 1

    def _has_passed(self, interval: float | None) -> bool:
        """Whether the last step reached a multiple of this interval."""
        if interval is None:
            return False
        now, slack = self.progress.time(self.done), 1e-6 * (self._job.step or 1e-3 * interval)
        return math.floor((now + slack) / interval) > math.floor((self._began + slack) / interval)

    def observe(self, done: int) -> None:
        """Writes what is due after `done` steps."""
        self.done = done
        with self._clock("traces"):
            for trace in self._traces:
                trace.observe(done)
        is_last = self._is_over and self.progress.time(done) > self._began
        if is_last or self._has_passed(self._job.frame_interval):
            with self._clock("fields"), self._traffic.during("output"):
                self._fields.write(done, is_last)

    def _checkpoint(self) -> None:
        with self._clock("output"), self._clock("checkpoints"), self._traffic.during("output"):
            progress: dict[str, Any] = {
                "iterations": self.iterations.record(),
                "traces": {t.name: t.record() for t in self._traces},
            }
            progress |= {"time_ms": self.progress.time(self.done), "version": hpcsim.__version__}
            header = Header(self.done, self._blank.job, self._blank.mesh, progress)
            name = f"checkpoints/{self.done:010}.h5"
            path = on_root(self._comm, lambda: self._directory.manifest.claim(name))
            write_checkpoint(self._comm, path, header, self._model.state())
            on_root(self._comm, lambda: self._directory.remove_old_checkpoints(self._job.checkpoint.keep))
        self.checkpoints += 1
        self._reporter.log(f"checkpoint {path.name} at {self.progress.where(self.done)}")
        self._pass_on_notices()

    def _pass_on_notices(self) -> None:
        with self._traffic.during("output"):
            for notice in self._model.notices(self.done):
                self._reporter.warn(notice)
