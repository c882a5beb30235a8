"""A myokit model as a graph of terms."""

import functools
import itertools
from typing import Any

from hpcsim.membrane.operations import FORMS
from hpcsim.membrane.terms import Equations, Term, Variable, apply, dependents, number, replaced, walk
from hpcsim.support.errors import InputError
from hpcsim.support.limits import CELL_MODEL_DEPTH, CELL_MODEL_STATES

_RELATIONS = ("Equal", "More", "Less", "MoreEqual", "LessEqual")
# A long sum or product is nested in myokit, but not as it is written.
_CHAINS = ("Plus", "Minus", "Multiply")


def equations_of(model: Any) -> Equations:
    """Converts a myokit model. A variable's roles are its label, its annotation and "bound to NAME"."""
    if model.time() is None:
        raise InputError("none of its variables is the time")
    if not model.count_states():
        raise InputError("it has no differential equation")
    CELL_MODEL_STATES.enforce(model.count_states(), "its equations")
    variables = {own: _variable(own) for own in model.variables(deep=True)}
    frozen: list[Term] = []

    def converted(expression: Any, owner: Variable, depth: int = 1) -> Term:
        form = type(expression).__name__
        if form == "Number":
            return number(expression.eval())
        if form in ("Name", "Derivative"):
            variable = variables[expression.var()]
            if form == "Derivative" and variable.rate is None:
                raise InputError(f"{owner.name} uses the derivative of {variable.name}, which is no state")
            return variable if form == "Name" else variable.rate
        if depth > CELL_MODEL_DEPTH.most:
            CELL_MODEL_DEPTH.enforce(depth, owner.name)
        operands: list[Term] = []
        for operand in expression:
            is_chained = not operands and form in _CHAINS and type(operand).__name__ in _CHAINS
            operands.append(converted(operand, owner, depth + (not is_chained)))
        if form == "Initial":
            frozen.append(Term("Alias", tuple(operands)))
            return frozen[-1]
        return _operation(form, operands)

    for own, variable in variables.items():
        if own is model.time():
            continue
        term = converted(own.rhs(), variable)
        if own.is_state():
            variable.rate.define(term)
            variable.initial = converted(own.initial_value(), variable)
        elif term.form == "Number":
            variable.fix(float(term.value))
        else:
            variable.define(term)
    states = [variables[state] for state in model.states()]
    found = Equations(list(variables.values()), states, variables[model.time()], dict(model.meta.items()))
    _freeze(found, frozen)
    dependents([*found.variables, *found.rates], [])  # refuses circular definitions
    return found


def _variable(own: Any) -> Variable:
    unit = own.unit()
    # myokit would spell such a unit out factor by factor.
    if unit is not None and not all(abs(power) < 100 for power in unit.exponents()):
        raise InputError(f"the unit of {own.qname()} has a power of 100 or more")
    roles = {own.label(), own.meta.get("oxmeta"), own.binding() and f"bound to {own.binding()}"} - {None}
    form = "State" if own.is_state() else "Time" if own.binding() == "time" else "Alias"
    rate = Variable("Alias", name=f"the derivative of {own.qname()}") if own.is_state() else None
    return Variable(form, name=own.qname(), unit=unit, roles=roles, rate=rate)


def _operation(form: str, operands: list[Term]) -> Term:
    if form == "PrefixPlus":
        return operands[0]
    if form == "Piecewise":
        term = operands[-1]
        for test, value in zip(operands[-3::-2], operands[-2::-2], strict=True):
            term = apply("If", test, value, term)
        return term
    if form == "Log" and len(operands) == 2:
        return apply("Divide", *(apply("Log", operand) for operand in operands))
    if form in ("Floor", "Ceil") and operands[0].form == "Divide":
        return apply(form, apply("ExactDivide", *operands[0].operands))
    if form in _RELATIONS:
        pairs = [apply(form, *pair) for pair in itertools.pairwise(operands)]
        return functools.reduce(functools.partial(apply, "And"), pairs)
    if form in ("Min", "Max", "Plus", "Multiply"):
        return functools.reduce(functools.partial(apply, form), operands)
    if form not in FORMS:
        raise InputError(f"it uses '{form}', which hpcsim cannot compile")
    return apply(form, *operands)


def _freeze(model: Equations, frozen: list[Term]) -> None:
    """Gives these terms their values at time 0, in terms of the parameters."""
    starts: dict[Term, Term] = {
        state: Variable("Alias", (state.initial,), name=state.name) for state in model.states
    }
    copies = replaced(walk(frozen), {**starts, model.time: number(0)})
    for term in frozen:
        term.operands = (copies.get(term.operands[0], term.operands[0]),)
    dependents(starts.values(), [])  # refuses starting values that name each other
