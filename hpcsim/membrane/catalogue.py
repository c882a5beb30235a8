"""Cell models by name. Reading one needs myokit; the description that results is plain data."""

import collections
import functools
import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from hpcsim.membrane.codegen.module import CellScheme, generate, generate_observer
from hpcsim.membrane.codegen.writing import starting_source
from hpcsim.membrane.readers.mmt import parse_mmt
from hpcsim.membrane.terms import Equations, Variable, dependents
from hpcsim.support.cache import cached, code_identity
from hpcsim.support.errors import InputError, suggest

_LIBRARY = Path(__file__).parent / "library"
_BASE_UNITS = ("g", "m", "s", "A", "K", "cd", "mol")
# Further names, for a model of the library with other defaults.
_VARIANTS: dict[str, tuple[str, dict[str, float]]] = {
    "ten-tusscher-2006-epi": ("ten-tusscher-2006", {}),
    "ten-tusscher-2006-mid": ("ten-tusscher-2006", {"gKs": 0.098}),
    "ten-tusscher-2006-endo": ("ten-tusscher-2006", {"gto": 0.073, "endocardial": 1.0}),
}


class Parameter(NamedTuple):
    """A constant of a cell model that a job may change."""

    default: float
    unit: str  # as the model writes it; empty for a pure number
    scale: float  # of that unit, in `base_unit`
    base_unit: str


@dataclass(frozen=True)
class CellModel:
    """The names, defaults and generated sources of a cell model, in mV and ms."""

    name: str
    gates: tuple[str, ...]  # the states after the membrane potential
    parameters: dict[str, Parameter]
    capacitance: str | None  # the parameter that the tissue's Cm replaces
    sources: dict[CellScheme, str]
    is_stiff: bool  # too stiff for Euler's method at a tissue's time step
    upstroke: float | None  # roughly its conductance, in mS/cm^2, which sets the length of a wave front
    variables: dict[str, str]  # the gates and then all that follows from the states, each with its unit
    observer: str  # the source of a kernel that evaluates those
    starter: str  # the source that gives the starting values
    title: str
    digest: str | None = None  # of the files that it came from
    warnings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # all that it was read from
    celsius: tuple[float, ...] = ()  # the lowest and the highest value of its parameter `temperature`
    varying: tuple[str, ...] = ()  # the parameters that its kernels take for each cell

    @property
    def own_capacitance(self) -> float:
        """The model's own membrane capacitance in uF/cm^2, or 1 if it has none."""
        return 1.0 if self.capacitance is None else self.parameters[self.capacitance].default


def built_in_names() -> list[str]:
    return sorted([*(path.stem for path in _LIBRARY.glob("*.mmt")), *_VARIANTS])


@functools.cache
def load_cell_model(name: str, varying: tuple[str, ...] = ()) -> CellModel:
    """Gives the built-in model of this name, with kernels in which these parameters vary."""
    name = name.strip().lower()
    if name not in built_in_names():
        raise InputError(f"unknown cell model '{name}'; {suggest(name, built_in_names())}")
    if name not in _VARIANTS:
        path = _LIBRARY / f"{name}.mmt"
        key = [code_identity(_LIBRARY.parent, "myokit"), name, varying]
        plain = cached("model", key, lambda: _as_plain_data(path, varying))
        fields: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()}
        parameters = {key: Parameter(*parts) for key, parts in fields["parameters"].items()}
        return replace(CellModel(**fields), parameters=parameters, files=(path,))
    model, changes = load_cell_model(_VARIANTS[name][0], varying), _VARIANTS[name][1]
    changed = {key: model.parameters[key]._replace(default=value) for key, value in changes.items()}
    return replace(model, parameters=model.parameters | changed)


def _as_plain_data(path: Path, varying: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a built-in model, in the form that the cache keeps."""
    equations = parse_mmt(path.read_text(encoding="utf-8"))
    assert equations.with_role("membrane_potential"), f"{path} labels no membrane_potential"
    equations.put_first(*equations.with_role("membrane_potential"))
    celsius = tuple(map(float, re.findall(r"[\d.]+", equations.meta.get("celsius", ""))))
    return asdict(replace(cell_model_of(path.stem, equations, varying), celsius=celsius))


def cell_model_of(name: str, model: Equations, varying: tuple[str, ...] = ()) -> CellModel:
    """Generates a CellModel from equations in ms and mV whose first state is the membrane potential."""
    parameters, states = model.parameters, model.states
    names = dict(zip(parameters, _short_names(parameters), strict=True))
    moving = dependents(model.variables, [*states, model.time])
    by_name = {name: variable for variable, name in names.items()}
    local = [by_name[key] for key in varying]
    observed = [*states[1:], *(v for v in model.variables if v.form == "Alias" and v in moving)]
    seen = _short_names(states)[1:] + _short_names(states + observed[len(states) - 1 :])[len(states) :]
    return CellModel(
        name,
        gates=tuple(seen[: len(states) - 1]),
        variables={key: _unit_of(variable) for key, variable in zip(seen, observed, strict=True)},
        observer=generate_observer(model, observed, local),
        starter=starting_source(model),
        title=name,
        parameters={names[variable]: _parameter(variable) for variable in parameters},
        capacitance=next((names[variable] for variable in model.with_role("membrane_capacitance")), None),
        sources=generate(model, local),
        varying=varying,
        is_stiff=model.meta.get("stiff") != "no",
        upstroke=_upstroke(model.meta.get("upstroke")),
    )


def _upstroke(text: str | None) -> float | None:
    if text is not None and not (re.fullmatch(r"\d+\.?\d*([eE][-+]?\d\d?)?", text)):
        raise InputError(f"its 'upstroke' is a conductance in mS/cm^2, without the unit, not '{text[:40]}'")
    return None if text is None else float(text)


def _short_names(variables: list[Variable]) -> list[str]:
    counts = collections.Counter(variable.short_name for variable in variables)
    return [v.short_name if counts[v.short_name] == 1 else v.name for v in variables]


def _unit_of(variable: Variable) -> str:
    return "" if variable.unit is None else str(variable.unit).strip("[]")


def _parameter(variable: Variable) -> Parameter:
    unit = variable.unit
    if unit is None or not any(unit.exponents()):
        return Parameter(variable.value, "", 1.0, "")
    powers = zip(_BASE_UNITS, unit.exponents(), strict=True)
    base = "*".join(f"{symbol}^{power:g}" for symbol, power in powers if power)
    return Parameter(variable.value, str(unit).strip("[]"), float(unit.multiplier()), base)
