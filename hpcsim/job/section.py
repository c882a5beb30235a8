"""What all tables of a job share: no unknown keys, no silent conversions, paths relative to the job."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from hpcsim.job.units import Coordinate


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def check_keys(self, case: str, required: Iterable[str] = (), refused: Iterable[str] = ()) -> None:
        """For keys that depend on another key's value."""
        problems = [f"{case} needs '{key}'" for key in required if getattr(self, key) is None]
        problems += [f"{case} takes no '{key}'" for key in refused if getattr(self, key) not in (None, [])]
        if problems:
            raise ValueError("; ".join(problems))

    def fill(self, key: str, default: Any) -> None:
        """Sets a default that depends on other keys. For validators only."""
        if getattr(self, key) is None:
            self.__dict__[key] = default


def _located(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value):
        raise ValueError("expected a path")
    try:
        return ((info.context or {}).get("directory", Path()) / Path(value).expanduser()).resolve()
    except RuntimeError as error:  # an unknown ~user, or a loop of links
        raise ValueError(f"cannot follow the path {value}: {error}") from None


def _existing(path: Path, info: ValidationInfo) -> Path:
    if (info.context or {}).get("needs_files", True) and not path.is_file():
        raise ValueError(f"{path} is not a file" if path.exists() else f"the file {path} does not exist")
    return path


JobPath = Annotated[Path, PlainValidator(_located), PlainSerializer(str)]
File = Annotated[JobPath, AfterValidator(_existing)]
Point = Annotated[list[Coordinate], Field(min_length=2, max_length=3)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
Name = Annotated[str, Field(min_length=1)]
