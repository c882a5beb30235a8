"""The one code generator: a myokit model becomes the source of a vectorised kernel.

A state y with dy/dt = f has the slope b = df/dy where f is affine in y, and b = 0 otherwise.

    euler         y + dt f(y)
    rush-larsen   y + dt exprel(b dt) f(y)
    midpoint      m = a Rush-Larsen step of dt / 2; then y + dt exprel(b(m) dt) (f(m) + b(m) (y - m))

The last is of second order, and exact for a gate at constant V.
"""

from typing import Any, Literal

from hpcsim.membrane.symbolic import kind, singular_exponents, slope, source

CellScheme = Literal["midpoint", "rush-larsen", "euler"]

# States are copied to a buffer with fixed offsets. The compiler then sees that they do not overlap.
_BLOCK = 256
# Within half of this distance (mV) of a 0/0, rates are taken this much further on.
_NUDGE = 1e-4
ABSURD_MV = 1e6

_TEMPLATE = """\
import numpy as np

from hpcsim.membrane.kernels import exp, exprel, log
from hpcsim.support.jit import kernel


def starting_values(p, exp=np.exp, log=np.log):
{constants}
    return [{initial}], {threshold}


@kernel
def advance(V, gates, first, stimulus, drive, p, dt, substeps):
{constants}
    y, wild = np.empty({buffer}), 0
    for start in range(0, len(V), {block}):
        count = min({block}, len(V) - start)
        part, shape = V[start : start + count], stimulus[start : start + count]
        for i in range(count):
            y[i] = part[i]
            y[{stimulus_at} + i] = drive * shape[i]
        for gate in range({gates}):
            row, held = gates[gate, first + start : first + start + count], y[{block} * (gate + 1) :]
            for i in range(count):
                held[i] = row[i]
        for _ in range(substeps):
{loops}
        for i in range(count):
            part[i] = y[i]
            wild += not abs(y[i]) < {absurd}
        for gate in range({gates}):
            row, held = gates[gate, first + start : first + start + count], y[{block} * (gate + 1) :]
            for i in range(count):
                row[i] = held[i]
    return wild
"""


_OBSERVER = """\
import numpy as np

from hpcsim.membrane.kernels import exp, exprel, log
from hpcsim.support.jit import kernel


@kernel
def observe(V, gates, first, p, which):
{constants}
    found, values = np.empty(len(V)), np.empty({count})
    for i in range(len(V)):
{body}
        found[i] = values[which]
    return found
"""


def ordered_states(model: Any) -> list[Any]:
    """The membrane potential, then the others."""
    potential = model.label("membrane_potential")
    return [potential, *(state for state in model.states() if state is not potential)]


def parameters_of(model: Any) -> list[Any]:
    return [variable for variable in model.variables(const=True, deep=True) if variable.is_literal()]


def generate(model: Any, scheme: CellScheme) -> str:
    """`advance` adds drive * stimulus to dV/dt, and counts the potentials that have run away.

    `starting_values` gives the states and the threshold.
    """
    writer = _Writer(model)
    states = writer.states
    if scheme == "midpoint":
        # Two short loops keep more of their values in registers than one long one.
        loops = [writer.stage(0, len(states), "0.5 * dt"), writer.stage(len(states), 0, "dt")]
    else:
        loops = [writer.stage(0, 0, "dt", exponential=scheme == "rush-larsen")]
    threshold = model.label("activation_threshold")
    return _TEMPLATE.format(
        constants=_indented(writer.constants(), 1),
        initial=", ".join(source(state.initial_value(), writer.name) for state in states),
        threshold="0.0" if threshold is None else writer.name(threshold.lhs()),
        block=_BLOCK,
        absurd=ABSURD_MV,
        gates=len(states) - 1,
        stimulus_at=writer.stimulus_at,
        buffer=writer.stimulus_at + _BLOCK,
        loops="\n".join(
            _indented(["for i in range(count):"], 3) + "\n" + _indented(body, 4) for body in loops
        ),
    )


def generate_observer(model: Any, variables: list[Any]) -> str:
    """`observe` gives one of these variables at each place."""
    writer = _Writer(model)
    lines = writer.evaluation(["V[i]", *(f"gates[{k}, first + i]" for k in range(len(writer.states) - 1))])
    lines += [f"values[{k}] = {writer.value_of(variable)}" for k, variable in enumerate(variables)]
    return _OBSERVER.format(
        constants=_indented(writer.constants(), 1), count=len(variables), body=_indented(lines, 2)
    )


def _indented(lines: list[str], depth: int) -> str:
    return "\n".join("    " * depth + line for line in lines)


class _Writer:
    """Variables go by number, so that no name from a model file reaches the source."""

    def __init__(self, model: Any) -> None:
        self.states = ordered_states(model)
        self.stimulus_at = 2 * len(self.states) * _BLOCK
        self._parameters = parameters_of(model)
        self._numbers = {variable: number for number, variable in enumerate(model.variables(deep=True))}
        self._equations = [equation for group in model.solvable_order().values() for equation in group]

    def name(self, reference: Any) -> str:
        return f"{'d' if kind(reference) == 'Derivative' else 'v'}{self._numbers[reference.var()]}"

    def value_of(self, variable: Any) -> str:
        return f"v{self._numbers[variable]}"

    def evaluation(self, places: list[str]) -> list[str]:
        """Loads the states from these places, and works out all that depends on them."""
        lines = [
            f"{self.value_of(state)} = {place}" for state, place in zip(self.states, places, strict=True)
        ]
        lines += self._nudges(self.value_of(self.states[0]))
        return lines + [self._assignment(e) for e in self._equations if not e.lhs.var().is_constant()]

    def constants(self) -> list[str]:
        lines = [
            f"{self.name(variable.lhs())} = p[{index}]" for index, variable in enumerate(self._parameters)
        ]
        return lines + [
            self._assignment(equation)
            for equation in self._equations
            if equation.lhs.var().is_constant() and not equation.lhs.var().is_literal()
        ]

    def stage(self, rates_at: int, result_at: int, step: str, exponential: bool = True) -> list[str]:
        """Steps on from the buffer's first rows, with the rates of the states that start at a given row."""
        values = list(map(self.value_of, self.states))
        lines = self.evaluation([f"y[{(rates_at + k) * _BLOCK} + i]" for k in range(len(values))])
        for k, state in enumerate(self.states):
            old, rate = f"y[{k * _BLOCK} + i]", self.name(state.lhs())
            if k == 0:
                rate = f"({rate} + y[{self.stimulus_at} + i])"
            own = slope(state.rhs(), state, self.name) if exponential else None
            if own not in (None, "0.0"):
                lines.append(f"b = {own}")
                rate = f"exprel(b * {step}) * ({rate} + b * ({old} - {values[k]}))"
            lines.append(f"y[{(result_at + k) * _BLOCK} + i] = {old} + {step} * {rate}")
        return lines

    def _assignment(self, equation: Any) -> str:
        return f"{self.name(equation.lhs)} = {source(equation.rhs, self.name)}"

    def _nudges(self, value: str) -> list[str]:
        potential = self.states[0]

        def further(reference: Any) -> str:
            return f"({value} + {_NUDGE})" if reference.var() is potential else self.name(reference)

        exponents = [u for equation in self._equations for u in singular_exponents(equation.rhs, potential)]
        pairs = dict.fromkeys((source(u, self.name), source(u, further)) for u in exponents)
        return [
            f"{value} = {value} + {_NUDGE} if abs({here}) < 0.5 * abs({there} - {here}) else {value}"
            for here, there in pairs
        ]
