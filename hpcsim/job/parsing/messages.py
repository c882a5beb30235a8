"""Turns pydantic's validation errors into sentences that name the key."""

import contextlib
import difflib
import itertools
import re
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from pydantic import BaseModel, ValidationError

from hpcsim.support.errors import suggest

MOST_MISTAKES = 100  # that are explained, since finding the nearest key or unit takes a while
_LONGEST = 2000  # characters in a sentence
_FAILURES: ContextVar[list[None] | None] = ContextVar("failures", default=None)
_EXPECTED = {
    "model_type": "a table",
    "dict_type": "a table",
    "list_type": "a list",
    "int_type": "a whole number",
    "float_type": "a number without a unit",
    "string_type": "a string",
}


@contextlib.contextmanager
def few_mistakes() -> Iterator[None]:
    """Within this, values are no longer examined once there are more mistakes than will be shown."""
    token = _FAILURES.set([])
    try:
        yield
    finally:
        _FAILURES.reset(token)


def counting_mistakes(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wraps a validator so that its failures count towards the limit of `few_mistakes`."""

    def counted(value: Any) -> Any:
        failures = _FAILURES.get()
        if failures is not None and len(failures) > MOST_MISTAKES:
            raise ValueError("this was not checked")
        try:
            return read(value)
        except ValueError:
            if failures is not None:
                failures.append(None)
            raise

    return counted


def first_mistakes(mistakes: Iterable[str]) -> list[str]:
    """The mistakes that will be shown and one more, so that the message can say that there are more."""
    return list(itertools.islice(mistakes, MOST_MISTAKES + 1))


def listing(source: str, lines: list[str]) -> str:
    """The message for a job with these mistakes."""
    count = "1 mistake" if len(lines) == 1 else f"{len(lines)} mistakes"
    if len(lines) > MOST_MISTAKES:
        count = f"more than {MOST_MISTAKES} mistakes, of which these are the first"
    shown = [
        line if len(line) <= _LONGEST else f"{line[:200]} ... {line[-200:]}" for line in lines[:MOST_MISTAKES]
    ]
    return "\n  ".join([f"{source} has {count}:", *shown])


def dotted(location: Sequence[str | int]) -> str:
    """A key as `--set` spells it, with list entries counted from 1."""
    return ".".join(str(part + 1) if isinstance(part, int) else part for part in location if part != "[key]")


def explain(error: ValidationError, root: type[BaseModel]) -> list[str]:
    """A line for each mistake. Of very many it gives only the first, but more than `listing` shows."""
    findings = error.errors(include_url=False)[: 2 * MOST_MISTAKES + 1]
    misspelt = {
        (*finding["loc"][:-1], nearest)
        for finding in findings
        if finding["type"] == "extra_forbidden"
        for nearest in difflib.get_close_matches(
            str(finding["loc"][-1])[:100], _keys_at(root, finding["loc"][:-1]), 1
        )
    }
    lines = []
    for finding in findings:
        if finding["type"] != "missing" or finding["loc"] not in misspelt:
            key, text = dotted(finding["loc"]), _sentence(finding, root)
            lines += [f"{key}: {text}"] if key else text.splitlines()
    return lines


def _sentence(finding: Any, root: type[BaseModel]) -> str:
    kind, location, given = finding["type"], finding["loc"], finding["input"]
    if kind == "extra_forbidden":
        homes = [home for home in _all_keys(root) if home.split(".")[-1] == location[-1]]
        places = [home if "." in home else f"{home} above the first table" for home in homes[:3]]
        elsewhere = f" (there is {' and '.join(places)})" if homes else ""
        return f"unknown key{elsewhere}; {suggest(str(location[-1]), _keys_at(root, location[:-1]))}"
    if kind == "missing":
        return "this key is missing"
    if kind == "value_error":
        return str(finding["ctx"]["error"])
    if kind in _EXPECTED:
        shown = "a table" if isinstance(given, dict) else "a list" if isinstance(given, list) else repr(given)
        is_quoted = kind in ("int_type", "float_type") and re.fullmatch(r"'[-+]?\d+(\.\d+)?'", shown)
        return f"expected {_EXPECTED[kind]}, not {shown}" + ("; write it without quotes" if is_quoted else "")
    text = finding["msg"].removeprefix("Input ").replace(" after validation", "")
    if kind == "less_than_equal" and location[-1] == "peak":
        text = "is a fraction of the muscle, so it " + text
    return text[0].lower() + text[1:] + ("" if isinstance(given, list | dict) else f", not {given!r}")


def table_in(annotation: Any) -> type[BaseModel] | None:
    """The class of the job's table that a type annotation holds, if any."""
    if isinstance(annotation, type) and typing.get_origin(annotation) is None:
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(table_in, typing.get_args(annotation))), None)


def _keys_at(table: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    parts = iter(location)
    for part in parts:
        if part in table.model_fields:
            annotation = table.model_fields[str(part)].annotation
            if typing.get_origin(annotation) is dict:
                next(parts, None)  # a name that the user chose
            table = table_in(annotation) or table
    return list(table.model_fields)


def _all_keys(table: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in table.model_fields.items():
        yield prefix + name
        inner = table_in(field.annotation)
        if inner is not None:
            entry = {dict: "NAME.", list: "N."}.get(typing.get_origin(field.annotation), "")  # type: ignore[arg-type]
            yield from _all_keys(inner, f"{prefix}{name}.{entry}")
