"""A cell model's parameter as a job gives it: a constant, a table by region, a field or a formula.

In each form it may be a percentage of the model's own value.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

from hpcsim.job.parsing.quantities import Quantity
from hpcsim.job.parsing.units import (
    ZERO_CELSIUS,
    is_celsius,
    is_number,
    is_percent,
    parse_percentage,
    parse_quantity,
    parse_temperature,
)
from hpcsim.job.parsing.varying import Varying, VaryingRule
from hpcsim.membrane.catalogue import CellModel
from hpcsim.support.errors import suggest

# A coordinate, the time or a call, none of which a unit has.
_FORMULA = re.compile(r"(?<![^\W\d])[xyzt]\b|\b(?!per\b)[a-z]{3,}\(")
# A constant in kelvin with a value below this is a difference, or in degrees Celsius.
_COLDEST = 200.0


@dataclass(frozen=True)
class RegionalParameter:
    """A parameter's constant in each region, in the model's unit."""

    values: dict[str, float]
    elsewhere: float | None  # a table of percentages leaves the other regions at 100 %


@dataclass(frozen=True)
class VaryingParameter:
    """A field or a formula. In the model's unit the parameter is factor * value + offset."""

    value: Varying
    factor: float = 1.0
    offset: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)  # within which the model holds


def looks_like_formula(value: Any) -> bool:
    """Whether a job's value is a text that was meant as a formula, and would be taken for a unit."""
    return isinstance(value, str) and bool(_FORMULA.search(value))


def read_parameter(model: CellModel, name: str, value: Any) -> float | RegionalParameter | VaryingParameter:
    """Reads one entry of a membrane's `parameters`. A mistake raises a ValueError."""
    _refuse_unknown(model, name)
    parameter = model.parameters[name]
    try:
        if not isinstance(value, dict):
            return _constant(model, name, value)
        if value.keys() & {"field", "formula", "unit"}:
            return _varying(model, name, value)
        return _regional(model, name, value)
    except ValueError as error:
        said = str(error).replace(parameter.base_unit, parameter.unit)
        raise ValueError(said if said.startswith("parameter '") else f"{name}: {said}") from None


def _refuse_unknown(model: CellModel, name: str) -> None:
    if name == model.capacitance:
        raise ValueError(f"set '{name}' as the tissue's or the motor unit's Cm")
    if name == "temperature" and name not in model.parameters:
        others = [
            f"'parameters' may set its {key}" for key in model.parameters if _is_temperature(model, key)
        ]
        advice = others[0] if others else "leave it out, or take a model that has one, such as human-muscle"
        raise ValueError(f"{model.title} has no 'temperature'; {advice}")
    if name not in model.parameters:
        raise ValueError(f"{model.title} has no parameter '{name}'; {suggest(name, model.parameters)}")


def _constant(model: CellModel, name: str, value: Any) -> float:
    parameter = model.parameters[name]
    if looks_like_formula(value):
        unit = f', unit = "{parameter.unit}"' * bool(parameter.unit)
        raise ValueError(f'a formula is written as {{ formula = "..."{unit} }}, or with unit = "%"')
    if (share := parse_percentage(value)) is not None:
        return float(f"{share * _to_scale(model, name):.13g}")
    # Files have units of their own making, so a bare number is taken in the file's.
    if not parameter.unit or (model.digest and is_number(value)):
        if not is_number(value):
            raise ValueError(f"parameter '{name}' is a pure number")
        return float(value)
    if _is_temperature(model, name):
        return _temperature(model, value)
    return float(f"{parse_quantity(value, parameter.base_unit, parameter.unit) / parameter.scale:.13g}")


def _regional(model: CellModel, name: str, table: dict[str, Any]) -> RegionalParameter:
    if not table:
        raise ValueError("the table names no region")
    values = {}
    for region, entry in table.items():
        try:
            if isinstance(entry, dict):
                raise ValueError("expected a constant; for a field or a formula, give the region a membrane")
            values[region] = _constant(model, name, entry)
        except ValueError as error:
            raise ValueError(f"{region}: {error}") from None
    are_shares = all(parse_percentage(entry) is not None for entry in table.values())
    return RegionalParameter(values, model.parameters[name].default if are_shares else None)


def _varying(model: CellModel, name: str, table: dict[str, Any]) -> VaryingParameter:
    parameter, unit = model.parameters[name], table.get("unit")

    def read(quantity: Quantity) -> Varying:
        return VaryingRule(quantity).read(table | {"unit": quantity.unit})

    if is_percent(unit):
        return VaryingParameter(read(Quantity("%", "not negative")), _to_scale(model, name) / 100)
    if not parameter.unit and unit not in (None, ""):
        raise ValueError(f"parameter '{name}' is a pure number, so its only unit is \"%\"")
    if not parameter.unit or (model.digest and unit is None):
        return VaryingParameter(read(Quantity("", "any")))
    is_temperature = _is_temperature(model, name)
    if is_temperature and is_celsius(unit):
        found = VaryingParameter(read(Quantity("degC", "any")), offset=ZERO_CELSIUS)
    else:
        value = VaryingRule(Quantity(parameter.base_unit, "any")).read(table)
        own = replace(value, quantity=Quantity(parameter.unit, "any"), scale=value.scale / parameter.scale)
        found = VaryingParameter(own)
    if not is_temperature:
        return found
    low, high = (celsius + ZERO_CELSIUS for celsius in model.celsius or (-ZERO_CELSIUS, math.inf))
    return replace(found, bounds=(low - 1e-9, high + 1e-9))


def _to_scale(model: CellModel, name: str) -> float:
    """The model's own value of a parameter, of which a job gives a percentage."""
    if _is_temperature(model, name):
        raise ValueError('a temperature takes no percentage; write it like "35 degC"')
    if model.parameters[name].default == 0:
        raise ValueError(f"it is 0 in {model.title}, so a percentage would change nothing")
    return model.parameters[name].default


def _is_temperature(model: CellModel, name: str) -> bool:
    parameter = model.parameters[name]
    return (parameter.base_unit, parameter.scale) == ("K^1", 1.0) and parameter.default > _COLDEST


def _temperature(model: CellModel, value: Any) -> float:
    kelvin = parse_temperature(value)
    if model.celsius and not model.celsius[0] <= round(kelvin - ZERO_CELSIUS, 9) <= model.celsius[1]:
        raise ValueError(
            f"{model.title} holds from {model.celsius[0]:g} to {model.celsius[1]:g} degC, "
            f"not at {kelvin - ZERO_CELSIUS:.6g} degC"
        )
    return kelvin
