"""Terms as lines of Python, and a model's starting values and derivatives worked out from those lines."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hpcsim.membrane.codegen.exponentials import Affine, affine, with_shared_exponentials
from hpcsim.membrane.codegen.singularities import nudged
from hpcsim.membrane.operations import FORMS, interpreted
from hpcsim.membrane.terms import Equations, Term, number, walk
from hpcsim.support.arrays import Floats

NAME = re.compile(r"\bv\d+\b")


class Writer:
    """Writes terms as lines of Python, in which each value is worked out once.

    Values are named by number, so that no name from a model file reaches the source.
    """

    def __init__(self, model: Equations) -> None:
        self._places: dict[Term, int] = {term: k for k, term in enumerate(model.parameters)}
        self.constants: list[str] = []  # the lines that need only the parameters p
        self._constant: dict[str, str] = {}
        self._is_constant: set[str] = set()
        self._lines: list[str] = []
        self._varying: dict[str, str] = {}
        self._count = 0
        self._affine: dict[str, Affine] = {}
        self._exponents: dict[str, Affine] = {}  # of the lines that are exponentials

    def name(self, source: str, is_constant: bool = False) -> str:
        """The name of the line that works this out."""
        known, lines = (self._constant, self.constants) if is_constant else (self._varying, self._lines)
        if source not in known:
            known[source] = self._new_name()
            lines.append(f"{known[source]} = {source}")
            self._is_constant.update([known[source]] * is_constant)
        return known[source]

    def _new_name(self) -> str:
        self._count += 1
        return f"v{self._count - 1}"

    def write(self, roots: Iterable[Term], names: dict[Term, str]) -> list[str]:
        """The names of the roots' values. `names` has those of the states and the time, and is added to."""
        roots = list(roots)
        for term in walk(roots, lambda term: () if term in names else term.operands):
            if term not in names:
                names[term] = self._written(term, [names[operand] for operand in term.operands])
        return [names[root] for root in roots]

    def _written(self, term: Term, operands: list[str]) -> str:
        if term.form == "Alias":
            return operands[0]
        if term.form == "Parameter":
            return self.name(f"p[{self._places[term]}]", True)
        if term.form == "Number":
            literal = f"({term.value!r})".replace("inf", "np.inf").replace("nan", "np.nan")
            self._is_constant.add(literal)
            self._affine[literal] = Affine("", 0.0, term.value)
            return literal
        source = FORMS[term.form].format(*operands)
        exponent = term.operands[-1]
        if term.form == "Power" and exponent.form == "Number" and abs(exponent.value) in range(1, 9):
            product = " * ".join(operands[:1] * int(abs(exponent.value)))  # faster than a call
            source = product if exponent.value > 0 else f"1.0 / ({product})"
        name = self.name(source, self._is_constant.issuperset(operands))
        if name not in self._is_constant:
            first, last = (
                self._affine.get(own, Affine(own, 1.0, 0.0)) for own in (operands[0], operands[-1])
            )
            if term.form == "Exp":
                self._exponents[name] = first
            elif found := affine(term.form, first, last):
                self._affine[name] = found
        return name

    def load(self, places: dict[Term, str], nudges: dict[Term, Term]) -> dict[Term, str]:
        """Names for the states and the time, which are read from these places and moved off any 0/0."""
        names = {term: self.name(place) for term, place in places.items()}
        return names | dict(zip(nudges, self.write(nudges.values(), dict(names)), strict=True))

    def add(self, line: str) -> None:
        self._lines.append(line)

    def finish(self) -> list[str]:
        """The lines since the last call, without the constants.

        Slow operations that do not wait for each other go side by side, where the processor overlaps them.
        """
        lines = with_shared_exponentials(self._lines, self._exponents, self._new_name)
        self._lines, self._varying, self._exponents = [], {}, {}
        waits: dict[str, float] = {}
        for name, _, source in (line.partition(" = ") for line in lines):
            before = max((waits.get(used, 0) for used in NAME.findall(source)), default=0)
            is_slow = source.startswith(("exp(", "log(")) or " / " in source
            waits[name] = before + is_slow if NAME.fullmatch(name) else np.inf
        return sorted(lines, key=lambda line: waits[line.partition(" = ")[0]])


def indented(lines: list[str], depth: int) -> str:
    return "\n".join("    " * depth + line for line in lines)


def starting_source(model: Equations) -> str:
    """The source that `starting_values` takes."""
    writer = Writer(model)
    threshold: list[Term] = [*model.with_role("activation_threshold"), number(0)]
    names = writer.write([*(state.initial for state in model.states), threshold[0]], {})
    return "def evaluate(p):\n" + indented([*writer.constants, f"return [{', '.join(names)}]"], 1)


def starting_values(source: str, parameters: Floats | Sequence[Floats | float]) -> Floats:
    """The starting states and then the threshold, with a column for each cell if a parameter is an array.

    A 0/0 is replaced by its limit, if both sides agree on it.
    """
    evaluate, shape = interpreted(source), np.broadcast_shapes(*set(map(np.shape, parameters)))

    def at(given: Iterable[Any]) -> Floats:
        found = evaluate([np.asarray(value, dtype=float) for value in given])
        return np.array([np.broadcast_to(value, shape) for value in found], dtype=float)

    values = at(parameters)
    if np.isnan(values).any():
        pairs = list(zip(parameters, np.linspace(1e-6, 2e-6, len(parameters)), strict=True))
        above, below = (at(p + sign * by * np.where(p == 0, 1.0, p) for p, by in pairs) for sign in (1, -1))
        has_limit = np.isnan(values) & np.isclose(above, below, rtol=1e-2)
        values[has_limit] = (above[has_limit] + below[has_limit]) / 2
    return values


def derivatives(model: Equations) -> Callable[[Floats, Floats], Any]:
    """A function of the states and the parameters that gives the derivatives at time 0, uncompiled."""
    writer = Writer(model)
    places: dict[Term, str] = {state: f"y[{k}]" for k, state in enumerate(model.states)}
    names = writer.load(places | {model.time: "np.float64(0)"}, nudged(model, model.rates))
    result = f"return np.array([{', '.join(writer.write(model.rates, names))}], dtype=float)"
    return interpreted("def evaluate(y, p):\n" + indented([*writer.constants, *writer.finish(), result], 1))


def at_start(model: Equations) -> tuple[Floats, Floats]:
    """The states and the parameters, as the model's file gives them."""
    parameters = np.array([parameter.value for parameter in model.parameters], dtype=float)
    return starting_values(starting_source(model), parameters)[:-1], parameters
