"""The types of a job's keys that carry a unit, each with how it is read and written."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic_core import core_schema

from hpcsim.job.parsing.messages import counting_mistakes
from hpcsim.job.parsing.units import conversion, format_quantity, is_number, parse_quantity
from hpcsim.support.errors import InputError


class Rule:
    """Annotates a type with how a job file spells it."""

    def read(self, value: Any) -> Any:
        """Converts a job file's value to hpcsim's. Raises ValueError if it is wrong."""
        raise NotImplementedError

    def write(self, value: Any) -> Any:
        """Converts hpcsim's value back to a job file's."""
        raise NotImplementedError

    def __get_pydantic_core_schema__(self, _source: Any, _handler: Any) -> Any:
        written = core_schema.plain_serializer_function_ser_schema(self.write)
        return core_schema.no_info_plain_validator_function(
            counting_mistakes(self.read), serialization=written
        )


@dataclass(frozen=True)
class UnitOf(Rule):
    """A job gives the name of a unit that measures the same as `like`."""

    like: str

    def read(self, value: Any) -> str:
        conversion(value, self.like)
        return str(value)

    def write(self, value: str) -> str:
        return value


@dataclass(frozen=True)
class Quantity(Rule):
    """A job gives a number with its unit, which is converted to `unit`."""

    unit: str  # empty for a pure number
    sign: Literal["any", "positive", "not negative"] = "positive"

    def read(self, value: Any) -> float:
        if not (self.unit or is_number(value)):
            raise ValueError(f"expected a number without a unit, not {value!r}")
        number = parse_quantity(value, self.unit) if self.unit else float(value)
        if not self.allows(number):
            raise ValueError(f"{value!r} {self.demand}")
        return number

    def write(self, value: float) -> str | float:
        return format_quantity(value, self.unit) if self.unit else value

    def allows(self, numbers: Any) -> Any:
        """Whether each number is finite and has an allowed sign."""
        lowest = {"any": -math.inf, "positive": 0.0, "not negative": -5e-324}[self.sign]
        return (numbers > lowest) & (numbers < math.inf)

    @property
    def demand(self) -> str:
        """What the sign must be, in the words of an error message."""
        return (
            "must not be negative"
            if self.sign == "not negative"
            else f"must be {self.sign.replace('any', 'finite')}"
        )


Length = Annotated[float, Quantity("cm")]
Coordinate = Annotated[float, Quantity("cm", "any")]
Duration = Annotated[float, Quantity("ms")]
Instant = Annotated[float, Quantity("ms", "not negative")]
WallTime = Annotated[float, Quantity("s")]
Rate = Annotated[float, Quantity("kHz")]
Velocity = Annotated[float, Quantity("m/s")]
AreaPerVolume = Annotated[float, Quantity("1/cm")]
Capacitance = Annotated[float, Quantity("uF/cm^2")]
CurrentDensity = Annotated[float, Quantity("uA/cm^2", "any")]


def parse_wall_time(key: str, text: str) -> float:
    """A wall time in seconds, from a quantity such as "90 min" or from [DAYS-]HH:MM:SS."""
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(text).strip())
    try:
        if clock is None:
            return Quantity("s").read(text)
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return Quantity("s").read(f"{((days * 24 + hours) * 60 + minutes) * 60 + seconds} s")
    except ValueError as error:
        raise InputError(f"{key}: {error}; a wall time is like 45s, 90min, 12h or HH:MM:SS") from None
