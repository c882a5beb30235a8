"""The key `membrane`: a cell model with its parameters, for a whole tissue or by region."""

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Annotated, Any

from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.section import READING, existing, located
from hpcsim.job.parsing.varying import check_keys, read_entry
from hpcsim.job.tissue.parameters import (
    RegionalParameter,
    VaryingParameter,
    looks_like_formula,
    read_parameter,
)
from hpcsim.membrane.adaptation import Hints
from hpcsim.membrane.catalogue import CellModel, load_cell_model
from hpcsim.membrane.codegen.module import CellScheme
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.files import load_cell_file
from hpcsim.membrane.pacing import Pacing, prepaced
from hpcsim.support.errors import suggest

_OPTIONAL = ["parameters", "initial", "temperature", "prepace"]


@dataclass(frozen=True)
class Cell:
    """A cell model with the parameters, the starting values and the pre-pacing that a job gives it."""

    model: CellModel
    changes: dict[str, float]  # the constant parameters, in the model's units
    initial: dict[str, float]
    regional: dict[str, RegionalParameter] = field(default_factory=dict)
    varying: dict[str, VaryingParameter] = field(default_factory=dict)
    varying_model: CellModel | None = None  # whose kernels take those for each cell
    prepace: Pacing | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether all its parameters are constants."""
        return not (self.regional or self.varying)

    def with_constants(self, values: dict[str, float]) -> "Cell":
        """The cell with these constants in place of parameters that vary."""
        regional, varying = (
            {name: entry for name, entry in table.items() if name not in values}
            for table in (self.regional, self.varying)
        )
        assert len(varying) in (0, len(self.varying))
        kept: dict[str, Any] = {"regional": regional, "varying": varying}
        return replace(
            self, changes=self.changes | values, varying_model=self.varying_model if varying else None, **kept
        )

    def membrane(self, scheme: CellScheme, Cm: float) -> Membrane:
        """The compiled cell, which starts where its pre-pacing ends. It has the constant parameters only."""
        initial = self.initial
        if self.prepace is not None:
            paced = prepaced(Membrane(self.model, "midpoint", Cm, self.changes, initial), self.prepace)
            initial = dict(zip(("Vm", *self.model.gates), paced.states[:, 0].tolist(), strict=True))
        return Membrane(self.model, scheme, Cm, self.changes, initial)


@dataclass(frozen=True)
class Cells:
    """The cell of each region, and how the job spelt them."""

    by_region: dict[str | None, Cell]  # None, if it is the only key, stands for all regions
    spelling: Any

    @property
    def is_uniform(self) -> bool:
        """Whether there is one cell with constant parameters."""
        return len(self.by_region) == 1 and all(cell.is_uniform for cell in self.by_region.values())


class _CellsRule(Rule):
    """Reads a name, a table with `name` or `file`, or a table of those by region."""

    def read(self, value: Any) -> Cells:
        if (
            not isinstance(value, dict)
            or not value
            or value.keys() & {"name", "file", "parameters", "temperature", "prepace"}
        ):
            cell, spelling = _cell(value)
            return Cells({None: cell}, spelling)
        by_region: dict[str | None, Cell] = {}
        spelling = {}
        for region, entry in value.items():
            try:
                by_region[region], spelling[region] = _cell(entry)
            except ValueError as error:
                raise ValueError(f"{region}: {error}") from None
        return Cells(by_region, spelling)

    def write(self, value: Cells) -> Any:
        return value.spelling


def read_cell(value: Any) -> Cell:
    """Reads the value of `membrane` for a single cell. A mistake raises a ValueError."""
    cell = _cell(value)[0]
    for name in cell.regional | cell.varying:
        raise ValueError(f"{name}: one cell has no regions, fields or formulas; give a constant")
    return cell


def _cell(value: Any) -> tuple[Cell, Any]:
    """Reads one cell model, and returns it with its spelling."""
    table = value if isinstance(value, dict) else {"name": value}
    if "file" in table:
        check_keys(table, ["file"], [*_OPTIONAL, "digest", *(hint.name for hint in fields(Hints))])
        if not READING.get().needs_files:
            return Cell(replace(load_cell_model("hodgkin-huxley"), name="absent"), {}, {}), value
        path = existing(located(table["file"]))
        load = partial(load_cell_file, path, _hints(table))
        value = table | {"file": str(path), "digest": load().digest}
    else:
        check_keys(table, ["name"], _OPTIONAL)
        load = partial(load_cell_model, str(table["name"]))
    model, given, initial = load(), table.get("parameters", {}), table.get("initial", {})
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
    read = {name: read_parameter(model, name, entry) for name, entry in given.items()}
    varying = {name: x for name, x in sorted(read.items()) if isinstance(x, VaryingParameter)}
    return Cell(
        model,
        {name: x for name, x in read.items() if isinstance(x, float)},
        starts,
        {name: x for name, x in read.items() if isinstance(x, RegionalParameter)},
        varying,
        load(tuple(varying)) if varying else None,
        read_entry(_PacingRule(), table, "prepace") if "prepace" in table else None,
    ), value


class _PacingRule(Rule):
    """Reads { beats, period }, and perhaps a stimulus."""

    def read(self, value: Any) -> Pacing:
        if not isinstance(value, dict):
            raise ValueError('expected a table such as { beats = 100, period = "1 s" }')
        value = {str(key).lower(): entry for key, entry in value.items()}
        check_keys(value, ["beats", "period"], ["stimulus"])
        if type(value["beats"]) is not int or value["beats"] < 1:
            raise ValueError(f"beats: expected a positive whole number, not {value['beats']!r}")
        stimulus = read_entry(Quantity("A/F"), value, "stimulus") if "stimulus" in value else None
        pacing = Pacing(value["beats"], read_entry(Quantity("ms"), value, "period"), stimulus)
        if mistake := pacing.mistake():
            raise ValueError(mistake)
        return pacing


def _dotted(model: CellModel, table: dict[str, Any]) -> dict[str, Any]:
    """Flattens the keys component.name, which TOML reads as nested tables."""
    components = {name.partition(".")[0] for name in (*model.parameters, *model.gates) if "." in name}
    flat = {key: value for key, value in table.items() if not (key in components and isinstance(value, dict))}
    return flat | {f"{key}.{name}": x for key in table.keys() - flat.keys() for name, x in table[key].items()}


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
    kinds = value.keys() & {"formula", "field"} if isinstance(value, dict) else set()
    if kinds or looks_like_formula(value):
        raise ValueError(
            f"initial: {name} cannot be a {min(kinds, default='formula')}; "
            "use tissue.initial_Vm or tissue.initial_states for that"
        )
    return float(read_entry(Quantity("mV" if name == "Vm" else "", "any"), {name: value}, name))


CellChoice = Annotated[Cells, _CellsRule()]
