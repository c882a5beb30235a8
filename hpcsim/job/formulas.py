"""Formulas in x, y, z and t. They are walked as trees, and never run as code."""

import ast
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcsim.support.errors import suggest

_LONGEST = 2000
_VARIABLES = ("x", "y", "z", "t")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_ONE_ARGUMENT = (
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "log",
    "sqrt",
    "abs",
    "floor",
    "sign",
)
_FUNCTIONS: dict[str, tuple[Any, int]] = {
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    "atan2": (np.arctan2, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}


@functools.cache
def _tree(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise ValueError(f"a formula may have at most {_LONGEST} characters")
    try:
        return ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, MemoryError, RecursionError, ValueError):
        raise ValueError(f"cannot read the formula {text!r}") from None


def variables_of(text: str) -> set[str]:
    """Raises ValueError unless the formula can be evaluated."""
    try:
        evaluate(text, dict.fromkeys(_VARIABLES, 0.0))
    except (RecursionError, OverflowError):
        raise ValueError("the formula is nested too deeply, or holds too large a number") from None
    return {node.id for node in ast.walk(_tree(text)) if isinstance(node, ast.Name)} & set(_VARIABLES)


def evaluate(text: str, variables: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        return _value(_tree(text), {**_CONSTANTS, **variables})


def _value(node: ast.expr, names: Mapping[str, Any]) -> Any:
    def applied(function: Any, *operands: ast.expr) -> Any:
        return np.asarray(function(*(_value(operand, names) for operand in operands)), dtype=float)

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            if name not in names:
                raise ValueError(f"unknown name '{name}' in a formula; {suggest(name, names)}")
            return names[name]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return applied(_OPERATORS[type(operator)], left, right)
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return applied(_OPERATORS[type(operator)], operand)
        case ast.BoolOp(operator, operands):
            return 1.0 * functools.reduce(_OPERATORS[type(operator)], (_value(o, names) for o in operands))
        case ast.Compare(left, tests, others) if all(type(test) in _OPERATORS for test in tests):
            links = zip(tests, [left, *others], others, strict=False)
            return functools.reduce(np.multiply, (applied(_OPERATORS[type(t)], a, b) for t, a, b in links))
        case ast.Call(ast.Name(id=name), arguments, []):
            if name not in _FUNCTIONS:
                raise ValueError(f"unknown function '{name}' in a formula; {suggest(name, _FUNCTIONS)}")
            function, count = _FUNCTIONS[name]
            if len(arguments) != count:
                raise ValueError(f"{name}() takes {count} argument(s)")
            return applied(function, *arguments)
    raise ValueError(f"'{ast.unparse(node)}' is not allowed in a formula")
