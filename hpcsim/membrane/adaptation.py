"""Makes a cell model fit for a tissue: in ms and mV, depolarising upwards, and without its own stimulus."""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsim.membrane.codegen.singularities import cap_ratios, is_potential
from hpcsim.membrane.codegen.writing import at_start, derivatives
from hpcsim.membrane.orientation import orient
from hpcsim.membrane.readers.myokit_setup import import_myokit
from hpcsim.membrane.stimulus import Stimuli
from hpcsim.membrane.terms import Equations, Term, Variable, apply, dependents, walk
from hpcsim.support.errors import InputError, suggest

_VOLTAGES = re.compile(r"v(_?m)?|e_?m|voltage|membrane_potential", re.IGNORECASE)
_MOST_CAPACITANCES = 50  # that are tried


@dataclass(frozen=True)
class Hints:
    """What a job says about a model's file where a guess would be unsure. The offset is in mV."""

    voltage: str | None = None
    stimulus: str | None = None
    capacitance: str | None = None
    polarity: int | None = None
    offset: float | None = None


def adapt(model: Equations, hints: Hints) -> list[str]:
    """Makes a model fit for a tissue, in place, and returns warnings."""
    for variable in model.with_role("bound to diffusion_current"):
        variable.fix(0.0)  # the tissue supplies it
    stimuli = Stimuli(model)
    potential = _potential(model, stimuli, hints.voltage)
    stimulus = _stimulus(model, stimuli, potential, hints.stimulus)
    model.put_first(potential)
    said = []
    if stimulus is not None:
        stimulus.fix(0.0)
        if hints.stimulus is None:
            said.append(
                f"{stimulus.name} is taken for its stimulus, and set to 0; "
                "'stimulus' confirms that, names another, or is \"none\""
            )
    said += _inputs(model)
    _prune(model, stimulus)
    said = _convert(model, model.time, "ms") + _convert(model, potential, "mV") + said
    varying = dependents(model.variables, [*model.states, model.time])
    for variable in model.variables:
        variable.roles &= {"activation_threshold"} if variable not in varying else set()
    cap_ratios([*model.rates, *model.variables])
    rates, (states, parameters) = derivatives(model), at_start(model)
    for what, values in (("initial value", states), ("initial derivative", rates(states, parameters))):
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"the {what} of {model.states[k].name} is not finite")
    _mark_capacitance(model, rates, hints.capacitance)
    return said + orient(model, hints.polarity, hints.offset)


def _named(model: Equations, key: str, name: str) -> Variable:
    variables = model.variables
    found = [v for v in variables if v.name == name] or [v for v in variables if v.short_name == name]
    if len(found) != 1:
        reason = (
            f"it could be {_listed(found)}" if found else suggest(name, [v.short_name for v in variables])
        )
        raise InputError(f"{key}: there is no single variable '{name}'; {reason}")
    return found[0]


def _listed(variables: list[Variable]) -> str:
    return ", ".join(variable.name for variable in variables[:20])


def _potential(model: Equations, stimuli: Stimuli, name: str | None) -> Variable:
    found = (
        [_named(model, "voltage", name)]
        if name
        else model.with_role("membrane_potential", "membrane_voltage")
    )
    found = found or list(filter(is_potential, model.states))
    found = found or [state for state in model.states if _VOLTAGES.fullmatch(state.short_name)]
    if len(found) > 1 and all(v.form == "State" for v in found):
        stimulated = dependents(model.rates, stimuli.of(found))
        found = [v for v in found if v.rate in stimulated] or found
    if len(found) != 1 or found[0].form != "State":
        names = _listed(found if len(found) > 1 else model.states)
        raise InputError(f"which state is the membrane potential? Name one as 'voltage': {names}")
    return found[0]


def _stimulus(model: Equations, stimuli: Stimuli, potential: Variable, name: str | None) -> Variable | None:
    if (name or "").lower() == "none":
        return None
    found = [_named(model, "stimulus", name)] if name else stimuli.of([potential])
    if len(found) > 1 or any(v.form in ("State", "Time") for v in found):
        raise InputError(
            f"which current is the stimulus? Name one as 'stimulus', or \"none\": {_listed(found)}"
        )
    return found[0] if found else None


def _inputs(model: Equations) -> list[str]:
    """Warnings about what acts on the states from outside."""
    acting, said = set(walk(model.rates)), []
    for variable in model.variables:
        for role in variable.roles - {"bound to time", "bound to diffusion_current"}:
            is_free = variable in acting and "follows the protocol" not in variable.roles
            if is_free and role.startswith("bound to"):
                said.append(
                    f"{variable.name} is {role}, which nothing sets, so it keeps the value in the file"
                )
    if model.time in acting:
        users = dependents(model.rates, [model.time]) - dependents(model.rates, model.states) - {model.time}
        names = _listed([variable for variable in model.variables if variable in users][:5])
        said.append(
            f"it depends on time{f' through {names}' if names else ''}; each run starts that time at 0, "
            "and a MUAP library holds only the response to a discharge at 0"
        )
    return said


def _prune(model: Equations, stimulus: Variable | None) -> None:
    """Drops the variables that only the stimulus used."""
    is_timed = model.time in set(walk(model.rates))
    timed = set() if is_timed else dependents(model.variables, [model.time])
    varying = dependents(model.variables, [*model.states, model.time])
    kept: list[Term] = [
        variable
        for variable in model.variables
        if variable in (model.time, stimulus)
        or any(
            not role.startswith(("bound to", "follows", "membrane_stimulus_current_"))
            for role in variable.roles
        )
        or not (variable in timed or (variable not in varying and "stim" in variable.name.lower()))
    ]
    needed = set(walk([*kept, *model.rates, *(state.initial for state in model.states)]))
    model.variables = [variable for variable in model.variables if variable in needed]


def _convert(model: Equations, variable: Variable, unit: str) -> list[str]:
    """Gives the time or the potential this unit. The equations go on seeing it in their own."""
    myokit = import_myokit()
    wanted = myokit.parse_unit(unit)
    if variable.unit in (None, myokit.units.dimensionless):
        return [f"{variable.name} has no unit, and is taken to be in {unit}"]
    if not myokit.Unit.can_convert(variable.unit, wanted):
        raise InputError(f"{variable.name} is in {variable.unit}, which is no multiple of {unit}")
    if variable.unit != wanted:
        factor = float(myokit.Unit.conversion_factor(variable.unit, wanted))
        new = model.variables[model.variables.index(variable)] = dataclasses.replace(variable, unit=wanted)
        variable.define(apply("Divide", new, factor))
        if variable is model.time:
            model.time = new
            for state in model.states:
                state.rate = apply("Divide", state.rate, factor)
        else:
            model.states[0] = new
            new.rate, new.initial = (
                apply("Multiply", new.rate, factor),
                apply("Multiply", new.initial, factor),
            )
    return []


def _mark_capacitance(model: Equations, rates: Any, name: str | None) -> None:
    """Marks the capacitance, a constant per area that divides dV/dt.

    Without one, currents are per capacitance.
    """
    myokit, acting = import_myokit(), set(walk(model.rates[:1]))
    wanted = myokit.parse_unit("uF/cm^2")
    found = [
        v for v in model.parameters if v in acting and v.unit and myokit.Unit.can_convert(v.unit, wanted)
    ]
    if name is not None and (named := _named(model, "capacitance", name)) not in found:
        raise InputError(
            f"capacitance: {named.name} is no constant capacitance per area that dV/dt depends on"
        )
    states, parameters = at_start(model)
    states[0] += 0.0137 * (1 + abs(states[0]))  # off any equilibrium
    for variable in sorted(found, key=lambda v: v.name)[:_MOST_CAPACITANCES] if name is None else [named]:
        doubled = parameters * [1 + (other is variable) for other in model.parameters]
        if name or math.isclose(2 * rates(states, doubled)[0], rates(states, parameters)[0], rel_tol=1e-9):
            factor = float(myokit.Unit.conversion_factor(variable.unit, wanted))
            new = dataclasses.replace(variable, unit=wanted, value=variable.value * factor)
            new.roles = {"membrane_capacitance"}
            model.variables[model.variables.index(variable)] = new
            variable.define(new if factor == 1 else apply("Divide", new, factor))
            return
