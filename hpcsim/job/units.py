"""Quantities with units. Inside hpcsim they are plain floats in cm, ms, mV, mS, uF and uA."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic_core import core_schema

from hpcsim.support.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_FACTOR = r"[^\W\d]+(?:\s*(?:\^|\*\*)\s*-?\d\d?)?"
_UNIT = re.compile(rf"(?:1?\s*/\s*)?\(?{_FACTOR}(?:\s*[*/ ·]\s*\(?{_FACTOR}\)?){{0,8}}")
_KINDS = {
    "cm": "a length",
    "ms": "a time",
    "s": "a time",
    "V": "a potential",
    "K": "an absolute temperature",
    "mol/m^3": "a concentration",
    "A/m^2": "a current or a current per area",
    "kHz": "a rate",
    "mV": "a potential",
    "mS/cm": "a conductivity",
    "1/cm": "an area per volume",
    "uF/cm^2": "a capacitance per area",
    "uA/cm^2": "a current per area",
    "uA/cm^3": "a current per volume",
}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def conversion(unit: Any, target: str) -> float:
    """How many of `target` make one `unit`."""
    if unit == target:
        return 1.0
    if not isinstance(unit, str) or not _UNIT.fullmatch(unit.strip()):
        hint = "; write a decimal point, not a comma" if str(unit).startswith(",") else ""
        raise ValueError(f"{unit!r} is no unit{hint}")
    spelt = re.sub(r"^\s*/", "1/", unit.replace("·", "*"))
    try:
        one = _registry().Quantity(1.0, _registry().parse_units(spelt))
    except Exception:  # pint's parser has no one error
        raise ValueError(f"unknown unit '{unit}'") from None
    if not one.is_compatible_with(target):
        expected = f"{_KINDS[target]}, such as {target}" if target in _KINDS else f"a unit like {target}"
        raise ValueError(f"wrong unit '{unit}': expected {expected}")
    if _registry().Quantity(0.0, one.units).to(target).magnitude:
        raise ValueError(
            f"wrong unit '{unit}': its zero is not that of {target}; write the value in {target}"
        )
    return float(one.to(target).magnitude)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def parse_quantity(value: Any, unit: str, example: str | None = None) -> float:
    example = (example or unit).removeprefix("1")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f'expected a number with its unit, such as "1 {example}"')
    match = _QUANTITY.fullmatch(str(value))
    if match is None:
        raise ValueError(f'cannot read {value!r}: expected a number with its unit, such as "1 {example}"')
    number, given = float(match[1]), match[2]
    if not given and number != 0:
        raise ValueError(f'{match[1]} needs a unit: write, for example, "{match[1]} {example}"')
    # Rounded, so that "200 um" and "0.2 mm" are the same float.
    converted = float(f"{number * conversion(given or unit, unit):.15g}")
    if not math.isfinite(converted):
        raise ValueError(f"{value!r} is too large")
    return converted


def parse_wall_time(key: str, text: str) -> float:
    """Seconds, from a quantity such as "90 min" or from [DAYS-]HH:MM:SS."""
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(text).strip())
    try:
        if clock is None:
            return Quantity("s").read(text)
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return Quantity("s").read(f"{((days * 24 + hours) * 60 + minutes) * 60 + seconds} s")
    except ValueError as error:
        raise InputError(f"{key}: {error}; a wall time is like 45s, 90min, 12h or HH:MM:SS") from None


def format_quantity(value: float, unit: str) -> str:
    return f"{value:.15g} {unit.removeprefix('1')}"


class Rule:
    """Annotates a type with how a job file spells it."""

    def read(self, value: Any) -> Any:
        raise NotImplementedError

    def write(self, value: Any) -> Any:
        raise NotImplementedError

    def __get_pydantic_core_schema__(self, _source: Any, _handler: Any) -> Any:
        written = core_schema.plain_serializer_function_ser_schema(self.write)
        return core_schema.no_info_plain_validator_function(self.read, serialization=written)


@dataclass(frozen=True)
class Quantity(Rule):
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
        """Elementwise. NaN is never allowed."""
        lowest = {"any": -math.inf, "positive": 0.0, "not negative": -5e-324}[self.sign]
        return (numbers > lowest) & (numbers < math.inf)

    @property
    def demand(self) -> str:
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
AreaPerVolume = Annotated[float, Quantity("1/cm")]
Capacitance = Annotated[float, Quantity("uF/cm^2")]
CurrentDensity = Annotated[float, Quantity("uA/cm^2", "any")]
