"""Values that may vary: a constant, a table by region, a field of the mesh file, or a formula."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from hpcsim.job.parsing.formulas import variables_of
from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.units import conversion
from hpcsim.support.errors import suggest


@dataclass(frozen=True)
class Varying:
    """A value is a constant, a table by region, a field or a formula; exactly one of these is set."""

    quantity: Quantity = dataclasses.field(compare=False)
    spelling: Any
    constant: float | None = None
    by_region: dict[str, float] | None = None
    field: str | None = None
    formula: str | None = None
    scale: float = 1.0  # of a field's or a formula's numbers
    length_scale: float = 1.0  # cm per unit of x, y and z
    time_scale: float = 1.0

    @property
    def depends_on_time(self) -> bool:
        """Whether the value is a formula that uses t."""
        return self.formula is not None and "t" in variables_of(self.formula)


@dataclass(frozen=True)
class Tensor:
    """A conductivity in mS/cm along the fibres and across them, and perhaps within their sheets."""

    along: Varying
    across: Varying  # with a sheet, normal to it
    sheet: Varying | None = None

    @property
    def parts(self) -> dict[str, Varying]:
        """The parts that were given, by the names of their directions."""
        if self.sheet is None:
            return {"along": self.along, "across": self.across}
        return {"along": self.along, "sheet": self.sheet, "normal": self.across}

    @property
    def is_isotropic(self) -> bool:
        """Whether the conductivity is the same in all directions."""
        return self.along == self.across and self.sheet in (None, self.along)


def check_keys(table: Mapping[str, Any], required: Iterable[str], optional: Iterable[str] = ()) -> None:
    """Raises ValueError for the first key of a small table that is unknown or missing."""
    allowed = [*required, *optional]
    for key in table:
        if key not in allowed:
            raise ValueError(f"unknown key '{key}'; {suggest(key, allowed)}")
    for key in required:
        if key not in table:
            raise ValueError(f"'{key}' is missing")


def read_entry(rule: Rule, table: Mapping[str, Any], key: str) -> Any:
    """Reads one entry of a small table, and puts its key before any mistake."""
    try:
        return rule.read(table[key])
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


@dataclass(frozen=True)
class VaryingRule(Rule):
    """A job gives a quantity that may vary in space, and with `in_time` also in time."""

    quantity: Quantity
    in_time: bool = False

    def read(self, value: Any) -> Varying:
        quantity = self.quantity
        if not isinstance(value, dict):
            constant = quantity.read(value)
            return Varying(quantity, quantity.write(constant), constant=constant)
        if not quantity.unit and value.keys() & {"field", "formula"}:
            value = {"unit": ""} | value
        if "field" in value:
            check_keys(value, ["field", "unit"])
            return Varying(
                quantity, value, field=str(value["field"]), scale=conversion(value["unit"], quantity.unit)
            )
        if "formula" in value or "unit" in value:
            check_keys(value, ["formula", "unit"], ["length_unit", "time_unit"])
            if "t" in variables_of(str(value["formula"])) and not self.in_time:
                raise ValueError("this value cannot depend on t")
            spelling = {"length_unit": "cm", "time_unit": "ms"} | value
            return Varying(
                quantity,
                spelling,
                formula=str(value["formula"]),
                scale=conversion(value["unit"], quantity.unit),
                length_scale=conversion(spelling["length_unit"], "cm"),
                time_scale=conversion(spelling["time_unit"], "ms"),
            )
        table = {region: read_entry(quantity, value, region) for region in value}
        return Varying(quantity, {region: quantity.write(v) for region, v in table.items()}, by_region=table)

    def write(self, value: Varying) -> Any:
        return value.spelling


@dataclass(frozen=True)
class TensorRule(Rule):
    """A job gives one conductivity, two (along and across the fibres) or three (fibre, sheet, normal)."""

    along: VaryingRule
    across: VaryingRule

    def read(self, value: Any) -> Tensor:
        if isinstance(value, dict) and "along" in value and value.keys() & {"sheet", "normal"}:
            check_keys(value, ["along", "sheet", "normal"])
            normal, sheet = (read_entry(self.across, value, key) for key in ("normal", "sheet"))
            return Tensor(read_entry(self.along, value, "along"), normal, sheet)
        if isinstance(value, dict) and value.keys() & {"along", "across"}:
            check_keys(value, ["along", "across"])
            return Tensor(read_entry(self.along, value, "along"), read_entry(self.across, value, "across"))
        both = self.along.read(value)
        return Tensor(both, both)

    def write(self, value: Tensor) -> Any:
        return {direction: part.spelling for direction, part in value.parts.items()}


CONDUCTIVITY = VaryingRule(Quantity("mS/cm"))
ExtracellularTensor = Annotated[Tensor, TensorRule(CONDUCTIVITY, CONDUCTIVITY)]
IntracellularTensor = Annotated[
    Tensor, TensorRule(CONDUCTIVITY, VaryingRule(Quantity("mS/cm", "not negative")))
]
Potential = Annotated[Varying, VaryingRule(Quantity("mV", "any"))]
AppliedCurrent = Annotated[Varying, VaryingRule(Quantity("uA/cm^2", "any"), in_time=True)]
VolumeCurrent = Annotated[Varying, VaryingRule(Quantity("uA/cm^3", "any"), in_time=True)]
CellState = Annotated[Varying, VaryingRule(Quantity("", "any"))]
