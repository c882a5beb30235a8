"""A whole job, and its tables for time, solver and checkpoints. docs/jobs.md describes every key."""

import math
import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpcsim.job.conflicts import conflicts
from hpcsim.job.currents import BoundarySection, StimulusSection
from hpcsim.job.membrane import Cell
from hpcsim.job.mesh import MeshSection, SpaceSection
from hpcsim.job.recording import Column, EcgSection, ElectrodesSection, OutputSection
from hpcsim.job.section import Count, JobPath, Name, Point, Section
from hpcsim.job.tissue import BodySection, MotorUnitSection, PoolSection, TissueSection
from hpcsim.job.units import Duration, WallTime
from hpcsim.membrane.codegen import CellScheme

FORMAT = 1
_MOST_STEPS = 10**10
_DEFAULT_FRAMES = 20
_DEFAULT_FIELDS = {
    "multidomain": ["phi", "Vm"],
    "bidomain": ["phi", "Vm", "activation", "repolarisation"],
    "monodomain": ["Vm", "activation", "repolarisation"],
}


class TimeSection(Section):
    end: Duration
    step: Duration
    scheme: Literal["strang", "godunov", "theta", "semi-implicit", "quasi-implicit"] = "strang"
    theta: Annotated[float, Field(ge=0, le=1)] | None = None
    cell_step: CellScheme | None = None
    cell_substeps: Count = 1

    @property
    def is_split(self) -> bool:
        """Whether the cell models take steps of their own."""
        return self.scheme in ("strang", "godunov")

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
        if not self.is_split:
            self.check_keys(f"scheme '{self.scheme}'", refused=["cell_step"])
        if self.scheme.endswith("implicit") and self.theta not in (None, 1):
            raise ValueError(f"scheme '{self.scheme}' has theta = 1; scheme 'theta' takes others")
        if self.is_split and self.theta is not None and self.theta < 0.5:
            raise ValueError(f"scheme '{self.scheme}' needs a 'theta' of at least 0.5")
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


class CheckpointSection(Section):
    every: Duration | None = None
    every_wall: WallTime = 900.0
    keep: Annotated[int, Field(ge=2)] = 2


class Job(Section):
    format: int = FORMAT
    name: Name = "job"
    model: Literal["multidomain", "bidomain", "monodomain"]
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
    stimuli: list[StimulusSection] = Field(default_factory=list)
    time: TimeSection
    solver: SolverSection = Field(default_factory=SolverSection)
    electrodes: ElectrodesSection = ElectrodesSection()
    ecg: EcgSection | None = None
    probes: dict[Column, Point] = Field(default_factory=dict)
    output: OutputSection = Field(default_factory=OutputSection)
    checkpoint: CheckpointSection = CheckpointSection()

    @property
    def unit_count(self) -> int:
        return len(self.motor_units) + (self.pool.units if self.pool else 0)

    @property
    def has_potential(self) -> bool:
        return self.model != "monodomain"

    @property
    def cells(self) -> list[Cell]:
        """Every cell model that the job names."""
        choices = [self.tissue.membrane, *(unit.membrane for unit in self.motor_units if unit.membrane)]
        return [cell for choice in choices for cell in choice.by_region.values()]

    @field_validator("name")
    @classmethod
    def _names_a_directory(cls, name: str) -> str:
        if re.search(r"[/\x00-\x1f]", name) or name in (".", ".."):
            raise ValueError("must do as the name of a directory")
        return name

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if "fields" not in self.output.model_fields_set:
            self.output.fields.extend(_DEFAULT_FIELDS[self.model])
            self.output.model_fields_set.add("fields")
        problems = list(conflicts(self))
        if problems:
            raise ValueError("\n".join(problems))
        stride = self.time.steps_in(self.time.end / _DEFAULT_FRAMES)
        self.output.fill("every", float(f"{stride * self.time.step:.15g}"))
        self._fill_scheme()
        return self

    def _fill_scheme(self) -> None:
        time = self.time
        is_backward = time.scheme.endswith("implicit") or (time.scheme, self.model) == ("godunov", "bidomain")
        time.fill("theta", 1.0 if is_backward else 0.5)
        if time.scheme == "strang":
            time.fill("cell_step", "midpoint")
        elif time.scheme == "godunov":
            time.fill(
                "cell_step", "rush-larsen" if any(cell.model.is_stiff for cell in self.cells) else "euler"
            )
        if self.model == "monodomain":
            self.solver.fill("rtol", 1e-4)
        elif self.solver.method == "monolithic":
            self.solver.fill("rtol", 1e-7)
        else:
            self.solver.fill("rtol", 2e-3 if time.is_split else 1e-5)
