"""What all tables of a job share: no unknown keys, no silent conversions, paths relative to the job."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
)

from hpcsim.job.parsing.quantities import Coordinate
from hpcsim.support.limits import Limit


class Section(BaseModel):
    """A table of a job. It is immutable, refuses unknown keys, and converts no types."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    def check_keys(self, case: str, required: Iterable[str] = (), refused: Iterable[str] = ()) -> None:
        """Raises ValueError if a key that `case` requires is missing, or one that it refuses is given."""
        problems = [f"{case} needs '{key}'" for key in required if getattr(self, key) is None]
        problems += [f"{case} takes no '{key}'" for key in refused if getattr(self, key) not in (None, [])]
        if problems:
            raise ValueError("; ".join(problems))

    def fill(self, key: str, default: Any) -> None:
        """Sets a default that depends on other keys. For validators only."""
        if getattr(self, key) is None:
            self.__dict__[key] = default


class Reading(NamedTuple):
    """The context in which a job is checked. A job that a run has stored may have lost its files."""

    directory: Path = Path()
    needs_files: bool = True


READING = ContextVar("reading", default=Reading())  # noqa: B039


def located(value: Any) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError("expected a path")
    try:
        path = (READING.get().directory / Path(value).expanduser()).resolve()
        is_from_windows = "\\" in str(value) and not path.exists()
        return located(str(value).replace("\\", "/")) if is_from_windows else path
    except (RuntimeError, OSError) as error:  # an unknown ~user, or a loop of links
        raise ValueError(f"cannot follow the path {value}: {error}") from None


def existing(path: Path) -> Path:
    if READING.get().needs_files and not os.path.isfile(path):  # noqa: PTH113
        raise ValueError(
            f"{path} is not a file" if os.path.lexists(path) else f"the file {path} does not exist"
        )
    return path


def _detached_data(path: Path) -> list[Path]:
    """The other file of an image that keeps its header apart from its values."""
    partner = {".hdr": ".img", ".img": ".hdr", ".HDR": ".IMG", ".IMG": ".HDR"}.get(path.suffix)
    named = [] if partner is None else [path.with_suffix(partner)]
    if path.suffix.lower() == ".nhdr":
        with contextlib.suppress(OSError), path.open("rb") as file:
            found = re.findall(rb"^data ?file: *(.*?)\s*$", file.read(2**20), re.MULTILINE)
            named = [path.parent / os.fsdecode(name) for name in found]
    return list(filter(os.path.isfile, named))


def content_digest(paths: Iterable[Path]) -> str:
    """A short hash of what these files hold."""
    digest = hashlib.sha256()
    for path in (part for given in paths for part in (given, *_detached_data(given))):
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
    return digest.hexdigest()[:16]


def at_most(limit: Limit) -> BeforeValidator:
    """Annotates a list or a table with a limit on its entries, which applies before any of them is read."""

    def counted(value: Any) -> Any:
        is_new = READING.get().needs_files  # a job that has run stays readable, whatever its size
        if is_new and isinstance(value, list | dict) and (excess := limit.excess(len(value))):
            raise ValueError(excess)
        return value

    return BeforeValidator(counted)


def paths_in(value: Any) -> Iterator[Path]:
    """Yields every path within a table."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel):
        yield from paths_in([getattr(value, key) for key in type(value).model_fields])
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from paths_in(entry)
    else:
        yield from getattr(value, "files", ())


JobPath = Annotated[Path, PlainValidator(located), PlainSerializer(str)]
File = Annotated[JobPath, AfterValidator(existing)]
Point = Annotated[list[Coordinate], Field(min_length=1, max_length=3)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
Name = Annotated[str, Field(min_length=1)]
