"""Makes a cell model fit for a tissue: in ms and mV, depolarising upwards, and without its own pacing."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsim.support.errors import InputError, suggest

MOST_STATES, MOST_DEPTH = 1000, 150
_VOLTAGES = re.compile(r"v(_?m)?|e_?m|voltage|membrane_potential", re.IGNORECASE)
_STIMULI = re.compile(r"(i|j)_?(stim\w*|st|app\w*|ext|inj|hh)", re.IGNORECASE)
# A model that starts within this of 0 mV measures from rest, as Hodgkin and Huxley did. It is shifted.
_NEAR_ZERO, _USUAL_REST = 20.0, -75.0


@dataclass(frozen=True)
class Hints:
    """What a job says where a guess would be unsure."""

    voltage: str | None = None
    stimulus: str | None = None
    capacitance: str | None = None
    polarity: int | None = None
    offset: float | None = None


def adapt(myokit: Any, model: Any, hints: Hints) -> list[str]:
    """Changes the model in place, and returns warnings."""
    _refuse_excess(model)
    for binding, variable in list(model.bindings()):
        if binding != "time":
            variable.set_binding(None)
            variable.set_rhs(0)
    potential, stimulus = _potential_and_stimulus(myokit, model, hints)
    if stimulus is not None:
        stimulus.set_rhs(myokit.Number(0, stimulus.unit()))
    said = [*_converted(myokit, model.time(), "ms"), *_converted(myokit, potential, "mV")]
    _prune(model, stimulus)
    for label, variable in list(model.labels()):
        if label != "activation_threshold" or not variable.is_constant():
            variable.set_label(None)
    potential.set_label("membrane_potential")
    if not all(map(math.isfinite, model.evaluate_derivatives(ignore_errors=True))):
        raise InputError("its derivatives are not finite in its initial state")
    capacitance = _capacitance(myokit, model, potential, hints.capacitance)
    if capacitance is not None:
        capacitance.set_label("membrane_capacitance")
    return said + _oriented(myokit, model, potential, hints)


def _refuse_excess(model: Any) -> None:
    if not 0 < model.count_states() <= MOST_STATES:
        raise InputError(f"it has {model.count_states()} states, and hpcsim takes 1 to {MOST_STATES}")
    for variable in model.variables(deep=True):
        level = [variable.rhs()]
        for _ in range(MOST_DEPTH):
            level = [operand for expression in level for operand in expression]
        if level:
            raise InputError(f"the equation of {variable.qname()} is nested more than {MOST_DEPTH} deep")


def _named(model: Any, key: str, name: str) -> Any:
    variables = list(model.variables(deep=True))
    found = [v for v in variables if v.qname() == name] or [v for v in variables if v.name() == name]
    if len(found) != 1:
        choices = [v.qname() for v in found] if found else [v.name() for v in variables]
        reason = f"it could be {', '.join(choices)}" if found else suggest(name, choices)
        raise InputError(f"{key}: there is no single variable '{name}'; {reason}")
    return found[0]


def _marked(model: Any, label: str, annotation: str) -> list[Any]:
    return [v for v in model.variables(deep=True) if v.label() == label or v.meta.get("oxmeta") == annotation]


def _inputs(*variables: Any) -> set[Any]:
    """All that their right-hand sides depend on, up to the states."""
    found, waiting = set(), list(variables)
    while waiting:
        for reference in waiting.pop().rhs().references():
            if reference.var() not in found:
                found.add(reference.var())
                waiting += [reference.var()] * (reference.is_derivative() or not reference.var().is_state())
    return found


def _potential_and_stimulus(myokit: Any, model: Any, hints: Hints) -> tuple[Any, Any]:
    others = [v for v in model.variables(deep=True) if not v.is_state() and not v.is_bound()]
    timed = [v for v in others if model.time() in _inputs(v) and not any(u.is_state() for u in _inputs(v))]
    stimuli = _marked(model, "stimulus_current", "membrane_stimulus_current")
    stimuli = stimuli or [v for v in timed or others if _STIMULI.fullmatch(v.name())]
    # Of those that depend on time alone, the ones that feed no other such.
    stimuli = [v for v in stimuli or timed if not any(v in _inputs(u) for u in stimuli or timed)]
    stimuli = [_named(model, "stimulus", hints.stimulus)] if hints.stimulus else stimuli
    states = list(model.states())
    in_volts = [v for v in states if v.unit() and myokit.Unit.can_convert(v.unit(), myokit.units.V)]
    found = (
        [_named(model, "voltage", hints.voltage)]
        if hints.voltage
        else _marked(model, "membrane_potential", "membrane_voltage")
    )
    found = found or in_volts or [v for v in states if _VOLTAGES.fullmatch(v.name())]
    if len(found) > 1:
        found = [v for v in found if _inputs(v) & set(stimuli)] or found
    if len(found) != 1 or not found[0].is_state():
        names = ", ".join(v.qname() for v in (found if len(found) > 1 else states)[:20])
        raise InputError(f"which state is the membrane potential? Name one as 'voltage': {names}")
    stimuli = [v for v in stimuli if v in _inputs(found[0]) or hints.stimulus]
    if len(stimuli) > 1 or any(v.is_state() or v.is_bound() for v in stimuli):
        raise InputError(
            f"which current is the stimulus? Name one as 'stimulus': {', '.join(v.qname() for v in stimuli)}"
        )
    return found[0], stimuli[0] if stimuli else None


def _converted(myokit: Any, variable: Any, unit: str) -> list[str]:
    wanted = myokit.parse_unit(unit)
    if variable.unit() in (None, myokit.units.dimensionless):
        return [f"{variable.qname()} has no unit, and is taken to be in {unit}"]
    if not myokit.Unit.can_convert(variable.unit(), wanted):
        raise InputError(f"{variable.qname()} is in {variable.unit()}, which is no multiple of {unit}")
    variable.convert_unit(wanted)
    return []


def _prune(model: Any, stimulus: Any) -> None:
    """What depends on time goes, and so do constants that only the pacing used."""
    needed, time = _inputs(*model.states()), model.time()
    if time in needed:
        names = [v.qname() for v in time.refs_by()]
        raise InputError(
            f"its states depend on time through {', '.join(names)}; name its pacing as 'stimulus'"
        )
    while unused := [
        v
        for v in model.variables(deep=True)
        if v not in (time, stimulus)
        and not v.is_state()
        and not list(v.refs_by())
        and not len(v)
        and v.label() is None
        and (time in _inputs(v) or (v.is_constant() and "stim" in v.qname().lower()))
    ]:
        for variable in unused:
            variable.parent().remove_variable(variable)


def _capacitance(myokit: Any, model: Any, potential: Any, name: str | None) -> Any:
    """A constant per area that divides dV/dt. Without one, currents are per capacitance."""
    wanted = myokit.parse_unit("uF/cm^2")
    found = [
        v
        for v in _inputs(potential)
        if v.is_literal() and v.unit() and myokit.Unit.can_convert(v.unit(), wanted)
    ]
    if name is not None and (named := _named(model, "capacitance", name)) not in found:
        raise InputError(
            f"capacitance: {named.qname()} is no constant capacitance per area that dV/dt depends on"
        )
    state = model.initial_values(as_floats=True)
    state[potential.index()] += 0.0137 * (1 + abs(state[potential.index()]))  # off any equilibrium

    def rate() -> float:
        return float(model.evaluate_derivatives(state, ignore_errors=True)[potential.index()])

    for variable in sorted(found, key=lambda v: v.qname()) if name is None else [named]:
        value, before = variable.eval(), rate()
        variable.set_rhs(myokit.Number(2 * value, variable.unit()))
        is_inverse = math.isclose(2 * rate(), before, rel_tol=1e-9)
        variable.set_rhs(myokit.Number(value, variable.unit()))
        if is_inverse or name is not None:
            variable.convert_unit(wanted)
            return variable
    return None


def _oriented(myokit: Any, model: Any, potential: Any, hints: Hints) -> list[str]:
    """Replaces the potential by polarity V + offset."""
    start = potential.initial_value(as_float=True)
    is_relative = abs(start) < _NEAR_ZERO and potential.unit() == myokit.units.mV
    polarity = hints.polarity or (_direction_of_firing(model, potential) if is_relative else 1)
    offset = (_USUAL_REST if is_relative else 0.0) if hints.offset is None else hints.offset
    if (polarity, offset) == (1, 0):
        return []
    rate, shifted = potential.rhs(), potential.parent(myokit.Component).add_variable_allow_renaming("Vm")
    potential.set_label(None)
    old_rate = potential.parent(myokit.Component).add_variable_allow_renaming("rate")
    for user in list(potential.refs_by()):
        user.set_rhs(user.rhs().clone(subst={potential.lhs(): old_rate.lhs()}))
    for nested in list(potential.variables()):
        potential.move_variable(nested, potential.parent(), f"{potential.name()}_{nested.name()}")
    old_rate.set_rhs(rate)
    shifted.set_unit(potential.unit())
    shifted.promote(polarity * start + offset)
    shifted.set_rhs(myokit.Multiply(myokit.Number(polarity), old_rate.lhs()))
    shifted.set_label("membrane_potential")
    potential.demote()
    potential.set_rhs(
        myokit.Multiply(myokit.Number(polarity), myokit.Minus(myokit.Name(shifted), myokit.Number(offset)))
    )
    if hints.polarity is not None and hints.offset is not None:
        return []
    return [
        f"its potential is taken as Vm = {'-' * (polarity < 0)}{potential.name()} {offset:+g} mV; "
        "'polarity' and 'offset' change that"
    ]


def _direction_of_firing(model: Any, potential: Any) -> int:
    """The sign of a kick that the cell carries further by itself."""
    from scipy.integrate import solve_ivp

    reach = {}
    for sign in (1, -1):
        start = model.initial_values(as_floats=True)
        start[potential.index()] += 21.7 * sign
        with np.errstate(all="ignore"):
            path = solve_ivp(
                lambda _, y: model.evaluate_derivatives(list(y), ignore_errors=True),
                (0, 5),
                start,
                "LSODA",
                rtol=1e-3,
            ).y[potential.index()]
        reach[sign] = (sign * (path - path[0])).max()
    return -1 if reach[-1] > reach[1] + 5 else 1
