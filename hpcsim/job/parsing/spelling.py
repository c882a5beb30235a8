"""A job's text as people type it: keys and choices in any letter case, and a word processor's quotes."""

import re
import tomllib
import typing
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from hpcsim.job.parsing.messages import table_in
from hpcsim.support.errors import InputError
from hpcsim.support.limits import JOB_DEPTH, JOB_MEGABYTES, JOB_VALUES
from hpcsim.support.text import read_text

_TYPOGRAPHY = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'", "\u00a0": " "}
)
# The keys of values that are small tables: a conductivity, a cell model and a waveform.
_INNER_KEYS = {
    *("along", "across", "sheet", "normal", "field", "unit", "formula", "length_unit", "time_unit"),
    *("from", "to", "name", "file", "parameters", "initial", "voltage", "stimulus", "capacitance"),
    *("prepace", "beats"),
    *("polarity", "offset", "range", "points", "steps", "sweep", "rate", "cycles", "pulse", "width"),
    *("gap", "ratio", "start", "period", "count", "baseline"),
    *("pennation", "aponeurosis", "tensors", "tracts", "order", "flip", "smoothing"),
}
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|#.*'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?"
)
_DEEP_KEY = re.compile(rf"\.(?:[\w \t-]*+\.){{{JOB_DEPTH.most}}}")


def read_toml(path: Path) -> dict[str, Any]:
    """The settings in a job file, which may have a word processor's quotes and spaces."""
    text = read_text(path, JOB_MEGABYTES)
    for attempt in dict.fromkeys([text, text.translate(_TYPOGRAPHY)]):
        try:
            return parse_toml(attempt, str(path))
        except tomllib.TOMLDecodeError as error:
            failure = str(error)
    raise InputError(f"{path} is not valid TOML: {failure[:200]}{failure[200:][-60:]}")


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parses TOML that is within the limits. A mistake of syntax raises TOMLDecodeError."""
    # Counted beforehand, since tomllib is slow, and quadratic in the parts of a dotted key.
    bare = _STRING_OR_COMMENT.sub("", text)
    keys = bare.count("=") + bare.count("\n[") + len(re.findall(r"\.(?=[A-Za-z_]|[\d \t-]*+[.=])", bare))
    JOB_VALUES.enforce(keys + bare.count(","), source)
    if _DEEP_KEY.search(bare):
        raise _too_deep(source)
    try:
        settings = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(source) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python converts no more than 4,300 digits
        raise InputError(f"{source} holds too large a number") from None
    refuse_deep_nesting(settings, source)
    return settings


def _too_deep(source: str) -> InputError:
    return InputError(f"{source} is nested more than {JOB_DEPTH.most} deep, which is the limit")


def refuse_deep_nesting(settings: Any, source: str) -> None:
    """Refuses settings that are nested too deeply, or hold a whole number beyond the range of floats."""
    level = [settings]
    for _ in range(JOB_DEPTH.most):
        level = [
            entry
            for holder in level
            if isinstance(holder, dict | list)
            for entry in (holder.values() if isinstance(holder, dict) else holder)
        ]
        if any(type(entry) is int and entry.bit_length() > 1000 for entry in level):
            raise InputError(f"{source} holds too large a number")
    if level:
        raise _too_deep(source)


def respelt(value: Any, annotation: Any) -> Any:
    """The settings with the schema's letter case. Names that a user chose keep theirs."""
    if not isinstance(value, str | list | dict):
        return value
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
    """The types that an annotation allows, without unions and `Annotated`."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (None, list, dict, Literal):
        return [annotation]
    return [
        option
        for argument in (arguments[:1] if origin is typing.Annotated else arguments)
        for option in _options(argument)
    ]
