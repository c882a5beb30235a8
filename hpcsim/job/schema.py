"""What the jobs of all models share. docs/jobs.md describes every key."""

import math
import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpcsim.job.mesh import MeshSection
from hpcsim.job.parsing.quantities import Duration, WallTime
from hpcsim.job.parsing.section import JobPath, Name, Section, at_most, paths_in
from hpcsim.job.regions import RegionName, RegionSection, VentriclesSection
from hpcsim.support.limits import REGIONS

FORMAT = 1
DEFAULT_FRAMES = 20


def _words(value: Any) -> Any:
    return shlex.split(value) if isinstance(value, str) else value


class SolverSection(Section):
    """The keys of [solver] that all models share."""

    partitioner: Literal["auto", "scotch", "metis", "blocks"] = "auto"
    petsc_options: Annotated[list[str], BeforeValidator(_words)] = Field(default_factory=list)


class OutputSection(Section):
    """The keys of [output] that all models share: the fields to write, and their interval in ms."""

    every: Duration | None = None
    fields: list[str] = Field(default_factory=list)
    picture: bool = True

    def default_to(self, fields: list[str]) -> None:
        """Sets the fields unless the job gives them.

        A job's validator calls it, as they depend on the model.
        """
        if "fields" not in self.model_fields_set:
            self.fields.extend(fields)
            self.model_fields_set.add("fields")


class CheckpointSection(Section):
    """The table [checkpoint]: the interval in simulated ms or in wall seconds, and how many are kept."""

    every: Duration | None = None
    every_wall: WallTime = 900.0
    keep: Annotated[int, Field(ge=2)] = 2


class Job(Section):
    """A checked job. Its properties are what a run has to know, whatever the model. Times are in ms."""

    format: int = FORMAT
    name: Name = "job"
    model: str
    start_from: JobPath | None = None
    mesh: MeshSection
    ventricles: VentriclesSection | None = None
    regions: Annotated[dict[RegionName, RegionSection], at_most(REGIONS)] | None = None
    solver: SolverSection
    output: OutputSection
    checkpoint: CheckpointSection = CheckpointSection()

    @property
    def end(self) -> float:
        """The simulated time at which the run ends, in ms."""
        raise NotImplementedError

    @property
    def step(self) -> float | None:
        """The time step in ms, or None unless the model's step is fixed."""
        return None

    @property
    def length(self) -> str:
        """The length of the run in words, such as "400 steps"."""
        raise NotImplementedError

    @property
    def frame_interval(self) -> float | None:
        """The time between two frames of fields, in ms. Steady states count as 1 ms each."""
        return self.output.every

    @property
    def frame_count(self) -> int:
        """About how many frames of fields the run writes."""
        interval = max(self.frame_interval or math.inf, self.step or 0.0)
        return (math.ceil(min(self.end / interval, 1e18) - 1e-9) + 1) * bool(self.output.fields)

    @property
    def sample_count(self) -> float:
        """About how many numbers go to CSV files at a fixed rate."""
        return 0.0

    @property
    def solver_prefix(self) -> str:
        """The prefix that PETSc options get if they have none."""
        raise NotImplementedError

    @property
    def line_direction(self) -> tuple[float, ...] | None:
        """The direction that a generated mesh's lines should follow, if the job has one."""
        return None

    @property
    def axial_fields(self) -> list[str]:
        """The names of the mesh's fields that the job takes as directions without a sign."""
        return []

    @property
    def orders(self) -> dict[str, list[str]]:
        """For each table whose order numbers columns or unknowns, the names of its entries in that order."""
        raise NotImplementedError

    @property
    def files(self) -> list[Path]:
        """The files and directories that its keys name."""
        return list(paths_in(self))

    @model_validator(mode="after")
    def _has_its_ventricle(self) -> Self:
        if self.mesh.shape == "ventricle":
            self.fill("ventricles", VentriclesSection())
        return self

    @field_validator("name")
    @classmethod
    def _names_a_directory(cls, name: str) -> str:
        if re.search(r"[/\x00-\x1f]", name) or name in (".", ".."):
            raise ValueError("must do as the name of a directory")
        return name
