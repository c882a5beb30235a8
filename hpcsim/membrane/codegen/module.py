"""The one code generator: a model's equations become the source of a vectorised kernel.

A state y with dy/dt = f has the slope b = df/dy where f is affine in y, and b = 0 otherwise.

    euler         y + dt f(y)
    rush-larsen   y + dt exprel(b dt) f(y)
    midpoint      m = a Rush-Larsen step of dt / 2; then y + dt exprel(b(m) dt) (f(m) + b(m) (y - m))

The last is of second order, and exact for a gate at constant V.

The parameters p are the same in all cells. Those that vary come as the rows of a further argument q, in a
kernel of their own, so that the usual kernel works out all that follows from p before its loops.
"""

from collections.abc import Sequence
from typing import Literal, get_args

from hpcsim.membrane.codegen.singularities import nudged
from hpcsim.membrane.codegen.slopes import slopes
from hpcsim.membrane.codegen.splitting import LONGEST, Splitter
from hpcsim.membrane.codegen.writing import Writer, indented
from hpcsim.membrane.terms import Equations, Term, Variable

CellScheme = Literal["midpoint", "rush-larsen", "euler"]

# States are copied to a buffer with fixed offsets. The compiler then sees that they do not overlap.
# They are no power of two apart, or the rows would evict each other from the cache.
_BLOCK = 264
ABSURD_MV = 1e6

_HEAD = """\
from math import gamma

import numpy as np

from hpcsim.membrane.kernels import divide, sinh, tanh, where
from hpcsim.membrane.kernels import exp, log, take_exprel
from hpcsim.support.jit import kernel


"""

_ADVANCE = """\
@kernel
def advance(V, gates, first, stimulus, drive, p, dt, substeps, time{q}):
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
{load_q}        for substep in range(substeps):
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

_LOAD_Q = """\
        for k in range({rows}):
            row, held = q[k, start : start + count], y[{at} + {block} * k :]
            for i in range(count):
                held[i] = row[i]
"""

_OBSERVER = """\
@kernel
def observe(V, gates, first, p, which, times{q}):
{constants}
    found, values = np.empty(len(V)), np.empty({count})
    for i in range(len(V)):
{body}
        found[i] = values[which]
    return found
"""


def generate(model: Equations, varying: Sequence[Variable] = ()) -> dict[CellScheme, str]:
    """The source of each scheme's `advance`, which adds drive * stimulus to dV/dt and counts runaway
    potentials. It takes the `varying` parameters for each cell.
    """
    count, nudges, own_slopes = len(model.states), nudged(model, model.rates), slopes(model)
    # The buffer has rows for the states, their midpoints, the exponents b dt, and the changes without those.
    exponents_at, changes_at, stimulus_at = 2 * count, 3 * count, 4 * count * _BLOCK
    q_at = stimulus_at + _BLOCK

    def stage(
        writer: Writer, rates_at: int, result_at: int, step: str, exponential: bool = True
    ) -> tuple[list[str], list[str]]:
        """Steps on from the buffer's first rows, with the rates of the states that start at a given row.

        Returns the lines for each cell, and those that follow their loop.
        """
        places: dict[Term, str] = {y: f"y[{(rates_at + k) * _BLOCK} + i]" for k, y in enumerate(model.states)}
        places[model.time] = f"time + (substep + {0.5 if rates_at else 0.0}) * dt"
        places |= {parameter: f"y[{q_at + k * _BLOCK} + i]" for k, parameter in enumerate(varying)}
        names = writer.load(places, nudges)
        rates = writer.write(model.rates, names)
        updates: list[str] = []
        for k, (state, rate, slope) in enumerate(zip(model.states, rates, own_slopes, strict=True)):
            rows = k, result_at + k, exponents_at + len(updates), changes_at + len(updates)
            old, new, exponent, change = (f"y[{row * _BLOCK} + i]" for row in rows)
            if k == 0:
                rate = f"({rate} + y[{stimulus_at} + i])"
            if exponential and slope is not None:
                (b,) = writer.write([slope], names)
                writer.add(f"{exponent} = {b} * {step}")
                writer.add(f"{change} = {step} * ({rate} + {b} * ({old} - {names[state]}))")
                updates.append(f"    {new} = {old} + {exponent} * {change}")
            else:
                writer.add(f"{new} = {old} + {step} * {rate}")
        after = [
            f"for row in range({exponents_at * _BLOCK}, {(exponents_at + len(updates)) * _BLOCK}, {_BLOCK}):",
            "    take_exprel(y[row : row + count])",
            "for i in range(count):",
            *updates,
        ]
        return writer.finish(), after if updates else []

    def source(scheme: CellScheme) -> str:
        writer = Writer(model)
        if scheme == "midpoint":
            # Two short loops keep more of their values in registers than one long one.
            stages = [stage(writer, 0, count, "0.5 * dt"), stage(writer, count, 0, "dt")]
        else:
            stages = [stage(writer, 0, 0, "dt", exponential=scheme == "rush-larsen")]
        bodies = [body for body, _ in stages]
        head, constants, loops = _arranged(writer.constants, bodies, "y, count, time, substep, dt", _BLOCK)
        loops = [loop + after for loop, (_, after) in zip(loops, stages, strict=True)]
        return head + _ADVANCE.format(
            constants=indented(constants, 1),
            block=_BLOCK,
            absurd=ABSURD_MV,
            gates=count - 1,
            stimulus_at=stimulus_at,
            buffer=q_at + len(varying) * _BLOCK,
            q=", q" * bool(varying),
            load_q=_LOAD_Q.format(rows=len(varying), at=q_at, block=_BLOCK) * bool(varying),
            loops="\n".join(indented(loop, 3) for loop in loops),
        )

    return {scheme: source(scheme) for scheme in get_args(CellScheme)}


def generate_observer(model: Equations, variables: list[Variable], varying: Sequence[Variable] = ()) -> str:
    """The source of `observe`, which evaluates one of these variables at each place."""
    writer = Writer(model)
    places: dict[Term, str] = {gate: f"gates[{k}, first + i]" for k, gate in enumerate(model.states[1:])}
    places |= {model.states[0]: "V[i]", model.time: "times[i]"}
    places |= {parameter: f"q[{k}, i]" for k, parameter in enumerate(varying)}
    q = ", q" * bool(varying)
    for k, name in enumerate(writer.write(variables, writer.load(places, nudged(model, [*variables])))):
        writer.add(f"values[{k}] = {name}")
    head, constants, (body,) = _arranged(
        writer.constants, [writer.finish()], f"V, gates, first, times, values, i{q}", 1
    )
    return head + _OBSERVER.format(
        constants=indented(constants, 1), count=len(variables), body=indented(body, 2), q=q
    )


def _arranged(
    constants: list[str], stages: list[list[str]], arguments: str, width: int
) -> tuple[str, list[str], list[list[str]]]:
    """The module's head, the constants, and the stages, each for `width` cells at a time."""
    if len(constants) + max(map(len, stages)) <= LONGEST:
        loops = [["for i in range(count):", *(f"    {line}" for line in stage)] for stage in stages]
        return _HEAD, constants, loops if width > 1 else stages
    splitter = Splitter(arguments, width)
    constants, stages = splitter.constants(constants), list(map(splitter.loop, stages))
    head = _HEAD + "from hpcsim.support.jit import uncached\n\n\n" + "".join(splitter.functions)
    return head, [*constants, splitter.buffer()], stages
