"""myokit's expressions as Python source, with their slopes and their removable singularities.

Expressions are told apart by the names of their classes, so that this module needs no import of myokit.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from hpcsim.support.errors import InputError

_FORMS = {
    "PrefixPlus": "{0}",
    "PrefixMinus": "(-{0})",
    "Plus": "({0} + {1})",
    "Minus": "({0} - {1})",
    "Multiply": "({0} * {1})",
    "Divide": "({0} / {1})",
    "Quotient": "({0} // {1})",
    "Remainder": "({0} % {1})",
    "Power": "({0} ** {1})",
    "Exp": "exp({0})",
    "Abs": "abs({0})",
    "Equal": "({0} == {1})",
    "NotEqual": "({0} != {1})",
    "More": "({0} > {1})",
    "Less": "({0} < {1})",
    "MoreEqual": "({0} >= {1})",
    "LessEqual": "({0} <= {1})",
    "And": "({0} & {1})",
    "Or": "({0} | {1})",
    "Not": "(not {0})",
    **{name: f"np.{name.lower()}({{0}})" for name in ("Sqrt", "Sin", "Cos", "Tan", "Log10", "Floor", "Ceil")},
    **{name: f"np.arc{name[1:].lower()}({{0}})" for name in ("ASin", "ACos", "ATan")},
}
Namer = Callable[[Any], str]


def kind(expression: Any) -> str:
    return type(expression).__name__


def source(expression: Any, name: Namer) -> str:
    """`name` gives the source of a variable or of a state's derivative."""
    form = kind(expression)
    if form == "Number":
        value = float(expression.eval())
        return (
            f"({value!r})"
            if math.isfinite(value)
            else f"(np.{'nan' if math.isnan(value) else 'inf'} * {math.copysign(1, value)})"
        )
    if form in ("Name", "Derivative"):
        return name(expression)
    parts = [source(operand, name) for operand in expression]
    if (power := _whole_power(expression)) is not None:
        product = "(" + " * ".join([parts[0]] * abs(power)) + ")"
        return product if power > 0 else f"(1.0 / {product})"
    if form == "Log":
        return f"log({parts[0]})" if len(parts) == 1 else f"(log({parts[0]}) / log({parts[1]}))"
    if form in ("If", "Piecewise"):
        cases = [f"{value} if {test} else " for test, value in zip(parts[:-1:2], parts[1::2], strict=True)]
        return f"({''.join(cases)}{parts[-1]})"
    if form not in _FORMS:
        raise InputError(f"the cell model uses '{form}', which hpcsim cannot compile")
    return _FORMS[form].format(*parts)


def _whole_power(expression: Any) -> int | None:
    """A small one, which products give faster than a call."""
    is_fixed = kind(expression) == "Power" and expression[1].is_literal()
    return int(expression[1].eval()) if is_fixed and abs(expression[1].eval()) in range(1, 9) else None


def slope(expression: Any, state: Any, name: Namer) -> str | None:
    """The source of b if the expression is a + b state, with a and b free of the state; otherwise None."""
    form = kind(expression)
    if form == "Name" and expression.var() is state:
        return "1.0"
    if not _depends(expression, state):
        return "0.0"
    if form in ("Name", "Derivative"):
        return slope(expression.rhs(), state, name)
    slopes = [slope(operand, state, name) for operand in expression]
    if None in slopes:
        return None
    if form in ("PrefixPlus", "PrefixMinus", "Plus", "Minus"):
        return _FORMS[form].format(*slopes)
    if form in ("Multiply", "Divide") and not _depends(expression[1], state):
        return _FORMS[form].format(slopes[0], source(expression[1], name))
    if form == "Multiply" and not _depends(expression[0], state):
        return _FORMS[form].format(source(expression[0], name), slopes[1])
    return None


def singular_exponents(expression: Any, potential: Any) -> Iterator[Any]:
    """Each u(V) for which the expression divides by exp(u) - 1, with the variables between written out."""
    for part in expression.walk():
        if kind(part) == "Divide" or _whole_power(part) == -1:
            divisor = part[1 if kind(part) == "Divide" else 0]
            for factor in _factors(divisor.clone(expand=True, retain=_constants(potential.model()))):
                terms = sorted(factor, key=kind) if kind(factor) in ("Minus", "Plus") else []
                if len(terms) == 2 and kind(terms[0]) == "Exp" and terms[1].is_literal():
                    vanishes = terms[1].eval() == (1 if kind(factor) == "Minus" else -1)
                    if vanishes and _depends(terms[0], potential):
                        yield terms[0][0]


def _constants(model: Any) -> list[Any]:
    return list(model.variables(const=True, deep=True))


def _factors(expression: Any) -> Iterator[Any]:
    if kind(expression) in ("Multiply", "PrefixMinus", "PrefixPlus"):
        for operand in expression:
            yield from _factors(operand)
    else:
        yield expression


def _depends(expression: Any, state: Any) -> bool:
    return bool(expression.depends_on(state.lhs()[0], deep=True))
