"""Turns CellML's equations into assignments. Either side may come first, or hold the unknown among others."""

import collections
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from lxml import etree

MATHML = "{http://www.w3.org/1998/Math/MathML}"
_INVERSES = {"plus": "minus", "times": "divide", "minus": "plus", "divide": "times"}
Unknown = tuple[Hashable, bool]  # a set of connected variables, and whether its derivative is meant


@dataclass(eq=False)
class _Equation:
    """A MathML equation, with the unknowns in it that no other equation has defined yet."""

    element: Any
    unknowns: dict[Unknown, list[Any]]  # those that are left, and where they stand

    def is_assignment(self) -> bool:
        return any(self.element[1] in places for places in self.unknowns.values())


def node(operator: str, *operands: Any) -> Any:
    element = etree.Element(f"{MATHML}apply")
    element.extend([etree.Element(MATHML + operator), *operands])
    return element


def name_in(element: Any) -> tuple[str, bool] | None:
    """The variable that an element names or is the derivative of, and whether it is a derivative."""
    is_derivative = len(element) > 0 and element[0].tag == f"{MATHML}diff"
    name = element.find(f"{MATHML}ci") if is_derivative else element
    return (
        ((name.text or "").strip(), is_derivative) if name is not None and name.tag == f"{MATHML}ci" else None
    )


def equations_in(component: Any) -> list[Any]:
    found = component.findall(f"{MATHML}math/{MATHML}apply")
    return [element for element in found if len(element) == 3 and element[0].tag == f"{MATHML}eq"]


def isolate(components: list[Any], set_of: Callable[[str, str], Hashable], known: set[Hashable]) -> None:
    """Solves each equation for the one of its unknowns that the others leave. `known` have initial values."""
    users: dict[Unknown, list[_Equation]] = collections.defaultdict(list)
    equations = []
    for component in components:
        for element in equations_in(component):
            equations.append(equation := _Equation(element, {}))
            for part in element.iter(f"{MATHML}ci", f"{MATHML}apply"):
                if (named := name_in(part)) is not None:
                    unknown = (set_of(component.get("name"), named[0]), named[1])
                    if named[1] or unknown[0] not in known:
                        equation.unknowns.setdefault(unknown, []).append(part)
            for unknown in equation.unknowns:
                users[unknown].append(equation)
    # Assignments go first, so that an equation is turned round only where it has to be.
    ready: collections.deque[_Equation] = collections.deque()

    def offer(equation: _Equation) -> None:
        if len(equation.unknowns) == 1:
            (ready.append if equation.is_assignment() else ready.appendleft)(equation)

    for equation in equations:
        offer(equation)
    while ready:
        for unknown, places in list((equation := ready.pop()).unknowns.items()):
            if len(places) == 1 and _solve(equation.element, places[0]):
                for user in users[unknown]:
                    del user.unknowns[unknown]
                    offer(user)
    for equation in equations:
        if name_in(equation.element[1]) is None and name_in(equation.element[2]) is not None:
            equation.element.append(equation.element[1])


def _solve(equation: Any, unknown: Any) -> bool:
    """Moves all else to the right, if only sums, products and quotients stand around the unknown."""
    path = [unknown]
    while path[-1].getparent() is not equation:
        path.append(outer := path[-1].getparent())
        operator = etree.QName(outer[0]).localname
        if outer.tag != f"{MATHML}apply" or operator not in _INVERSES:
            return False
    right = equation[2] if path[-1] is equation[1] else equation[1]
    for outer, inner in zip(path[:0:-1], path[-2::-1], strict=True):
        operator, others = etree.QName(outer[0]).localname, [part for part in outer[1:] if part is not inner]
        if not others:
            right = node(operator, right)
        elif operator in ("plus", "times") or inner is outer[1]:
            right = node(_INVERSES[operator], right, *others)
        else:
            right = node(operator, node(operator, *others) if len(others) > 1 else others[0], right)
    equation[1:] = [unknown, right]
    return True
