"""The key `membrane`: a cell model with its parameters, for a whole tissue or by region."""

from dataclasses import dataclass
from typing import Annotated, Any

from hpcsim.job.units import Rule, is_number, parse_quantity
from hpcsim.job.varying import check_keys
from hpcsim.membrane.catalogue import CellModel, load_cell_model
from hpcsim.support.errors import suggest


@dataclass(frozen=True)
class Cell:
    model: CellModel
    changes: dict[str, float]  # in the model's units


@dataclass(frozen=True)
class Cells:
    by_region: dict[str | None, Cell]  # None, if it is the only key, stands for all regions
    spelling: Any


class _CellsRule(Rule):
    def read(self, value: Any) -> Cells:
        if not isinstance(value, dict) or not value or value.keys() & {"name", "parameters"}:
            return Cells(_cells(value), value)
        by_region: dict[str | None, Cell] = {}
        for region, entry in value.items():
            try:
                cells = _cells(entry)
                if None not in cells:
                    raise ValueError("parameters cannot be by region within a region")
            except ValueError as error:
                raise ValueError(f"{region}: {error}") from None
            by_region[region] = cells[None]
        return Cells(by_region, value)

    def write(self, value: Cells) -> Any:
        return value.spelling


def _cells(value: Any) -> dict[str | None, Cell]:
    """One model, whose parameters may be tables by region."""
    table = value if isinstance(value, dict) else {"name": value}
    check_keys(table, ["name"], ["parameters"])
    model, given = load_cell_model(str(table["name"])), table.get("parameters", {})
    if not isinstance(given, dict):
        raise ValueError("'parameters' is a table")
    tables = [entry for entry in given.values() if isinstance(entry, dict)]
    if any(not entry or entry.keys() != tables[0].keys() for entry in tables):
        raise ValueError("parameters that are given by region have to name the same regions")
    return {
        region: Cell(
            model,
            {
                name: _parameter(model, name, entry[region] if isinstance(entry, dict) else entry)
                for name, entry in given.items()
            },
        )
        for region in (tables[0] if tables else [None])
    }


def _parameter(model: CellModel, name: str, value: Any) -> float:
    if name == model.capacitance:
        raise ValueError(f"set '{name}' as the tissue's or the motor unit's Cm")
    if name not in model.parameters:
        raise ValueError(f"{model.name} has no parameter '{name}'; {suggest(name, model.parameters)}")
    parameter = model.parameters[name]
    if not parameter.unit:
        if not is_number(value):
            raise ValueError(f"parameter '{name}' is a pure number")
        return float(value)
    try:
        return float(f"{parse_quantity(value, parameter.base_unit, parameter.unit) / parameter.scale:.13g}")
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).replace(parameter.base_unit, parameter.unit)}") from None


CellChoice = Annotated[Cells, _CellsRule()]
