"""Formulas in x, y, z, t and the ventricles' coordinates. They are walked as trees, and never run as code."""

import ast
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from hpcsim.support.errors import suggest
from hpcsim.support.limits import FORMULA_DEPTH, FORMULA_LENGTH

_TYPOGRAPHY = str.maketrans(
    {"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u03c0": "pi"}
    | {"\u00b2": "**2", "\u00b3": "**3", "\u2264": "<=", "\u2265": ">="}
)
COORDINATES = ("transmural", "apicobasal", "transventricular")
_VARIABLES = ("x", "y", "z", "t", *COORDINATES)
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


@functools.lru_cache(maxsize=256)
def _tree(text: str) -> ast.expr:
    if excess := FORMULA_LENGTH.excess(len(text)):
        raise ValueError(excess)
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's, about its own syntax
            tree = ast.parse(" ".join(text.translate(_TYPOGRAPHY).split()), mode="eval").body
    except (SyntaxError, MemoryError, RecursionError, ValueError) as error:
        is_deep = isinstance(error, MemoryError | RecursionError) or "nested" in str(error)
        reason = f": it exceeds the limit of {FORMULA_DEPTH.most} {FORMULA_DEPTH.counted}" * is_deep
        raise ValueError(f"cannot read the formula {text!r:.200}{reason}") from None
    if excess := FORMULA_DEPTH.excess(_depth(tree)):
        raise ValueError(excess)
    return tree


def _depth(tree: ast.expr) -> int:
    """How deeply a formula is nested. A chain such as a + b + c is one level, however long it is."""
    deepest, pending = 0, [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        deepest = max(deepest, depth)
        for child in ast.iter_child_nodes(node):
            is_chained = isinstance(node, ast.BinOp) and isinstance(child, ast.BinOp) and child is node.left
            if isinstance(child, ast.expr):
                pending.append((child, depth + (not is_chained)))
    return deepest


@functools.lru_cache(maxsize=256)
def variables_of(text: str) -> frozenset[str]:
    """The variables that a formula uses. Raises ValueError unless it can be evaluated."""
    try:
        evaluate(text, dict.fromkeys(_VARIABLES, 0.0))
    except OverflowError:
        raise ValueError("the formula holds too large a number") from None
    return frozenset(_VARIABLES) & {node.id for node in ast.walk(_tree(text)) if isinstance(node, ast.Name)}


def parts_in_time(text: str) -> list[Callable[[Any], Any]]:
    """A formula's largest parts that depend on t alone, as functions that are 0 where they have no value."""

    def part(node: ast.expr, t: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.nan_to_num(_value(node, {**_CONSTANTS, "t": t}), posinf=0.0, neginf=0.0)

    waiting: list[ast.AST] = [_tree(text)]
    found: list[Callable[[Any], Any]] = []
    for node in waiting:
        used = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)} & set(_VARIABLES)
        if used == {"t"} and isinstance(node, ast.expr):
            found.append(functools.partial(part, node))
        elif "t" in used:
            waiting.extend(ast.iter_child_nodes(node))
    return found


def of_place(text: str) -> str:
    """Returns a formula that does not depend on time, and raises ValueError for any other text."""
    if "t" in variables_of(text):
        raise ValueError("this value cannot depend on t")
    return text


FormulaOfPlace = Annotated[str, AfterValidator(of_place)]


def evaluate(text: str, variables: Mapping[str, Any]) -> Any:
    """A formula's value for numbers or arrays. Where it has none, the result is NaN or infinite."""
    with np.errstate(all="ignore"):
        return _value(_tree(text), {**_CONSTANTS, **variables})


def _value(node: ast.expr, names: Mapping[str, Any]) -> Any:
    def applied(function: Any, *operands: Any) -> Any:
        return np.asarray(function(*operands), dtype=float)

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            if name not in names:
                raise ValueError(f"unknown name '{name}' in a formula; {suggest(name, names)}")
            return names[name]
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            chain = []
            while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
                chain.append(node)
                node = node.left
            result = _value(node, names)
            for link in reversed(chain):
                result = applied(_OPERATORS[type(link.op)], result, _value(link.right, names))
            return result
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return applied(_OPERATORS[type(operator)], _value(operand, names))
        case ast.BoolOp(operator, operands):
            return 1.0 * functools.reduce(_OPERATORS[type(operator)], (_value(o, names) for o in operands))
        case ast.Compare(left, tests, others) if all(type(test) in _OPERATORS for test in tests):
            # Each operand is evaluated once, or nested chains would take exponential time.
            pairs = itertools.pairwise(_value(operand, names) for operand in [left, *others])
            links = (applied(_OPERATORS[type(test)], *pair) for test, pair in zip(tests, pairs, strict=True))
            return functools.reduce(np.multiply, links)
        case ast.Call(ast.Name(id=name), arguments, []):
            if name not in _FUNCTIONS:
                raise ValueError(f"unknown function '{name}' in a formula; {suggest(name, _FUNCTIONS)}")
            function, count = _FUNCTIONS[name]
            if len(arguments) != count:
                raise ValueError(f"{name}() takes {count} argument(s)")
            return applied(function, *(_value(argument, names) for argument in arguments))
        case ast.Tuple():
            raise ValueError("in a formula, a comma only separates arguments; write decimals with a point")
    try:
        shown = f"'{ast.unparse(node)[:200]}'"
    except (RecursionError, ValueError):
        shown = f"the part from character {node.col_offset + 1}"
    raise ValueError(f"{shown} is not allowed in a formula")
