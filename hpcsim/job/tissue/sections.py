"""The tables that describe tissue: [tissue], [body], [[motor_units]] and [pool]."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import (
    AreaPerVolume,
    Capacitance,
    CurrentDensity,
    Duration,
    Instant,
    Length,
    Rule,
)
from hpcsim.job.parsing.section import Count, Name, Point, Section
from hpcsim.job.parsing.units import is_number
from hpcsim.job.parsing.varying import (
    CellState,
    Conductivity,
    ExtracellularTensor,
    IntracellularTensor,
    Potential,
    check_keys,
)
from hpcsim.job.tissue.drive import Drive, Recruitment
from hpcsim.job.tissue.listed import Distribution
from hpcsim.job.tissue.membrane import CellChoice


@dataclass(frozen=True)
class Fibres:
    """The fibres' direction: a vector, a field, from one boundary to another, or else the mesh's lines."""

    spelling: Any = "mesh"
    vector: tuple[float, ...] | None = None
    field: str | None = None
    between: tuple[str, str] | None = None


class _FibresRule(Rule):
    """Reads a direction: "mesh", a vector, { field } or { from, to }."""

    def read(self, value: Any) -> Fibres:
        if value == "mesh":
            return Fibres()
        if isinstance(value, list) and len(value) in (2, 3) and all(map(is_number, value)) and any(value):
            return Fibres(value, vector=tuple(x / math.hypot(*value) for x in [*value, 0][:3]))
        if isinstance(value, dict) and "field" in value:
            check_keys(value, ["field"])
            return Fibres(value, field=str(value["field"]))
        if isinstance(value, dict):
            check_keys(value, ["from", "to"])
            return Fibres(value, between=(str(value["from"]), str(value["to"])))
        raise ValueError(
            'expected a non-zero vector, "mesh", { field = NAME } or { from = BOUNDARY, to = BOUNDARY }'
        )

    def write(self, value: Fibres) -> Any:
        return value.spelling


Fraction = Annotated[float, Field(gt=0, le=1)]
LengthRange = Annotated[list[Length], Field(min_length=2, max_length=2)]


class TissueSection(Section):
    """The table [tissue]: the excitable regions, with their fibres, conductivities and cell model.

    Conductivities are in mS/cm, Am in 1/cm, Cm in uF/cm^2 and Vm in mV.
    """

    regions: Annotated[list[Name], Field(min_length=1)] | None = None
    fibres: Annotated[Fibres, _FibresRule()] = Fibres()
    sheets: Annotated[Fibres, _FibresRule()] | None = None
    sigma_i: IntracellularTensor
    sigma_e: ExtracellularTensor | None = None
    membrane: CellChoice = Field(default="hodgkin-huxley", validate_default=True)
    Am: AreaPerVolume = 500.0
    Cm: Capacitance | None = None
    initial_Vm: Potential | None = None
    initial_states: dict[str, CellState] | None = None
    fractions: Literal["as-given", "cap", "normalise"] = "as-given"
    min_fraction: Annotated[float, Field(ge=0, lt=1)] = 1e-4


class BodySection(Section):
    """A table [body.REGION]: the conductivity of a passive region, in mS/cm."""

    sigma: Conductivity


class Territory(Section):
    """A motor unit's territory: the shape of its volume fraction across the muscle. Lengths are in cm."""

    shape: Literal["parabolic", "gaussian", "uniform", "muscle", "field"] = "parabolic"
    through: Point | None = None
    radius: Length | None = None
    cutoff: Length | None = None
    field: Name | None = None
    peak: Fraction = 1.0

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        case, tube = f"shape '{self.shape}'", ["through", "radius"]
        if self.shape == "muscle":
            self.check_keys(case, refused=[*tube, "cutoff", "field"])
        elif self.shape == "field":
            self.check_keys(case, ["field"], [*tube, "cutoff"])
        elif self.shape == "gaussian":
            self.check_keys(case, tube, ["field"])
            self.fill("cutoff", float(f"{3 * (self.radius or 0):.15g}"))
        else:
            self.check_keys(case, tube, ["cutoff", "field"])
        return self


class Junction(Section):
    """A motor unit's neuromuscular junction, and the pulse that each discharge injects there.

    `at` is a fraction of the fibres' length, `width` is in cm, `current` in uA/cm^2 and `duration` in ms.
    """

    at: Annotated[float, Field(ge=0, le=1)] = 0.5
    width: Length = 0.1
    current: CurrentDensity = 400.0
    duration: Duration = 0.2


class MotorUnitSection(Section):
    """An entry of [[motor_units]]. A property that it leaves out comes from [tissue]."""

    Am: AreaPerVolume | None = None
    Cm: Capacitance | None = None
    sigma_i: IntracellularTensor | None = None
    membrane: CellChoice | None = None
    initial_Vm: Potential | None = None
    territory: Territory = Territory(shape="muscle")
    junction: Junction = Junction()
    fires_at: list[Instant] = Field(default_factory=list)


class PoolSection(Section):
    """The table [pool], which generates motor units of rising size from a seed. It is in cm and ms."""

    units: Count
    seed: Annotated[int, Field(ge=0)] = 0
    fibre_radius: LengthRange = Field(default=[0.004, 0.0055])
    territory_radius: LengthRange | None = None
    distribution: Distribution | None = None
    peak: Fraction | None = None
    innervation: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = None
    junction: Junction = Junction()
    junction_scatter: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    fires_at: list[Instant] = Field(default_factory=list)
    stagger: Instant = 0.0
    drive: Drive | None = None
    recruitment: Recruitment = Recruitment()

    @property
    def fibre_counts(self) -> list[int] | None:
        """Each unit's innervation number, rising exponentially, or None if the pool gives none."""
        if self.innervation is None:
            return None
        first, last = self.innervation
        return [round(first * (last / first) ** (k / max(1, self.units - 1))) for k in range(self.units)]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.distribution is None:
            self.check_keys("a pool without a 'distribution'", ["territory_radius"])
        else:
            self.check_keys("a pool with a 'distribution'", refused=["territory_radius", "innervation"])
        if self.innervation is not None:
            self.check_keys("a pool with 'innervation' numbers", refused=["peak"])
        return self
