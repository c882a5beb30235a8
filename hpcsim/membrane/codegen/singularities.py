"""Keeps a model's rates finite where they are 0/0 or infinity/infinity, and have a limit.

Any divisor that depends on a potential is watched, unless it provably keeps its sign. Where it would
vanish within half a nudge, the rates are taken one nudge further on.
"""

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from hpcsim.membrane.operations import calculate
from hpcsim.membrane.terms import Equations, Term, Variable, apply, dependents, replaced, walk

_NUDGE = 1e-4  # mV
_VOLT = [1, 2, -3, -1, 0, 0, 0]  # myokit's exponents of g, m, s, A, K, cd and mol
_SCAN = np.linspace(-400.137, 400.137, 1601)  # mV
_LARGEST_EXPONENT, _LARGEST_RATIO = 700.0, 40


def nudged(model: Equations, roots: list[Term]) -> dict[Term, Term]:
    """For each potential that needs it, the term to use in its place when the roots are worked out."""
    nudges = {model.states[0]: _NUDGE}
    for state in filter(is_potential, model.states[1:]):
        # They differ, or a difference of two potentials would stay as it is.
        nudges[state] = _NUDGE * (1 + math.sqrt(len(nudges) + 0.5)) / state.unit.multiplier()
    moving, signs = dependents(roots, nudges), _signs(model, roots)

    def unsure(terms: Iterable[Term]) -> list[Term]:
        return [term for term in terms if term in moving and not signs[term]]

    divisors = unsure(divisor for term in walk(roots) for divisor in _divisors(term, signs))
    watched = [term for term in walk(divisors, lambda term: unsure(_zeros(term))) if not _zeros(term)]
    moved: dict[Term, Term] = {state: apply("Plus", state, nudge) for state, nudge in nudges.items()}
    further = replaced(needed := list(walk(watched)), moved)
    tests = [
        apply("Less", apply("Abs", g), apply("Multiply", 0.5, apply("Abs", apply("Minus", further[g], g))))
        for g in watched
    ]
    if not tests:
        return {}
    is_near = functools.reduce(functools.partial(apply, "Or"), tests)
    return {state: apply("If", is_near, moved[state], state) for state in needed if state in moved}


def is_potential(variable: Variable) -> bool:
    return variable.unit is not None and list(variable.unit.exponents()) == _VOLT


def _divisors(term: Term, signs: dict[Term, int]) -> tuple[Term, ...]:
    """The operands at whose zeros the term is infinite."""
    if term.form in ("Divide", "ExactDivide"):
        return term.operands[1:]
    is_inverse = term.form == "Power" and signs[term.operands[1]] < 1
    return term.operands[:1] if is_inverse or term.form in ("Log", "Log10") else ()


def _zeros(term: Term) -> tuple[Term, ...]:
    """Cheaper terms that vanish wherever this one does, if there are any."""
    if term.form in ("Alias", "Multiply", "PrefixMinus", "Abs", "Sqrt", "Sinh", "Tanh"):
        return term.operands
    if term.form in ("Divide", "Power", "Root"):
        return term.operands[:1]
    if term.form in ("Minus", "Plus"):
        power, one = sorted(term.operands, key=lambda operand: operand.form)
        if (power.form, one.form, one.value) == ("Exp", "Number", 1 if term.form == "Minus" else -1):
            return power.operands
    return ()


def _signs(model: Equations, roots: list[Term]) -> dict[Term, int]:
    """1 or -1 for the terms that keep their sign, and otherwise 0.

    Parameters are taken to keep theirs, and states other than potentials not to be negative.
    """
    signs: dict[Term, int] = {}
    scanned: dict[Term, np.ndarray] = {model.states[0]: _SCAN}  # functions of V alone
    for term in walk(roots):
        if term.form == "Number":
            scanned[term] = np.asarray(term.value)
        elif term.operands and all(operand in scanned for operand in term.operands):
            scanned[term] = calculate(term.form, [scanned[operand] for operand in term.operands])
        if isinstance(term, Variable) and term.form == "State":
            signs[term] = int(
                term is not model.states[0] and not is_potential(term) and term.initial.value > 0
            )
        else:
            signs[term] = _sign(term, [signs[operand] for operand in term.operands])
        if not signs[term] and term in scanned:
            signs[term] = _scanned_sign(np.atleast_1d(scanned[term]).astype(float))
    return signs


def _sign(term: Term, signs: list[int]) -> int:
    if term.form in ("Number", "Parameter"):
        return int(term.value > 0) - int(term.value < 0)
    if term.form in ("Exp", "Cosh"):
        return 1
    if term.form in ("PrefixMinus", "Minus"):
        signs[-1] *= -1
    if term.form in ("Alias", "PrefixMinus", "Multiply", "Divide"):
        return math.prod(signs)
    if term.form in ("Plus", "Minus", "Min", "Max", "If"):
        return signs[-1] if signs[-2] == signs[-1] else 0
    return int(term.form in ("Power", "Sqrt", "Abs") and signs[0] > 0)


def _scanned_sign(values: np.ndarray) -> int:
    """The sign that all samples have, or 0.

    A zero between two shows as a change of sign, or as a sharp dip.
    """
    size = np.abs(values)
    left, middle, right = size[:-2], size[1:-1], size[2:]
    dips = (middle <= np.minimum(left, right)) & (middle < 0.6 * np.maximum(left, right))
    return 0 if dips.any() else int((values > 0).all()) - int((values < 0).all())


def cap_ratios(roots: list[Term]) -> None:
    """Caps the exponents in ratios such as exp(u) / (1 + exp(u)), which reach their limit long before
    overflow.
    """

    def below(term: Term) -> tuple[Term, ...]:
        return term.operands if term.form in ("Alias", "Plus", "Minus", "Multiply", "PrefixMinus") else ()

    kinds: dict[object, int] = {}
    kind: dict[Term, int] = {}  # the same for terms that are written alike
    for term in list(walk(roots)):
        key = (term.form, term.value, *(kind[operand] for operand in term.operands))
        kind[term] = kinds.setdefault(term if isinstance(term, Variable) else key, len(kinds))
        if term.form != "Divide":
            continue
        reached = itertools.count()
        sides = [
            list(walk([side], lambda part, n=reached: below(part) if next(n) < _LARGEST_RATIO else ()))  # type: ignore[misc]
            for side in term.operands
        ]
        above, beneath = ({kind[part] for part in side if part.form == "Exp"} for side in sides)
        if above and above == beneath and next(reached) <= _LARGEST_RATIO:
            parts = sides[0] + sides[1]
            capped = {
                p: apply("Exp", apply("Min", p.operands[0], _LARGEST_EXPONENT))
                for p in parts
                if p.form == "Exp"
            }
            copies = replaced([part for part in parts if below(part)], capped)
            term.operands = tuple(copies[side] for side in term.operands)
