"""A whole job, and its tables for time, solver and output. docs/jobs.md describes every key."""

import math
import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpcsim.job.mesh import MeshSection, SpaceSection
from hpcsim.job.section import Count, JobPath, Name, Point, Section
from hpcsim.job.tissue import BodySection, BoundarySection, MotorUnitSection, PoolSection, TissueSection
from hpcsim.job.units import Duration, Length, Rate, WallTime
from hpcsim.membrane.codegen import CellScheme

FORMAT = 1
_MOST_STEPS = 10**10
_DEFAULT_FRAMES = 20


class TimeSection(Section):
    end: Duration
    step: Duration
    scheme: Literal["strang", "godunov"] = "strang"
    theta: Annotated[float, Field(ge=0.5, le=1)] | None = None
    cell_step: CellScheme | None = None
    cell_substeps: Count = 1

    @property
    def steps(self) -> int:
        return self.steps_in(self.end)

    def steps_in(self, duration: float) -> int:
        """The fewest steps that cover a duration."""
        return max(1, math.ceil(duration / self.step * (1 - 1e-12)))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.step > self.end:
            raise ValueError(f"'step' ({self.step:g} ms) is longer than 'end' ({self.end:g} ms)")
        if self.end > _MOST_STEPS * self.step:
            raise ValueError(f"this would take {self.end / self.step:.3g} steps; check the units")
        self.fill("theta", 0.5)
        self.fill("cell_step", "midpoint" if self.scheme == "strang" else "euler")
        return self


def _words(value: Any) -> Any:
    return shlex.split(value) if isinstance(value, str) else value


class SolverSection(Section):
    method: Literal["schur", "monolithic"] = "schur"
    rtol: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_iterations: Count = 2000
    first_guess: Literal["projection", "last"] = "projection"
    partitioner: Literal["auto", "scotch", "metis", "blocks"] = "auto"
    petsc_options: Annotated[list[str], BeforeValidator(_words)] = Field(default_factory=list)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.fill("rtol", 2e-3 if self.method == "schur" else 1e-7)
        return self


class Grid(Section):
    rows: Annotated[int, Field(ge=1, le=256)]
    columns: Annotated[int, Field(ge=1, le=256)]
    spacing: Length
    centre: Point


class ElectrodesSection(Section):
    rate: Rate = 10.0
    reference: str = "none"
    points: list[Point] = Field(default_factory=list)
    grid: Grid | None = None
    grids: dict[str, Grid] = Field(default_factory=dict)

    @property
    def grids_by_key(self) -> dict[str, Grid]:
        first = {} if self.grid is None else {"grid": self.grid}
        return first | {f"grids.{name}": grid for name, grid in self.grids.items()}

    @property
    def channels(self) -> list[str]:
        count = len(self.points) + sum(grid.rows * grid.columns for grid in self.grids_by_key.values())
        return [f"e{number}" for number in range(1, count + 1)]

    @model_validator(mode="after")
    def _has_its_reference(self) -> Self:
        if self.reference not in ("none", "average", *self.channels):
            raise ValueError(
                f"'reference' is 'none', 'average' or one of the {len(self.channels)} channels such as 'e1', "
                f"not '{self.reference}'"
            )
        return self


class OutputSection(Section):
    every: Duration | None = None
    fields: list[str] = Field(default=["phi", "Vm"])


class CheckpointSection(Section):
    every: Duration | None = None
    every_wall: WallTime = 900.0
    keep: Annotated[int, Field(ge=2)] = 2


class Job(Section):
    format: int = FORMAT
    name: Name = "job"
    model: Literal["multidomain"]
    coupling: Literal["two-way", "one-way"] = "two-way"
    weighting: Literal["conservative", "source"] = "conservative"
    start_from: JobPath | None = None
    mesh: MeshSection
    space: SpaceSection = SpaceSection()
    tissue: TissueSection
    body: dict[str, BodySection] = Field(default_factory=dict)
    motor_units: list[MotorUnitSection] = Field(default_factory=list)
    pool: PoolSection | None = None
    boundaries: dict[str, BoundarySection] = Field(default_factory=dict)
    time: TimeSection
    solver: SolverSection = SolverSection()
    electrodes: ElectrodesSection = ElectrodesSection()
    output: OutputSection = Field(default_factory=OutputSection)
    checkpoint: CheckpointSection = CheckpointSection()

    @property
    def unit_count(self) -> int:
        return len(self.motor_units) + (self.pool.units if self.pool else 0)

    @field_validator("name")
    @classmethod
    def _names_a_directory(cls, name: str) -> str:
        if re.search(r"[/\x00-\x1f]", name) or name in (".", ".."):
            raise ValueError("must do as the name of a directory")
        return name

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        problems = []
        if not self.unit_count:
            problems.append("motor_units: give at least one [[motor_units]], or a [pool]")
        if self.tissue.min_fraction == 0 and self.weighting != "source":
            problems.append("tissue.min_fraction: 0 makes the system singular unless weighting = 'source'")
        for name in self.output.fields:
            unit = re.fullmatch(r"Vm_([1-9]\d*)", name)
            if name not in ("phi", "Vm") and not (unit and int(unit[1]) <= self.unit_count):
                problems.append(f"output.fields: '{name}' is none of phi, Vm, Vm_1 to Vm_{self.unit_count}")
        if self.electrodes.rate * self.time.step > 100:
            problems.append("electrodes.rate: more than 100 samples in each time step; check the units")
        if problems:
            raise ValueError("\n".join(problems))
        stride = self.time.steps_in(self.time.end / _DEFAULT_FRAMES)
        self.output.fill("every", float(f"{stride * self.time.step:.15g}"))
        return self
