"""The slope b of each state y whose derivative is a + b y, with a and b free of y."""

from hpcsim.membrane.terms import Equations, Term, Variable, apply, number, walk
from hpcsim.support.limits import CELL_MODEL_DEPENDENCES, CELL_MODEL_TERMS


def slopes(model: Equations) -> list[Term | None]:
    """Each state's slope, or None if its derivative is free of it or is not linear in it."""
    # Bit k says that a term depends on state k.
    bits: dict[Term, int] = {state: 1 << k for k, state in enumerate(model.states)}
    for term in walk(model.rates):
        for operand in term.operands:
            bits[term] = bits.get(term, 0) | bits.get(operand, 0)
    found, visited, added = [], 0, 0
    for state in model.states:
        own = _slopes_by(state, bits)
        found.append(own.get(state.rate))
        visited, added = visited + len(own), added + len(set(own.values()))
        CELL_MODEL_DEPENDENCES.enforce(visited, "its derivatives")
        CELL_MODEL_TERMS.enforce(added, "the slopes of its derivatives")
    return found


def _slopes_by(state: Variable, bits: dict[Term, int]) -> dict[Term, Term | None]:
    """The slopes of the terms between the state and its derivative, up to the first that has none."""
    found: dict[Term, Term | None] = {state: number(1)}

    def dependent(terms: tuple[Term, ...]) -> list[Term]:
        return [term for term in terms if bits.get(term, 0) & bits[state]]

    def below(term: Term) -> list[Term]:
        found.setdefault(term, None)
        return dependent(term.operands)

    for term in walk(dependent((state.rate,)), below):
        if term is not state:
            found[term] = _slope(term, [found.get(operand) for operand in term.operands])
            if found[term] is None:
                break
    return found


def _slope(term: Term, of_operands: list[Term | None]) -> Term | None:
    """A term's slope, from those of its operands. An operand that is free of the state has None."""
    form, first, last = term.form, of_operands[0], of_operands[-1]
    if form == "Alias" or (form in ("Plus", "Minus") and last is None):
        return first
    if form == "Plus" and first is None:
        return last
    if last is not None and (form == "PrefixMinus" or (form == "Minus" and first is None)):
        return apply("PrefixMinus", last)
    if form in ("Plus", "Minus") and first is not None and last is not None:
        return apply(form, first, last)
    if form in ("Multiply", "Divide") and first is not None and last is None:
        return apply(form, first, term.operands[1])
    if form == "Multiply" and first is None and last is not None:
        return apply(form, term.operands[0], last)
    return None
