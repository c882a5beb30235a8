"""Finds a cell model's own stimulus, which a tissue replaces. Any other dependence on time stays."""

import re
from collections.abc import Callable

from hpcsim.membrane.terms import Equations, Term, Variable, dependents, walk

_NAMES = re.compile(r"(i|j)_?(stim\w*|st|app\w*|ext|inj|hh)", re.IGNORECASE)
# myokit's exponents of g, m, s, A, K, cd and mol: a pure number, A, A/m, A/m^2, A/m^3 and A/F.
_CURRENTS = [[0] * 7, *([0, -power, 0, 1, 0, 0, 0] for power in range(4)), [1, 2, -4, -1, 0, 0, 0]]


class Stimuli:
    """The variables of a model that could be its stimulus."""

    def __init__(self, model: Equations) -> None:
        self._model, roots = model, [*model.variables, *model.rates]
        self._by_state = dependents(roots, model.states)
        self._by_time = dependents(roots, [model.time, *model.with_role("bound to pace")])
        self._timed = self._by_time - self._by_state - {model.time}

    def of(self, potentials: list[Variable]) -> list[Variable]:
        """The likeliest stimuli among the variables that act on these potentials."""
        rates = [potential.rate for potential in potentials]
        acting = set(walk(rates))
        marked = [
            v for v in self._model.with_role("stimulus_current", "membrane_stimulus_current") if v in acting
        ]
        added = set(walk(rates, self._scaled))
        named = [
            variable
            for variable in self._model.variables
            if variable in added and variable not in self._by_state and _NAMES.fullmatch(variable.short_name)
        ]
        found = marked or [v for v in named if v in self._timed] or self._unnamed(potentials) or named
        # Of those that feed each other, the last is the current.
        feeding = set(walk(operand for variable in found for operand in variable.operands))
        return [variable for variable in found if variable not in feeding]

    def _scaled(self, term: Term) -> tuple[Term, ...]:
        """The operands that are added to the term, perhaps with a factor that is free of the states."""
        return _summands(term, lambda factor: factor not in self._by_state or term.form == "Divide")

    def _unnamed(self, potentials: list[Variable]) -> list[Variable]:
        """The variables of time alone that are added to dV/dt with a constant factor, and do nothing else."""
        shifted: set[Term] = set(potentials)  # V, give or take a constant or a sign
        for term in walk(self._model.rates):
            varying = [operand for operand in term.operands if not self._is_constant(operand)]
            if (
                term.form in ("Alias", "PrefixMinus", "Plus", "Minus")
                and varying
                and shifted.issuperset(varying)
            ):
                shifted.add(term)

        def below(term: Term) -> tuple[Term, ...]:
            # What is subtracted from V itself is a reversal potential.
            is_driving_force = not shifted.isdisjoint(term.operands)
            return () if is_driving_force or self._is_current(term) else _summands(term, self._is_constant)

        added = set(walk([potential.rate for potential in potentials], below))
        sums = [term for term in walk(self._model.rates, below) if not self._is_current(term)]
        others = set(walk(part for term in sums for part in term.operands if part not in below(term)))
        return [v for v in self._model.variables if v in added and v not in others and self._is_current(v)]

    def _is_constant(self, term: Term) -> bool:
        return term not in self._by_state and term not in self._by_time

    def _is_current(self, term: Term) -> bool:
        if (
            not isinstance(term, Variable)
            or term not in self._timed
            or term.name.startswith("the derivative")
        ):
            return False
        return term.unit is None or list(term.unit.exponents()) in _CURRENTS


def _summands(term: Term, is_factor: Callable[[Term], bool]) -> tuple[Term, ...]:
    if term.form in ("Alias", "PrefixMinus", "Plus", "Minus"):
        return term.operands
    if term.form == "If":
        return term.operands[1:]
    if term.form not in ("Multiply", "Divide"):
        return ()
    first, second = term.operands
    return (first,) * is_factor(second) + (second,) * (term.form == "Multiply" and is_factor(first))
