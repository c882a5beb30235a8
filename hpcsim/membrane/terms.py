"""A cell model's equations as a graph of terms.

A variable is one node however often it is used, and every pass visits a node once, without recursion.
myokit's own analyses write the variables out, which can take exponential time.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from hpcsim.membrane.operations import calculate
from hpcsim.support.errors import InputError


@dataclass(eq=False, repr=False)
class Term:
    """A "Number" with its value, or one of the operations of operations.py with its operands."""

    form: str
    operands: tuple["Term", ...] = ()
    value: float = 0.0


@dataclass(eq=False, repr=False)
class Variable(Term):
    """A named term: the "Time", a "State", a "Parameter" with its value, or an "Alias" of its one operand."""

    name: str = ""  # as in component.name
    unit: Any = None  # myokit's
    roles: set[str] = field(default_factory=set)  # its label, binding and annotation
    # A state's derivative and its starting value.
    rate: Any = None
    initial: Any = None

    @property
    def short_name(self) -> str:
        return self.name.rpartition(".")[2]

    def define(self, term: Term) -> None:
        self.form, self.operands = "Alias", (term,)

    def fix(self, value: float) -> None:
        self.form, self.operands, self.value = "Parameter", (), value


@dataclass
class Equations:
    """A cell model's variables, in the order of its file."""

    variables: list[Variable]
    states: list[Variable]  # once the model is fit for a tissue, the membrane potential is the first
    time: Variable
    meta: dict[str, str]

    @property
    def rates(self) -> list[Term]:
        return [state.rate for state in self.states]

    @property
    def parameters(self) -> list[Variable]:
        """The variables that are constants, which a job may change."""
        return [variable for variable in self.variables if variable.form == "Parameter"]

    def with_role(self, *roles: str) -> list[Variable]:
        return [variable for variable in self.variables if variable.roles.intersection(roles)]

    def put_first(self, potential: Variable) -> None:
        self.states = [potential, *(state for state in self.states if state is not potential)]


def number(value: float) -> Term:
    return Term("Number", value=float(value))


def apply(form: str, *operands: Term | float) -> Term:
    """The term for an operation. One on numbers alone is worked out."""
    terms = tuple(operand if isinstance(operand, Term) else number(operand) for operand in operands)
    if all(term.form == "Number" for term in terms):
        return Term("Number", value=calculate(form, [term.value for term in terms]).item())
    return Term(form, terms)


def walk(
    roots: Iterable[Term], below: Callable[[Term], Iterable[Term]] = lambda term: term.operands
) -> Iterator[Term]:
    """Yields each term under the roots once, after the terms below it."""
    done: set[Term] = set()
    path: dict[Term, None] = {}
    waiting = [iter(roots)]
    while waiting:
        term = next(waiting[-1], None)
        if term is None:
            waiting.pop()
            if path:
                done.add(finished := path.popitem()[0])
                yield finished
        elif term in path:
            circle = [
                part.name for part in list(path)[list(path).index(term) :] if isinstance(part, Variable)
            ]
            raise InputError(f"these variables are defined by each other: {', '.join(circle[:10])}")
        elif term not in done:
            path[term] = None
            waiting.append(iter(below(term)))


def dependents(roots: Iterable[Term], causes: Iterable[Term]) -> set[Term]:
    """The causes, and the terms under the roots that depend on one of them."""
    found = set(causes)
    for term in walk(roots):
        if not found.isdisjoint(term.operands):
            found.add(term)
    return found


def replaced(terms: Iterable[Term], changes: dict[Term, Term]) -> dict[Term, Term]:
    """The changes, and a copy of each term that they affect. The terms come in the order of `walk`."""
    copies = dict(changes)
    for term in terms:
        if term not in copies and any(operand in copies for operand in term.operands):
            copies[term] = Term(term.form, tuple(copies.get(operand, operand) for operand in term.operands))
    return copies
