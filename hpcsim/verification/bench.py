"""Where the cases run their jobs."""

import itertools
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hpcsim.job.loading import build_job, load_job, settings_of
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.options import users_options
from hpcsim.mesh.io.native import write_native
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.model import TissueModel
from hpcsim.models.tissue.plan import TissuePlan
from hpcsim.parallel.collective import Comm, on_root
from hpcsim.parallel.petsc import free_unused_objects
from hpcsim.results.result import Result, open_result
from hpcsim.results.unstored import UnstoredRun
from hpcsim.run.in_memory import run_in_memory
from hpcsim.run.loop import time_steps
from hpcsim.run.report import Reporter
from hpcsim.run.simulation import Request, Simulation
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import RunError
from hpcsim.support.files import shipped

Settings = dict[str, Any]
# Stands in a job's [mesh] table where the mesh is handed over beside the job.
_ANY_MESH = {"shape": "slab", "size": ["1 cm", "1 cm"], "spacing": "1 cm"}


def cm(*values: float) -> list[str]:
    return [f"{value} cm" for value in values]


class Bench:
    """Runs jobs in the folder `scratch`, which all ranks have to see. Every method is collective."""

    def __init__(self, comm: Comm, scratch: Path) -> None:
        self.comm, self._names = comm, (scratch / str(number) for number in itertools.count())

    def run(self, job: Job | Settings) -> Result:
        checked, out = job if isinstance(job, Job) else build_job(job), next(self._names)
        request = Request(checked, out, False, False, time.monotonic(), None, lambda *_: None)
        Simulation(self.comm, request, Reporter(is_root=False)).run()
        self.tidy()
        result = on_root(self.comm, lambda: open_result(out))
        if result.summary["status"] != "finished":
            raise RunError("interrupted")
        return result

    def tidy(self) -> None:
        """Frees what earlier runs have left."""
        if self.comm.size > 1:
            free_unused_objects(self.comm)

    def in_memory(self, settings: Settings) -> Result:
        """Runs a job of ion transport without a directory."""
        job = build_job(settings)
        return UnstoredRun(settings_of(job), *run_in_memory(self.comm, job, Reporter(is_root=False)))

    def run_shipped(self, name: str, changes: Mapping[str, Any]) -> Result:
        return self.run(load_job(shipped("jobs") / f"{name}.toml", {"output.fields": [], **changes}))

    def folder(self) -> Path:
        """A new folder for a job's files."""
        path = next(self._names)
        on_root(self.comm, lambda: path.mkdir(parents=True))
        return path

    def stored(self, source: MeshSlice) -> Settings:
        """The [mesh] table of a job on this mesh."""
        path = next(self._names).with_suffix(".h5")
        write_native(source, path)
        return {"file": str(path)}

    def steps(self, settings: Settings, source: MeshSlice) -> Iterator[tuple[int, TissueModel, Anatomy]]:
        """The model after each step, with the number of steps done. Errors in norms need its polynomials."""
        job = build_job({"mesh": _ANY_MESH, "output": {"fields": []}, **settings})
        assert isinstance(job, TissueJob)
        self.tidy()
        with users_options({}):
            plan = TissuePlan(job, source)
            model = plan.build(Stopwatch())
            for done in time_steps(model):
                yield done, model, plan.anatomy
