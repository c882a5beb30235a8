"""A site profile: what one cluster's SLURM and software need."""

import shlex
import tomllib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError, field_validator

from hpcsim.job.parsing.messages import explain
from hpcsim.job.parsing.quantities import parse_wall_time
from hpcsim.job.parsing.section import Count, Section
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.files import shipped

# These go into #SBATCH lines, which no shell reads, so they are kept to what needs no quoting.
Word = Annotated[str, Field(pattern=r"^[\w.,:+=@&|*/\[\]()-]+$")]
Line = Annotated[str, Field(pattern=r"^[^\n\r]+$")]


class Site(Section):
    """A site profile, as its TOML file gives it. docs/cluster.md describes the keys."""

    format: Literal[1] = 1
    partition: Word | None = None
    account: Word | None = None
    qos: Word | None = None
    constraint: Word | None = None
    tasks_per_node: Count | None = None
    memory_per_cpu: Word | None = None
    time: str = "1 h"
    margin: str | None = None
    options: list[Annotated[str, Field(pattern=r"^-[^\n\r]+$")]] = Field(default_factory=list)
    modules: list[Line] = Field(default_factory=list)
    setup: list[Line] = Field(default_factory=list)
    launcher: Line = "srun --mpi=pmi2"
    python: Line | None = None

    @field_validator("time", "margin")
    @classmethod
    def _is_a_wall_time(cls, text: str) -> str:
        parse_wall_time("not a wall time", text)
        return text

    @field_validator("launcher")
    @classmethod
    def _is_a_command(cls, text: str) -> str:
        if not shlex.split(text):
            raise ValueError("is empty")
        return text


def load_site(name: str | None, time: str | None = None) -> Site:
    """Reads the site profile `name`, which is a file or a shipped profile. `time` replaces its time limit."""
    settings = {}
    if name is not None:
        profiles = {path.stem: path for path in sorted((shipped("slurm") / "sites").glob("*.toml"))}
        path = Path(name) if Path(name).is_file() else profiles.get(name)
        if path is None:
            raise InputError(
                f"--site: '{name}' is neither a file nor a shipped profile; {suggest(name, profiles)}"
            )
        try:
            settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the site profile {path}: {error}") from None
    if time is not None:
        parse_wall_time("--time", time)
        settings["time"] = time
    try:
        return Site.model_validate(settings)
    except ValidationError as error:
        raise InputError(
            "\n  ".join([f"the site profile {name} has mistakes:", *explain(error, Site)])
        ) from None
