"""From a file or a dictionary to a checked job, and back."""

import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import ValidationError

from hpcsim.job.ions import conflicts as ions_conflicts
from hpcsim.job.ions.job import IonsJob
from hpcsim.job.ions.layers import graded
from hpcsim.job.parsing.messages import explain, few_mistakes, first_mistakes, listing
from hpcsim.job.parsing.section import READING, Reading, Section
from hpcsim.job.parsing.spelling import parse_toml, read_toml, refuse_deep_nesting, respelt
from hpcsim.job.schema import FORMAT, Job
from hpcsim.job.tissue import conflicts as tissue_conflicts
from hpcsim.job.tissue.job import TissueJob
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.limits import JOB_DEPTH

_Table = TypeVar("_Table", bound=Section)
_JOBS: dict[str, type[Job]] = dict.fromkeys(("multidomain", "bidomain", "monodomain"), TissueJob) | {
    "ions": IonsJob
}
# For each kind of job: the mistakes between its tables, each of which is sound by itself.
_CONFLICTS: dict[type[Job], Callable[[Any], Iterable[str]]] = {
    TissueJob: tissue_conflicts.conflicts,
    IonsJob: ions_conflicts.conflicts,
}


def load_job(path: str | Path, changes: Mapping[str, Any] | None = None) -> Job:
    """Reads and checks a job file. `changes` maps dotted keys to values, as `--set` does."""
    path = Path(path)
    given = read_toml(path)
    settings = {"name": path.stem} | respelt(given, _kind_of(given))
    for key, value in (changes or {}).items():
        assign(settings, key, value)
    return _checked(settings, path.parent, str(path))


def build_job(settings: Mapping[str, Any], directory: str | Path = ".") -> Job:
    """Checks a dictionary with a job file's keys. Its paths are relative to `directory`."""
    return _checked(_plain(settings), Path(directory), "the job")


def stored_job(text: str, source: Path, changes: Mapping[str, Any] | None = None) -> Job:
    """Reads the job that a run saved. Its files need not exist any more."""
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source} is not valid TOML: {error}") from None
    for key, value in (changes or {}).items():
        assign(settings, key, value)
    return _checked(_plain(settings), Path() if changes else source.parent, str(source), needs_files=False)


def checked_table(kind: type[_Table], name: str, settings: Mapping[str, Any]) -> _Table:
    """Checks one table of a job that has run. `name` begins each message."""
    token = READING.set(Reading(needs_files=False))
    try:
        return kind.model_validate(respelt(_plain(settings), kind))
    except ValidationError as error:
        raise InputError("\n".join(f"{name}: {line}" for line in explain(error, kind))) from None
    finally:
        READING.reset(token)


def _plain(value: Any) -> Any:
    """The value as TOML would give it: tuples and numpy values become lists and numbers."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _kind_of(settings: Mapping[str, Any]) -> type[Job]:
    folded = {str(key).lower(): value for key, value in settings.items()}
    return _JOBS.get(str(folded.get("model")).strip().lower(), IonsJob if "species" in folded else TissueJob)


def _checked(settings: dict[str, Any], directory: Path, source: str, needs_files: bool = True) -> Job:
    refuse_deep_nesting(settings, source)
    kind = _kind_of(settings)
    settings = respelt(settings, kind)
    version = settings.get("format", FORMAT)
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{source} has format {version!r}; this hpcsim reads job files up to format {FORMAT}"
        )
    model, token = settings.get("model"), READING.set(Reading(directory, needs_files))
    try:
        with few_mistakes():
            job = kind.model_validate(settings)
        lines = first_mistakes(_CONFLICTS[kind](job))
        if not lines:
            return graded(job) if isinstance(job, IonsJob) else job
    except ValidationError as error:
        lines = explain(error, kind)
    finally:
        READING.reset(token)
    if isinstance(model, str) and model not in _JOBS:
        others = [line for line in lines if not line.startswith("model:")]
        lines = [f"model: there is no model '{model}'; {suggest(model, _JOBS)}", *others]
    raise InputError(listing(source, lines))


def parse_value(text: str) -> Any:
    """Reads a text as a TOML value, or else takes it as a bare string."""
    try:
        return parse_toml(f"value = {text}", "a value of --set")["value"]
    except tomllib.TOMLDecodeError as error:
        if text.lstrip().startswith(("[", "{")):
            raise InputError(f"cannot read {text} as TOML; strings inside it need quotes ({error})") from None
        return text.strip()


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """Turns the KEY=VALUE arguments of `--set` into a dictionary of dotted keys."""
    changes: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, such as time.end=2ms, not '{assignment}'")
        changes.pop(key.strip(), None)  # the last one applies last
        changes[key.strip()] = parse_value(text)
    return changes


def assign(settings: dict[str, Any], key: str, value: Any) -> None:
    """Sets a dotted key in nested settings, in place. The entries of a list count from 1."""
    parts = key.split(".")
    JOB_DEPTH.enforce(len(parts), f"cannot set {key[:80]}")
    holder: Any = settings
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        index: Any = part
        if isinstance(holder, list):
            if not (part.isdecimal() and len(part) < 20 and 1 <= int(part) <= len(holder)):
                raise InputError(f"cannot set {key}: the entries of {above} count from 1 to {len(holder)}")
            index = int(part) - 1
        elif not isinstance(holder, dict):
            raise InputError(f"cannot set {key}: {above} is a single value; set it as a whole")
        if depth == len(parts) - 1:
            holder[index] = _plain(value)
        else:
            if part == "membrane" and isinstance(holder.get(part), str):  # short for a table with a name
                holder[part] = {"name": holder[part]}
            holder = holder[index] if isinstance(holder, list) else holder.setdefault(index, {})


def settings_of(job: Job) -> dict[str, Any]:
    """The job as a file would hold it, with defaults filled in and absolute paths."""
    return job.model_dump(exclude_none=True)


def job_text(job: Job) -> str:
    """The job as TOML, with defaults filled in and absolute paths."""
    return tomli_w.dumps(settings_of(job))


def flattened(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields each dotted key with its value. Lists of tables are entered, and other lists are values."""
    if isinstance(settings, list) and any(isinstance(entry, dict) for entry in settings):
        settings = dict(enumerate(settings, start=1))
    if isinstance(settings, dict):
        for key, value in settings.items():
            yield from flattened(value, f"{prefix}{key}.")
    else:
        yield prefix.removesuffix("."), settings
