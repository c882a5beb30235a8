"""A job's text as people type it: keys and choices in any letter case, and a word processor's quotes."""

import tomllib
import typing
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from hpcsim.job.messages import table_in
from hpcsim.support.errors import InputError
from hpcsim.support.limits import JOB_DEPTH, JOB_MEGABYTES
from hpcsim.support.text import read_text

_TYPOGRAPHY = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'", "\u00a0": " "}
)
# The keys of values that are small tables, such as a conductivity.
_INNER_KEYS = {
    "along",
    "across",
    "sheet",
    "normal",
    "field",
    "unit",
    "formula",
    "length_unit",
    "time_unit",
    "from",
    "to",
}
_INNER_KEYS |= {
    "name",
    "file",
    "parameters",
    "initial",
    "voltage",
    "stimulus",
    "capacitance",
    "polarity",
    "offset",
}
_INNER_KEYS |= {
    "range",
    "points",
    "steps",
    "sweep",
    "rate",
    "cycles",
    "pulse",
    "width",
    "gap",
    "ratio",
    "start",
    "period",
    "count",
    "baseline",
}


def read_toml(path: Path) -> dict[str, Any]:
    text, failures = read_text(path, JOB_MEGABYTES), []
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            failures.append("it is nested too deeply" if isinstance(error, RecursionError) else error)
    raise InputError(f"{path} is not valid TOML: {failures[-1]}")


def refuse_deep_nesting(settings: Any, source: str) -> None:
    level = [settings]
    for _ in range(JOB_DEPTH.most):
        level = [
            entry
            for holder in level
            if isinstance(holder, dict | list)
            for entry in (holder.values() if isinstance(holder, dict) else holder)
        ]
    if level:
        raise InputError(f"{source} is nested more than {JOB_DEPTH.most} deep, which is the limit")


def respelt(value: Any, annotation: Any) -> Any:
    """With the schema's letter case. Names that a user chose keep theirs."""
    options = _options(annotation)
    if isinstance(value, str):
        choices = [
            c for option in options if typing.get_origin(option) is Literal for c in typing.get_args(option)
        ]
        return next((choice for choice in choices if choice == value.strip().lower()), value)
    inner = {
        typing.get_origin(option): typing.get_args(option)[-1]
        for option in options
        if typing.get_origin(option) in (list, dict)
    }
    if isinstance(value, list):
        return [respelt(entry, inner.get(list)) for entry in value]
    if not isinstance(value, dict) or not all(isinstance(key, str) for key in value):
        return value
    if dict in inner:
        return {key: respelt(entry, inner[dict]) for key, entry in value.items()}
    table: type[BaseModel] | None = None if list in inner else table_in(annotation)
    if table is None:
        is_inner = {key.lower() for key in value} <= _INNER_KEYS and len(
            {key.lower() for key in value}
        ) == len(value)
        return {
            key.lower() if is_inner else key: entry
            if key.lower() in ("parameters", "initial")
            else respelt(entry, None)
            for key, entry in value.items()
        }
    known, result = {name.lower(): name for name in table.model_fields}, {}
    for key, entry in value.items():
        name = known.get(key.lower(), key)
        name = key if name != key and (name in value or name in result) else name
        result[name] = (
            respelt(entry, table.model_fields[name].annotation) if name in table.model_fields else entry
        )
    return result


def _options(annotation: Any) -> list[Any]:
    """What it may be, without unions and annotations."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (None, list, dict, Literal):
        return [annotation]
    return [
        option
        for argument in (arguments[:1] if origin is typing.Annotated else arguments)
        for option in _options(argument)
    ]
