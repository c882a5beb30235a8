"""The table [electrolyte]. Values are in SI."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.section import Section
from hpcsim.job.parsing.varying import Varying, VaryingRule, check_keys, read_entry

_SPEED = VaryingRule(Quantity("m/s", "any"), in_time=True)
_WATER = 8.93e-7  # m^2/s, its kinematic viscosity at 25 degrees Celsius


@dataclass(frozen=True)
class Velocity:
    """A value for each axis, or else a vector field of the mesh file."""

    spelling: Any
    components: list[Varying]
    field: Varying | None = None


class _VelocityRule(Rule):
    """Reads a velocity in m/s: a list with a value for each axis, or a vector field of the mesh."""

    def read(self, value: Any) -> Velocity:
        if isinstance(value, list) and len(value) in (1, 2, 3):
            axes = dict(zip("xyz", value, strict=False))
            return Velocity(value, [read_entry(_SPEED, axes, axis) for axis in axes])
        if not (isinstance(value, dict) and "field" in value):
            raise ValueError("expected a list with a value for each axis, or { field = NAME, unit = UNIT }")
        check_keys(value, ["field", "unit"])
        return Velocity(value, [], _SPEED.read(value))

    def write(self, value: Velocity) -> Any:
        return value.spelling


class _RotationRule(Rule):
    """Reads an angular velocity in rad/s. Hertz are revolutions in a second."""

    def read(self, value: Any) -> float:
        speed = Quantity("rad/s").read(value.lower() if isinstance(value, str) and "RPM" in value else value)
        if re.search("hz|hertz", value, re.IGNORECASE):
            return 2 * math.pi * speed
        if not re.search("rpm|rps|rad|rev|turn", value, re.IGNORECASE):
            raise ValueError(f"{value!r} may count turns or radians; write rpm, Hz or rad/s")
        return speed

    def write(self, value: float) -> Any:
        return Quantity("rad/s").write(value)


class ElectrolyteSection(Section):
    """The table [electrolyte]: temperature in K, treatment of charge, relative permittivity, and flow.

    `rotation` is a disc's speed in rad/s, and `viscosity` is kinematic, in m^2/s.
    """

    temperature: Annotated[float, Quantity("K")] = 298.15
    charge: Literal["electroneutral", "poisson", "supported"] = "electroneutral"
    permittivity: Annotated[Varying, VaryingRule(Quantity(""))] = Field(default=78.4, validate_default=True)
    velocity: Annotated[Velocity, _VelocityRule()] | None = None
    rotation: Annotated[float, _RotationRule()] | None = None
    viscosity: Annotated[float, Quantity("m^2/s")] | None = None
    stabilise: bool = True

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.rotation is None:
            self.check_keys("an electrolyte without 'rotation'", refused=["viscosity"])
        else:
            self.check_keys("a 'rotation'", refused=["velocity"])
            self.__dict__["rotation"] = float(f"{self.rotation:.15g}")
            self.fill("viscosity", _WATER)
        return self
