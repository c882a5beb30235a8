"""The key `membrane`: a cell model with its parameters, for a whole tissue or by region."""

import re
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any

from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.section import READING, existing, located
from hpcsim.job.parsing.units import ZERO_CELSIUS, is_number, parse_quantity, parse_temperature
from hpcsim.job.parsing.varying import check_keys, read_entry
from hpcsim.membrane.adaptation import Hints
from hpcsim.membrane.catalogue import CellModel, load_cell_model
from hpcsim.membrane.files import load_cell_file
from hpcsim.support.errors import suggest

# A coordinate, the time or a call, none of which a unit has.
_FORMULA = re.compile(r"(?<![^\W\d])[xyzt]\b|\b(?!per\b)[a-z]{3,}\(")

_OPTIONAL = ["parameters", "initial", "temperature"]
# A constant in kelvin with a value below this is a difference, or in degrees Celsius.
_COLDEST = 200.0


@dataclass(frozen=True)
class Cell:
    """A cell model with the parameters and starting values that a job gives it."""

    model: CellModel
    changes: dict[str, float]  # in the model's units
    initial: dict[str, float]


@dataclass(frozen=True)
class Cells:
    """The cell of each region, and how the job spelt them."""

    by_region: dict[str | None, Cell]  # None, if it is the only key, stands for all regions
    spelling: Any


class _CellsRule(Rule):
    """Reads a name, a table with `name` or `file`, or a table of those by region."""

    def read(self, value: Any) -> Cells:
        if (
            not isinstance(value, dict)
            or not value
            or value.keys() & {"name", "file", "parameters", "temperature"}
        ):
            return _cells(value)
        by_region: dict[str | None, Cell] = {}
        spelling = {}
        for region, entry in value.items():
            try:
                cells = _cells(entry)
                if None not in cells.by_region:
                    raise ValueError("parameters cannot be by region within a region")
            except ValueError as error:
                raise ValueError(f"{region}: {error}") from None
            by_region[region], spelling[region] = cells.by_region[None], cells.spelling
        return Cells(by_region, spelling)

    def write(self, value: Cells) -> Any:
        return value.spelling


def read_cell(value: Any) -> Cell:
    """Reads the value of `membrane` for a single cell. A mistake raises a ValueError."""
    cells = _cells(value).by_region
    if None not in cells:
        raise ValueError("one cell has no regions")
    return cells[None]


def _cells(value: Any) -> Cells:
    """Reads one cell model, whose parameters may be tables by region."""
    table = value if isinstance(value, dict) else {"name": value}
    if "file" in table:
        check_keys(table, ["file"], [*_OPTIONAL, "digest", *(field.name for field in fields(Hints))])
        if not READING.get().needs_files:
            return Cells(
                {None: Cell(replace(load_cell_model("hodgkin-huxley"), name="absent"), {}, {})}, value
            )
        path = existing(located(table["file"]))
        model = load_cell_file(path, _hints(table))
        value = table | {"file": str(path), "digest": model.digest}
    else:
        check_keys(table, ["name"], _OPTIONAL)
        model = load_cell_model(str(table["name"]))
    given, initial = table.get("parameters", {}), table.get("initial", {})
    if not (isinstance(given, dict) and isinstance(initial, dict)):
        raise ValueError("'parameters' and 'initial' are tables")
    given, starts = (
        _dotted(model, given),
        {name: _start(model, name, x) for name, x in _dotted(model, initial).items()},
    )
    if "temperature" in table:
        if "temperature" in given:
            raise ValueError("give 'temperature' once, and not among the 'parameters' too")
        given = given | {"temperature": table["temperature"]}
    for name, entry in given.items():
        _refuse_varying(name, entry, "a parameter takes a constant, or a table of constants by region")
    tables = [entry for entry in given.values() if isinstance(entry, dict)]
    if any(not entry or entry.keys() != tables[0].keys() for entry in tables):
        raise ValueError("parameters that are given by region have to name the same regions")
    by_region = {}
    for region in tables[0] if tables else [None]:
        own = {name: entry[region] if isinstance(entry, dict) else entry for name, entry in given.items()}
        by_region[region] = Cell(model, {name: _parameter(model, name, x) for name, x in own.items()}, starts)
    return Cells(by_region, value)


def _dotted(model: CellModel, table: dict[str, Any]) -> dict[str, Any]:
    """Flattens the keys component.name, which TOML reads as nested tables."""
    components = {name.partition(".")[0] for name in (*model.parameters, *model.gates) if "." in name}
    flat = {key: value for key, value in table.items() if not (key in components and isinstance(value, dict))}
    return flat | {f"{key}.{name}": x for key in table.keys() - flat.keys() for name, x in table[key].items()}


def _refuse_varying(name: str, value: Any, advice: str) -> None:
    """Refuses a formula or a field, which would be taken for a unit or for a region called "formula"."""
    for entry in [value, *(value.values() if isinstance(value, dict) else [])]:
        kinds = entry.keys() & {"formula", "field"} if isinstance(entry, dict) else set()
        if kinds or (isinstance(entry, str) and _FORMULA.search(entry)):
            raise ValueError(f"{name} cannot be a {min(kinds, default='formula')}; {advice}")


def _hints(table: dict[str, Any]) -> Hints:
    if table.get("polarity", 1) not in (1, -1):
        raise ValueError("'polarity' is 1 or -1")
    offset = read_entry(Quantity("mV", "any"), table, "offset") if "offset" in table else None
    names = {key: str(table[key]) for key in ("voltage", "stimulus", "capacitance") if key in table}
    return Hints(**names, polarity=table.get("polarity"), offset=offset)


def _start(model: CellModel, name: str, value: Any) -> float:
    if name != "Vm" and name not in model.gates:
        raise ValueError(
            f"initial: {model.title} has no state '{name}'; {suggest(name, ['Vm', *model.gates])}"
        )
    _refuse_varying(f"initial: {name}", value, "use tissue.initial_Vm or tissue.initial_states for that")
    return float(read_entry(Quantity("mV" if name == "Vm" else "", "any"), {name: value}, name))


def _parameter(model: CellModel, name: str, value: Any) -> float:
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
    parameter = model.parameters[name]
    # Files have units of their own making, so a bare number is taken in the file's.
    if not parameter.unit or (model.digest and is_number(value)):
        if not is_number(value):
            raise ValueError(f"parameter '{name}' is a pure number")
        return float(value)
    try:
        if _is_temperature(model, name):
            return _temperature(model, value)
        return float(f"{parse_quantity(value, parameter.base_unit, parameter.unit) / parameter.scale:.13g}")
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).replace(parameter.base_unit, parameter.unit)}") from None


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


CellChoice = Annotated[Cells, _CellsRule()]
