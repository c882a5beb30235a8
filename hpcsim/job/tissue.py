"""The tables that describe tissue: [tissue], [body], [[motor_units]], [pool] and [boundaries]."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.section import Count, Name, Point, Section
from hpcsim.job.units import (
    AreaPerVolume,
    Capacitance,
    CurrentDensity,
    Duration,
    Instant,
    Length,
    Rule,
    parse_quantity,
)
from hpcsim.job.varying import (
    AppliedCurrent,
    Conductivity,
    ExtracellularTensor,
    IntracellularTensor,
    Potential,
    check_keys,
)
from hpcsim.membrane.catalogue import CellModel, load_cell_model
from hpcsim.support.errors import suggest


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class Fibres:
    """With nothing set, the fibres are the mesh's lines."""

    spelling: Any = "mesh"
    vector: tuple[float, ...] | None = None
    field: str | None = None
    between: tuple[str, str] | None = None


class _FibresRule(Rule):
    def read(self, value: Any) -> Fibres:
        if value == "mesh":
            return Fibres()
        if isinstance(value, list) and len(value) in (2, 3) and all(map(_is_number, value)) and any(value):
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


@dataclass(frozen=True)
class Cell:
    model: CellModel
    changes: dict[str, float]  # in the model's units
    spelling: Any


class _CellRule(Rule):
    def read(self, value: Any) -> Cell:
        table = value if isinstance(value, dict) else {"name": value}
        check_keys(table, ["name"], ["parameters"])
        model, given = load_cell_model(str(table["name"])), table.get("parameters", {})
        if not isinstance(given, dict):
            raise ValueError("'parameters' is a table")
        return Cell(model, {name: self._parameter(model, name, given[name]) for name in given}, value)

    def _parameter(self, model: CellModel, name: str, value: Any) -> float:
        if name == model.capacitance:
            raise ValueError(f"set '{name}' as the tissue's or the motor unit's Cm")
        if name not in model.parameters:
            raise ValueError(f"{model.name} has no parameter '{name}'; {suggest(name, model.parameters)}")
        parameter = model.parameters[name]
        if not parameter.unit:
            if not _is_number(value):
                raise ValueError(f"parameter '{name}' is a pure number")
            return float(value)
        try:
            return float(
                f"{parse_quantity(value, parameter.base_unit, parameter.unit) / parameter.scale:.13g}"
            )
        except ValueError as error:
            raise ValueError(f"{name}: {str(error).replace(parameter.base_unit, parameter.unit)}") from None

    def write(self, value: Cell) -> Any:
        return value.spelling


CellChoice = Annotated[Cell, _CellRule()]
Fraction = Annotated[float, Field(gt=0, le=1)]
LengthRange = Annotated[list[Length], Field(min_length=2, max_length=2)]


class TissueSection(Section):
    regions: Annotated[list[Name], Field(min_length=1)] | None = None
    fibres: Annotated[Fibres, _FibresRule()] = Fibres()
    sigma_i: IntracellularTensor
    sigma_e: ExtracellularTensor
    membrane: CellChoice = Field(default="hodgkin-huxley", validate_default=True)
    Am: AreaPerVolume = 500.0
    Cm: Capacitance = 1.0
    initial_Vm: Potential | None = None
    fractions: Literal["as-given", "cap", "normalise"] = "as-given"
    min_fraction: Annotated[float, Field(ge=0, lt=1)] = 1e-4


class BodySection(Section):
    sigma: Conductivity


class Territory(Section):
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
    at: Annotated[float, Field(ge=0, le=1)] = 0.5
    width: Length = 0.1
    current: CurrentDensity = 400.0
    duration: Duration = 0.2


class MotorUnitSection(Section):
    """What is left out comes from [tissue]."""

    Am: AreaPerVolume | None = None
    Cm: Capacitance | None = None
    sigma_i: IntracellularTensor | None = None
    membrane: CellChoice | None = None
    initial_Vm: Potential | None = None
    territory: Territory = Territory(shape="muscle")
    junction: Junction = Junction()
    fires_at: list[Instant] = Field(default_factory=list)


class PoolSection(Section):
    units: Count
    seed: Annotated[int, Field(ge=0)] = 0
    fibre_radius: LengthRange = Field(default=[0.004, 0.0055])
    territory_radius: LengthRange
    peak: Fraction | None = None
    junction: Junction = Junction()
    junction_scatter: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    fires_at: list[Instant] = Field(default_factory=list)
    stagger: Instant = 0.0


class BoundarySection(Section):
    type: Literal["ground", "current"]
    current: AppliedCurrent | None = None
    start: Instant | None = None
    duration: Duration | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.type == "ground":
            self.check_keys("a ground", refused=["current", "start", "duration"])
        else:
            self.check_keys("type 'current'", ["current"])
            self.fill("start", 0.0)
        return self
