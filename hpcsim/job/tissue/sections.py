"""The tables that describe tissue: [tissue], [body], [[motor_units]], [pool] and [muscles]."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import (
    AreaPerVolume,
    Capacitance,
    CurrentDensity,
    Duration,
    Instant,
    Length,
    Quantity,
    Rule,
    Velocity,
)
from hpcsim.job.parsing.section import Count, Name, Point, Section
from hpcsim.job.parsing.units import is_percent, parse_percentage
from hpcsim.job.parsing.varying import (
    CONDUCTIVITY,
    CellState,
    ExtracellularTensor,
    IntracellularTensor,
    Potential,
    Tensor,
    TensorRule,
    Varying,
    VaryingRule,
    read_entry,
)
from hpcsim.job.tissue.drive import Drive, Recruitment
from hpcsim.job.tissue.fibres import LONG_AXIS, Fibres, FibresRule
from hpcsim.job.tissue.listed import Distribution
from hpcsim.job.tissue.membrane import CellChoice
from hpcsim.job.tissue.pools.force import Twitch
from hpcsim.job.tissue.pools.state import PoolState
from hpcsim.support.arrays import Floats

Fraction = Annotated[float, Field(gt=0, le=1)]
LengthRange = Annotated[list[Length], Field(min_length=2, max_length=2)]


DEFAULT_AM = 500.0  # 1/cm
# In mS/cm along and across the fibres, after Clerc (J Physiol 255:335, 1976). Tuning keeps only their ratios.
_CLERC = {"sigma_i": (1.7, 0.19), "sigma_e": (6.2, 2.4)}


class _AreaRule(Rule):
    """Reads Am: a constant, or a value that varies in space. A percentage is one of the default."""

    def read(self, value: Any) -> float | Varying:
        def absolute(entry: Any) -> Any:
            share = parse_percentage(entry)
            return entry if share is None else f"{share * DEFAULT_AM:.15g} /cm"

        rule = VaryingRule(Quantity("1/cm"))
        if not isinstance(value, dict):
            return rule.quantity.read(absolute(value))
        if is_percent(value.get("unit")):
            found = rule.read(value | {"unit": "1/cm"})
            return replace(found, spelling=found.spelling | {"unit": "%"}, scale=DEFAULT_AM / 100)
        return rule.read({key: absolute(entry) for key, entry in value.items()})

    def write(self, value: float | Varying) -> Any:
        return value.spelling if isinstance(value, Varying) else Quantity("1/cm").write(value)


_VELOCITY = VaryingRule(Quantity("m/s"))


class TissueSection(Section):
    """The table [tissue]: the excitable regions, with their fibres, conductivities and cell model.

    Conductivities are in mS/cm, Am in 1/cm, Cm in uF/cm^2 and Vm in mV. With a `conduction_velocity`, in
    m/s, the conductivities give only the ratio of sigma_i to sigma_e in each direction.
    """

    regions: Annotated[list[Name], Field(min_length=1)] | None = None
    fibres: Annotated[Fibres, FibresRule()] = Fibres()
    sheets: Annotated[Fibres, FibresRule()] | None = None
    sigma_i: IntracellularTensor
    sigma_e: ExtracellularTensor | None = None
    conduction_velocity: Annotated[Tensor, TensorRule(_VELOCITY, _VELOCITY)] | None = None
    membrane: CellChoice = Field(default="hodgkin-huxley", validate_default=True)
    Am: Annotated[float | Varying, _AreaRule()] = DEFAULT_AM
    Cm: Capacitance | None = None
    initial_Vm: Potential | None = None
    initial_states: dict[str, CellState] | None = None
    fractions: Literal["as-given", "cap", "normalise"] = "as-given"
    min_fraction: Annotated[float, Field(ge=0, lt=1)] = 1e-4


def with_conductivities_to_tune(settings: dict[str, Any]) -> dict[str, Any]:
    """A job's settings, with the conductivities that a tissue with a `conduction_velocity` may leave out."""
    tissue = settings.get("tissue")
    if not isinstance(tissue, dict) or "conduction_velocity" not in tissue:
        return settings
    velocity = tissue["conduction_velocity"]
    has_directions = isinstance(velocity, dict) and "along" in velocity
    defaults = {
        key: {"along": f"{along} mS/cm", "across": f"{across if has_directions else along} mS/cm"}
        for key, (along, across) in _CLERC.items()
        if key == "sigma_i" or settings.get("model") != "monodomain"
    }
    return settings | {"tissue": defaults | tissue}


class _PassiveRule(Rule):
    """Reads a conductivity that may vary in space, or { along, across }."""

    def read(self, value: Any) -> Tensor:
        if isinstance(value, dict) and value.keys() == {"along", "across"}:
            return Tensor(*(read_entry(CONDUCTIVITY, value, key) for key in ("along", "across")))
        return Tensor(*[CONDUCTIVITY.read(value)] * 2)

    def write(self, value: Tensor) -> Any:
        along, across = value.along.spelling, value.across.spelling
        return along if value.is_isotropic else {"along": along, "across": across}


class BodySection(Section):
    """A table [body.REGION]: a passive region's conductivity in mS/cm, and the direction of its `along`."""

    sigma: Annotated[Tensor, _PassiveRule()]
    direction: Annotated[Fibres, FibresRule()] | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if not self.sigma.is_isotropic:
            self.check_keys("a 'sigma' with 'along' and 'across'", ["direction"])
        if self.direction is not None and self.direction.vector is None and self.direction != LONG_AXIS:
            raise ValueError("'direction' is a vector, or 'long-axis'")
        return self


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


class Scatter(Section):
    """How a unit's fibres differ.

    `end_plates` and `fibre_ends` are the widths in cm of the zones in which those lie. `velocity` is the
    coefficient of variation of their conduction velocity.
    """

    end_plates: Annotated[float, Quantity("cm", "not negative")] = 0.0
    fibre_ends: Annotated[float, Quantity("cm", "not negative")] = 0.0
    velocity: Annotated[float, Field(ge=0, le=0.25)] = 0.0


class MotorUnitSection(Section):
    """An entry of [[motor_units]]. A property that it leaves out comes from its muscle or [tissue]."""

    muscle: Name | None = None
    Am: AreaPerVolume | None = None
    Cm: Capacitance | None = None
    sigma_i: IntracellularTensor | None = None
    membrane: CellChoice | None = None
    initial_Vm: Potential | None = None
    territory: Territory = Territory(shape="muscle")
    junction: Junction = Junction()
    scatter: Scatter | None = None
    fires_at: list[Instant] = Field(default_factory=list)


class PoolSection(Section):
    """The table [pool], which generates motor units of rising size from a seed. It is in cm and ms."""

    units: Count
    seed: Annotated[int, Field(ge=0)] = 0
    fibre_radius: LengthRange | None = None
    conduction_velocity: Annotated[list[Velocity], Field(min_length=2, max_length=2)] | None = None  # m/s
    territory_radius: LengthRange | None = None
    distribution: Distribution | None = None
    peak: Fraction | None = None
    innervation: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = None
    junction: Junction = Junction()
    scatter: Scatter | None = None
    junction_scatter: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    fires_at: list[Instant] = Field(default_factory=list)
    stagger: Instant = 0.0
    drive: Drive | None = None
    recruitment: Recruitment = Recruitment()
    twitch: Twitch = Twitch()
    fatigue: bool = False
    slowing: Annotated[float, Field(ge=0, le=0.8)] = 0.6

    def fresh(self) -> PoolState:
        """The pool's units before their first discharge."""
        return PoolState(self.units, self.recruitment, self.twitch, self.fatigue)

    @property
    def fibre_radii(self) -> Floats:
        """Each unit's fibre radius in cm, rising exponentially. Velocities have to be made radii first."""
        assert self.fibre_radius is not None
        return np.geomspace(self.fibre_radius[0], self.fibre_radius[1], self.units)

    @property
    def fibre_counts(self) -> list[int] | None:
        """Each unit's innervation number, rising exponentially, or None if the pool gives none."""
        if self.innervation is None:
            return None
        first, last = self.innervation
        return [round(first * (last / first) ** (k / max(1, self.units - 1))) for k in range(self.units)]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.conduction_velocity is None:
            self.fill("fibre_radius", [0.004, 0.0055])
        else:
            self.check_keys("a pool with a 'conduction_velocity'", refused=["fibre_radius"])
        if self.distribution is None:
            self.check_keys("a pool without a 'distribution'", ["territory_radius"])
        else:
            self.check_keys("a pool with a 'distribution'", refused=["territory_radius", "innervation"])
        if self.innervation is not None:
            self.check_keys("a pool with 'innervation' numbers", refused=["peak"])
        return self


class MuscleSection(Section):
    """A table [muscles.NAME]: one muscle with its pool. A key that it leaves out comes from [tissue]."""

    regions: Annotated[list[Name], Field(min_length=1)] | None = None
    fibres: Annotated[Fibres, FibresRule()] | None = None
    sheets: Annotated[Fibres, FibresRule()] | None = None
    sigma_i: IntracellularTensor | None = None
    sigma_e: ExtracellularTensor | None = None
    membrane: CellChoice | None = None
    Am: AreaPerVolume | None = None
    Cm: Capacitance | None = None
    initial_Vm: Potential | None = None
    initial_states: dict[str, CellState] | None = None
    fractions: Literal["as-given", "cap", "normalise"] | None = None
    min_fraction: Annotated[float, Field(ge=0, lt=1)] | None = None
    pool: PoolSection | None = None

    def over(self, name: str, defaults: TissueSection) -> TissueSection:
        """The tissue of the muscle with this name."""
        own = {
            key: value
            for key in TissueSection.model_fields
            if (value := getattr(self, key, None)) is not None
        }
        return defaults.model_copy(update={"regions": [name]} | own)
