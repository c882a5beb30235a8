"""The operations of a cell model, as source that numba compiles and numpy evaluates alike."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

FORMS = {
    "Alias": "{0}",
    "PrefixMinus": "-{0}",
    "Plus": "{0} + {1}",
    "Minus": "{0} - {1}",
    "Multiply": "{0} * {1}",
    "Divide": "{0} / {1}",
    "ExactDivide": "divide({0}, {1})",
    # myokit's quotient is rounded down, and MathML's towards zero.
    "Quotient": "{0} // {1}",
    "Remainder": "{0} % {1}",
    "TruncatedQuotient": "np.rint(({0} - np.fmod({0}, {1})) / {1})",
    "TruncatedRemainder": "np.fmod({0}, {1})",
    "Power": "{0} ** {1}",
    "Root": "where(({0} < 0.0) & (abs(np.fmod({1}, 2.0)) == 1.0), "
    "-abs({0}) ** (1.0 / {1}), {0} ** (1.0 / {1}))",
    "Factorial": "where({0} >= 0.0, gamma({0} + 1.0), np.nan)",
    "Cosh": "0.5 * (exp({0}) + exp(-{0}))",
    "Min": "np.minimum({0}, {1})",
    "Max": "np.maximum({0}, {1})",
    "Equal": "{0} == {1}",
    "NotEqual": "{0} != {1}",
    "More": "{0} > {1}",
    "Less": "{0} < {1}",
    "MoreEqual": "{0} >= {1}",
    "LessEqual": "{0} <= {1}",
    # A truth value may have passed through an array of floats.
    "And": "({0} != 0) & ({1} != 0)",
    "Or": "({0} != 0) | ({1} != 0)",
    "Not": "{0} == 0",
    "If": "where({0}, {1}, {2})",
    **{name: f"{name.lower()}({{0}})" for name in ("Abs", "Exp", "Log", "Sinh", "Tanh")},
    **{name: f"np.{name.lower()}({{0}})" for name in ("Sqrt", "Sin", "Cos", "Tan", "Log10", "Floor", "Ceil")},
    **{
        name: f"np.arc{name[1:].lower()}({{0}})"
        for name in ("ASin", "ACos", "ATan", "ASinh", "ACosh", "ATanh")
    },
}


def _gamma(x: Any) -> Any:
    from scipy.special import gamma

    return gamma(x)


# What stands for the functions of kernels.py where nothing is compiled.
_NUMPY = {name: getattr(np, name) for name in ("divide", "exp", "log", "sinh", "tanh", "where")}


def interpreted(source: str) -> Callable[..., Any]:
    """The function `evaluate` of a generated source, in numpy. It gives NaN where a kernel does."""
    scope = {"np": np, "gamma": _gamma, **_NUMPY}
    exec(source, scope)
    return np.errstate(all="ignore")(scope["evaluate"])


@functools.cache
def _function(form: str) -> Callable[..., Any]:
    return interpreted(f"def evaluate(a, b=None, c=None): return {FORMS[form].format('a', 'b', 'c')}")


def calculate(form: str, values: list[Any]) -> Any:
    """Evaluates one operation on numbers or arrays."""
    return _function(form)(*map(np.asarray, values))
