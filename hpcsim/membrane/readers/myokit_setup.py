"""Importing myokit, and keeping its parsers from taking long."""

import contextlib
import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

from hpcsim.support.limits import CELL_MODEL_STATES, CELL_MODEL_TERMS


def import_myokit() -> Any:
    """Imports myokit with a temporary home directory, since it writes there, and the real one may be
    read-only.
    """
    home = os.environ.get("HOME")
    with tempfile.TemporaryDirectory() as stand_in:
        os.environ["HOME"] = stand_in
        try:
            import myokit
        finally:
            with contextlib.suppress(KeyError):
                del os.environ["HOME"]
            if home is not None:
                os.environ["HOME"] = home
    return myokit


@contextlib.contextmanager
def substituted(owner: Any, name: str, substitute: Any) -> Iterator[None]:
    """Replaces an attribute of a class or a module for a while."""
    original = getattr(owner, name)
    setattr(owner, name, substitute)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextlib.contextmanager
def parsing() -> Iterator[list[warnings.WarningMessage]]:
    """Within this, myokit parses in linear time. It gives the list that collects myokit's warnings.

    myokit's search for circular definitions is recursive and can take exponential time, so conversion.py
    makes that check. myokit also compares each new name with all others, and writes functions out.
    """
    myokit = import_myokit()
    can_add, convert, written = myokit.Component.can_add_variable, myokit.UserFunction.convert, 0

    def validate(model: Any, *_: Any) -> None:
        for component in model.components():
            component.validate()

    def can_add_quickly(component: Any, name: str, *others: Any) -> bool:
        is_taken = component.has_alias(myokit.check_name(name)) or name in component
        return not is_taken or can_add(component, name, *others)

    def convert_within_limit(function: Any, arguments: Any) -> Any:
        nonlocal written
        expression = convert(function, arguments)
        waiting = [expression]
        for part in itertools.islice(waiting, CELL_MODEL_TERMS.most):
            waiting.extend(part)
        CELL_MODEL_TERMS.enforce(written := written + len(waiting), "its functions, written out")
        return expression

    with contextlib.ExitStack() as stack:
        stack.enter_context(substituted(myokit.Model, "validate", validate))
        stack.enter_context(substituted(myokit.Component, "can_add_variable", can_add_quickly))
        stack.enter_context(substituted(myokit.UserFunction, "convert", convert_within_limit))
        stack.callback(sys.setrecursionlimit, sys.getrecursionlimit())
        # myokit descends a level for each term of a sum, and a sum may be over all states.
        sys.setrecursionlimit(max(sys.getrecursionlimit(), 2 * CELL_MODEL_STATES.most + 500))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        yield caught
