"""MathML's operators with MathML's meaning.

myokit's own reader gives `rem`, `quotient` and `root` other values for negative numbers, writes the
hyperbolic functions in ways that overflow or cancel, and lacks several operators. This one takes its place,
and leaves names, numbers and derivatives to it. Import this module after myokit.
"""

import functools
from typing import Any

import myokit
from lxml import etree
from myokit.formats.mathml import MathMLError, MathMLParser

from hpcsim.support.limits import CELL_MODEL_DEPTH

_UNARY = {"ln": "Log", "ceiling": "Ceil"} | {
    name.lower(): name for name in ("Exp", "Abs", "Floor", "Factorial", "Initial")
}
for _name in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh"):
    _UNARY |= {_name.lower(): _name, f"arc{_name.lower()}": f"A{_name}"}
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan", "csch": "sinh", "sech": "cosh", "coth": "tanh"}
_BINARY = {"power": "Power", "rem": "TruncatedRemainder", "quotient": "TruncatedQuotient"}
_CHAINS = {"plus": "Plus", "minus": "Minus", "times": "Multiply", "divide": "Divide"}
_RELATIONS = {"eq": "Equal", "gt": "More", "lt": "Less", "geq": "MoreEqual", "leq": "LessEqual"}
_LONGEST_CHAIN = 50


def tag_of(element: Any) -> str:
    return str(etree.QName(element).localname)


@functools.cache
def _function(form: str) -> Any:
    """A class that carries a term's form through a myokit model, whatever myokit knows of it."""
    return type(form, (myokit.Function,), {"_fname": form, "_nargs": None})


def _call(form: str, *operands: Any) -> Any:
    return (getattr(myokit, form, None) or _function(form))(*operands)


def _number(value: Any) -> Any:
    return (
        myokit.If(value, myokit.Number(1), myokit.Number(0)) if isinstance(value, myokit.Condition) else value
    )


def _truth(value: Any) -> Any:
    return value if isinstance(value, myokit.Condition) else myokit.NotEqual(value, myokit.Number(0))


class EquationParser:
    """Reads one component's equations for myokit's CellML parsers."""

    def __init__(self, time_units: list[Any], *factories: Any) -> None:
        """All derivatives are made to be per the unit of the first, which is put into `time_units`."""
        self._leaves, self._time_units = MathMLParser(*factories), time_units

    def parse(self, element: Any) -> Any:
        if len(element) != 3 or tag_of(element[0]) != "eq":
            raise MathMLError("Expected an equation with two sides.", element)
        left, right = self._term(element[1], 1), _number(self._term(element[2], 1))
        if isinstance(left, _function("Multiply")) and isinstance(left[0], myokit.Derivative):
            left, right = left[0], myokit.Divide(right, left[1])
        return myokit.Equal(_number(left), right)

    def _term(self, element: Any, depth: int) -> Any:
        parts, depth = list(element), depth + 1
        if tag_of(element) not in ("apply", "piecewise") or not parts:
            return self._leaves.parse(element)
        CELL_MODEL_DEPTH.enforce(depth - 2, f"line {element.sourceline}")
        if tag_of(element) == "piecewise":
            return self._piecewise(parts, depth)
        name = tag_of(parts[0])
        if name == "diff":
            return self._derivative(element)
        if len(parts) == 1:
            return self._term(parts[0], depth)
        qualifier = {"root": "degree", "log": "logbase"}.get(name)
        operands = [
            self._term(part[0] if tag_of(part) == qualifier and len(part) == 1 else part, depth)
            for part in sorted(parts[1:], key=lambda part: tag_of(part) == qualifier)
        ]
        found = _logical(name, operands) or _numerical(name, list(map(_number, operands)))
        if found is None:
            raise MathMLError(f"hpcsim knows no operator <{name}> with {len(operands)} operands.", element)
        return found

    def _piecewise(self, parts: list[Any], depth: int) -> Any:
        operands: list[Any] = []
        otherwise: list[Any] = []
        for part in parts:
            if (tag_of(part), len(part)) == ("piece", 2):
                operands += [_truth(self._term(part[1], depth)), _number(self._term(part[0], depth))]
            elif (tag_of(part), len(part)) == ("otherwise", 1) and not otherwise:
                otherwise = [_number(self._term(part[0], depth))]
            else:
                raise MathMLError(
                    "Expected a <piece> with a value and a condition, or one <otherwise>.", part
                )
        return myokit.Piecewise(*operands, *otherwise or [myokit.Number(0)]) if operands else otherwise[0]

    def _derivative(self, element: Any) -> Any:
        """Reads a derivative and converts its time unit, since each component may have a unit of its own."""
        derivative = self._leaves.parse(element)
        if (
            element.find("{*}degree") is not None
            and "".join(element.find("{*}degree").itertext()).strip() != "1"
        ):
            raise MathMLError("Only derivatives of degree one are supported.", element)
        unit = self._leaves.parse(element.find("{*}bvar/{*}ci")).var().units().myokit_unit()
        self._time_units[:] = self._time_units or [unit]
        if unit == self._time_units[0] or not myokit.Unit.can_convert(unit, self._time_units[0]):
            return derivative
        return _function("Multiply")(
            derivative, myokit.Number(unit.multiplier() / self._time_units[0].multiplier())
        )


def _logical(name: str, operands: list[Any]) -> Any:
    if name in ("and", "or"):
        return functools.reduce(getattr(myokit, name.title()), map(_truth, operands))
    if name == "xor":
        return functools.reduce(lambda a, b: myokit.NotEqual(_number(a), _number(b)), map(_truth, operands))
    if (name, len(operands)) == ("not", 1):
        return myokit.Not(_truth(operands[0]))
    if (name, len(operands)) == ("implies", 2):
        return myokit.Or(myokit.Not(_truth(operands[0])), _truth(operands[1]))
    name, operands = "eq" if name == "equivalent" else name, list(map(_number, operands))
    if name in _RELATIONS and len(operands) > 2:
        return _truth(_function(_RELATIONS[name])(*operands))
    form = "NotEqual" if name == "neq" else _RELATIONS.get(name)
    return _call(form, *operands) if form and len(operands) == 2 else None


def _numerical(name: str, operands: list[Any]) -> Any:
    first, count, one = operands[0], len(operands), myokit.Number(1)
    if name in ("min", "max") or (name in ("plus", "times") and count > _LONGEST_CHAIN):
        return _function(_CHAINS.get(name, name.title()))(*operands)
    if (name, count) == ("minus", 1):
        return myokit.PrefixMinus(first)
    if name in _CHAINS and (name, count) != ("divide", 1):
        return functools.reduce(getattr(myokit, _CHAINS[name]), operands)
    if name == "root" and count <= 2:
        return myokit.Sqrt(first) if count == 1 or operands[1].is_number(2) else _call("Root", *operands)
    if name == "log" and count <= 2:
        return myokit.Log10(first) if count == 1 or operands[1].is_number(10) else myokit.Log(*operands)
    if count == 1 and name in _RECIPROCALS:
        return myokit.Divide(one, _call(_UNARY[_RECIPROCALS[name]], first))
    if count == 1 and name.removeprefix("arc") in _RECIPROCALS:
        return _call(_UNARY[f"arc{_RECIPROCALS[name[3:]]}"], myokit.Divide(one, first))
    form = {1: _UNARY, 2: _BINARY}.get(count, {}).get(name)
    return None if form is None else _call(form, *operands)
