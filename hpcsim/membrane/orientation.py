"""Turns and shifts the potential of a model that measures it from rest, as Hodgkin and Huxley did."""

import itertools
import warnings

import numpy as np

from hpcsim.membrane.codegen.writing import at_start, derivatives
from hpcsim.membrane.terms import Equations, Variable, apply, number, walk

# A model that starts within this of 0 mV is taken to measure from rest.
_NEAR_ZERO, _USUAL_REST = 20.0, -75.0
# A trial ends after this many operations, however far it has come.
_MOST_WORK = 2_000_000


def orient(model: Equations, polarity: int | None, offset: float | None) -> list[str]:
    """Replaces the potential by polarity V + offset (mV), and returns a warning if either was guessed."""
    potential, start = model.states[0], at_start(model)[0][0]
    is_given = polarity is not None and offset is not None
    is_relative = abs(start) < _NEAR_ZERO and potential.unit is not None and any(potential.unit.exponents())
    polarity = polarity or (_direction_of_firing(model) if is_relative else 1)
    offset = (_USUAL_REST if is_relative else 0.0) if offset is None else offset
    if (polarity, offset) == (1, 0):
        return []
    component, taken = potential.name.partition(".")[0], {variable.name for variable in model.variables}

    def free(name: str) -> str:
        names = itertools.chain([name], (f"{name}_{k}" for k in itertools.count(1)))
        return next(full for name in names if (full := f"{component}.{name}") not in taken)

    rate = Variable("Alias", (potential.rate,), name=free("rate"))
    shifted = model.states[0] = Variable("State", name=free("Vm"), unit=potential.unit)
    shifted.rate, shifted.initial = apply("Multiply", polarity, rate), number(polarity * start + offset)
    potential.define(apply("Multiply", polarity, apply("Minus", shifted, offset)))
    last = max(k for k, variable in enumerate(model.variables) if variable.name.startswith(f"{component}."))
    model.variables[last + 1 : last + 1] = [shifted, rate]
    for variable in model.variables:  # those under the potential are no longer under a state
        variable.name = variable.name.replace(
            f"{potential.name}.", f"{potential.name}_", variable.name.startswith(potential.name)
        )
    formula = f"Vm = {'-' * (polarity < 0)}{potential.short_name} {offset:+g} mV"
    return [] if is_given else [f"its potential is taken as {formula}; 'polarity' and 'offset' change that"]


def _direction_of_firing(model: Equations) -> int:
    """The sign of a kick that the cell carries further by itself."""
    from scipy.integrate import LSODA

    rates, (states, parameters) = derivatives(model), at_start(model)
    most = _MOST_WORK // (100 + sum(1 for _ in walk(model.rates)))
    reach = {1: 0.0, -1: 0.0}
    for sign in reach:
        start = states + 21.7 * sign * (np.arange(len(states)) == 0)
        solver = LSODA(lambda _, y: rates(y, parameters), 0, start, 5, rtol=1e-3)
        with warnings.catch_warnings(action="ignore"):
            while solver.status == "running" and solver.nfev < most and np.isfinite(solver.y).all():
                solver.step()
                reach[sign] = max(reach[sign], sign * (solver.y[0] - start[0]))
    return -1 if reach[-1] > reach[1] + 5 else 1
