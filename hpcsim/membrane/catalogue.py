"""Cell models by name. Reading one needs myokit; the description that results is plain data."""

import collections
import contextlib
import functools
import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, get_args

from hpcsim.membrane.codegen import CellScheme, generate, generate_observer, ordered_states, parameters_of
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
    default: float
    unit: str  # as the model writes it; empty for a pure number
    scale: float  # of that unit, in `base_unit`
    base_unit: str


@dataclass(frozen=True)
class CellModel:
    name: str
    gates: tuple[str, ...]  # the states after the membrane potential
    parameters: dict[str, Parameter]
    capacitance: str | None  # the parameter that the tissue's Cm replaces
    sources: dict[CellScheme, str]
    is_stiff: bool  # too stiff for Euler's method at a tissue's time step
    upstroke: float | None  # roughly its conductance, in mS/cm^2, which sets the length of a wave front
    variables: dict[str, str]  # the gates and then all that follows from the states, each with its unit
    observer: str  # the source of a kernel that evaluates those
    title: str
    digest: str | None = None  # of the files that it came from
    warnings: tuple[str, ...] = ()

    @property
    def own_capacitance(self) -> float:
        return 1.0 if self.capacitance is None else self.parameters[self.capacitance].default


def built_in_names() -> list[str]:
    return sorted([*(path.stem for path in _LIBRARY.glob("*.mmt")), *_VARIANTS])


@functools.cache
def load_cell_model(name: str) -> CellModel:
    name = name.strip().lower()
    if name not in built_in_names():
        raise InputError(f"unknown cell model '{name}'; {suggest(name, built_in_names())}")
    if name not in _VARIANTS:
        return describe(name, import_myokit().load_model(str(_LIBRARY / f"{name}.mmt")))
    model, changes = load_cell_model(_VARIANTS[name][0]), _VARIANTS[name][1]
    changed = {key: model.parameters[key]._replace(default=value) for key, value in changes.items()}
    return replace(model, parameters=model.parameters | changed)


def describe(name: str, model: Any) -> CellModel:
    """`model` is a myokit model in ms and mV with a variable labelled membrane_potential."""
    variables, states = parameters_of(model), ordered_states(model)
    names = dict(zip(variables, _short_names(variables), strict=True))
    varying = [*states[1:], *model.variables(inter=True, deep=True)]
    seen = _short_names(states)[1:] + _short_names(states + varying[len(states) - 1 :])[len(states) :]
    return CellModel(
        name,
        gates=tuple(seen[: len(states) - 1]),
        variables={key: _unit_of(variable) for key, variable in zip(seen, varying, strict=True)},
        observer=generate_observer(model, varying),
        title=name,
        parameters={names[variable]: _parameter(variable) for variable in variables},
        capacitance=names.get(model.label("membrane_capacitance")),
        sources={scheme: generate(model, scheme) for scheme in get_args(CellScheme)},
        is_stiff=model.meta.get("stiff") != "no",
        upstroke=float(model.meta["upstroke"]) if "upstroke" in model.meta else None,
    )


def import_myokit() -> Any:
    """myokit's import writes to the home directory, which is read-only on some compute nodes."""
    home = os.environ.get("HOME")
    with tempfile.TemporaryDirectory() as stand_in:
        os.environ["HOME"] = stand_in
        try:
            import myokit
        finally:
            with contextlib.suppress(KeyError):
                del os.environ["HOME"]
            if home is not None:
                os.environ["HOME"] = home
    return myokit


def _short_names(variables: list[Any]) -> list[str]:
    counts = collections.Counter(variable.name() for variable in variables)
    return [v.name() if counts[v.name()] == 1 else v.qname() for v in variables]


def _unit_of(variable: Any) -> str:
    return "" if variable.unit() is None else str(variable.unit()).strip("[]")


def _parameter(variable: Any) -> Parameter:
    unit = variable.unit()
    if unit is None or not any(unit.exponents()):
        return Parameter(float(variable.eval()), "", 1.0, "")
    powers = zip(_BASE_UNITS, unit.exponents(), strict=True)
    base = "*".join(f"{symbol}^{power:g}" for symbol, power in powers if power)
    return Parameter(float(variable.eval()), str(unit).strip("[]"), float(unit.multiplier()), base)
