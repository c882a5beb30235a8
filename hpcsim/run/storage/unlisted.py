"""Recognises hpcsim's files in a directory without a manifest, as version 0.1.0 left them."""

import os
import re
import tomllib
from pathlib import Path

from hpcsim.run.storage import names
from hpcsim.run.storage.names import beginning, has_mark

_LOG_LINE = re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d .* nodes, [\d,]+ unknowns, ", re.MULTILINE)
_SUMMARY = re.compile(r'"versions": \{\s*"hpcsim": ')
_HEADINGS = ("time_ms,", "time_s", "probe,beat,", "potential_V,")
_NUMBERED = re.compile(r"fields/\d{6,}\.h5|checkpoints/\d{10}\.h5")


def recognised_files(directory: Path) -> list[str]:
    """The names of hpcsim's files here. A marked job.toml alone makes no run, since users copy that file."""
    is_run = has_mark(directory / names.JOB, names.RUN_MARK) and (
        _LOG_LINE.search(beginning(directory / names.LOG))
        or _has_summary(directory)
        or any(has_mark(path, "hpcsim seal\n") for path in directory.glob("checkpoints/*.h5"))
    )
    found = _of_a_run(directory) if is_run else []
    if has_mark(directory / "scaling.csv", "ranks,unknowns,seconds_per_step,speedup,"):
        found += ["scaling.csv", "scaling.png"]
    if has_mark(directory / "sweep.csv", "run,") and _was_submitted(directory):
        found.append("sweep.csv")
    found += ["job.sbatch"] * _was_submitted(directory)
    return [name for name in found if os.path.lexists(directory / name)]


def _has_summary(directory: Path) -> bool:
    return bool(_SUMMARY.search(beginning(directory / names.SUMMARY, 1 << 30)))


def _was_submitted(directory: Path) -> bool:
    """Whether job.sbatch was submitted.

    One that a user saved from a dry run has no SLURM log beside it yet.
    """
    script = beginning(directory / "job.sbatch", 1 << 24)
    named = re.match(r"#!/bin/bash\n#SBATCH --job-name=([\w.-]+)\n#SBATCH --output=%x-", script)
    return bool(named and " -P -m hpcsim " in script and any(directory.glob(f"{named[1]}-[0-9]*.out")))


def _of_a_run(directory: Path) -> list[str]:
    if (directory / names.SYNTHESIZED).exists() and not (directory / "checkpoints").exists():
        return [names.JOB, names.SUMMARY, names.SYNTHESIZED]
    try:
        settings = tomllib.loads((directory / names.JOB).read_text(encoding="utf-8-sig"))
    except ValueError:
        settings = {}
    candidates = names.outputs(directory, names.tables_in(settings))
    has_fields = settings.get("output", {}).get("fields") or (directory / "fields/000000.h5").exists()

    def is_ours(name: str) -> bool:
        if name.endswith(".csv"):
            return beginning(directory / name).startswith(_HEADINGS)
        if name in (names.MESH, names.FIELD_INDEX):
            return bool(has_fields)
        return "/" not in name or bool(_NUMBERED.fullmatch(name))

    damaged = [f"checkpoints/{path.name}" for path in directory.glob("checkpoints/[0-9]*.h5.damaged")]
    return [*filter(is_ours, candidates), *damaged]
