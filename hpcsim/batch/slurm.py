"""sbatch scripts, from the templates in slurm/, and their submission."""

import math
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from hpcsim.batch.launch import HPCSIM
from hpcsim.batch.site import Site
from hpcsim.job.parsing.quantities import parse_wall_time
from hpcsim.run.storage.manifest import Manifest
from hpcsim.support.clock import format_duration
from hpcsim.support.errors import InputError, RunError
from hpcsim.support.files import shipped, write_whole

_LONGEST_MARGIN = 300.0  # seconds; by default the margin is a tenth of the limit
_SBATCH_PATIENCE = 120.0
USUAL_LONGEST_ARRAY = 1000  # with SLURM's default MaxArraySize
SCRIPT = "job.sbatch"


@dataclass
class Run:
    """One run of a job: its directory, its `--set` changes, whether it overwrites, and further flags."""

    out: Path
    changes: list[str]
    overwrite: bool
    flags: tuple[str, ...] = ()


def job_script(
    site: Site,
    job: Path,
    name: str,
    ranks: int,
    runs: list[Run],
    petsc_options: list[str],
    is_array: bool = False,
    command: str = "run",
) -> str:
    """The sbatch script of one run, or of several as a job array.

    It requeues itself until the run is done.
    """
    limit = 60 * math.ceil(parse_wall_time("time", site.time) / 60)  # SLURM counts whole minutes
    margin = math.ceil(
        parse_wall_time("margin", site.margin) if site.margin else min(limit / 10, _LONGEST_MARGIN)
    )
    if margin >= min(limit, 65536):
        raise InputError(f"margin: {site.margin} has to be shorter than the time limit, and than 18 hours")
    directives = [
        f"--ntasks={ranks}",
        f"--time={format_duration(limit)}",
        "--requeue",
    ]
    # SLURM may signal a minute early, which would end a very short turn as it starts. --max-wall ends those.
    if limit - margin > 120:
        directives.append(f"--signal=B:USR1@{margin}")
    if site.tasks_per_node is not None:
        directives.append(f"--ntasks-per-node={min(ranks, site.tasks_per_node)}")
    selection = "\n".join(_assignments(runs[0], petsc_options))
    if is_array:
        directives.append(f"--array=1-{len(runs)}")
        cases = [
            f"    {k}) {'; '.join(_assignments(run, petsc_options))} ;;"
            for k, run in enumerate(runs, start=1)
        ]
        selection = "\n".join(["case $SLURM_ARRAY_TASK_ID in", *cases, "esac"])
    launcher = [word.replace("{ranks}", str(ranks)) for word in shlex.split(site.launcher)]
    return _filled(
        "job.sbatch",
        directives=_directives(site, name, "%A_%a" if is_array else "%j", directives),
        environment=_environment(site),
        job=shlex.quote(str(job.absolute())),
        command=command,
        selection=selection,
        seconds=str(limit - margin),
        first_turn="--overwrite" if runs[0].overwrite else "--restart",
        hpcsim=shlex.join([*launcher, *_hpcsim(site)]),
    )


def longest_array() -> int:
    """The most tasks that this SLURM allows in a job array.

    They count from 1, and stay below MaxArraySize.
    """
    try:
        asked = subprocess.run(
            ["scontrol", "show", "config"],
            capture_output=True,
            text=True,
            timeout=30,
            stdin=subprocess.DEVNULL,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        asked = ""
    sizes = [int(size) - 1 for size in re.findall(r"^MaxArraySize\s*=\s*(\d+)", asked, re.MULTILINE)]
    sizes = sizes or [USUAL_LONGEST_ARRAY]
    longest = min(sizes + [int(size) for size in re.findall(r"max_array_tasks=(\d+)", asked)])
    if longest < 1:
        raise InputError("this SLURM allows no job arrays (MaxArraySize); submit each run by itself")
    return longest


def in_arrays(runs: list[Run], longest: int) -> dict[str, list[Run]]:
    """Splits the runs into job arrays of at most `longest` tasks, keyed by the names of their scripts."""
    parts = [runs[first : first + longest] for first in range(0, len(runs), longest)]
    return {f"job-{k}.sbatch" if k > 1 else SCRIPT: part for k, part in enumerate(parts, start=1)}


def follow_up_script(site: Site, name: str, after: list[str], arguments: list[str]) -> str:
    """The sbatch script that runs one short hpcsim command once the jobs `after` have ended."""
    directives = ["--ntasks=1", "--time=0:05:00", f"--dependency=afterany:{':'.join(after)}"]
    return _filled(
        "follow-up.sbatch",
        directives=_directives(site, name, "%j", directives),
        environment=_environment(site),
        command=shlex.join([*_hpcsim(site), *arguments]),
    )


def _assignments(run: Run, petsc_options: list[str]) -> list[str]:
    arguments = [*run.flags, *(f"--set={change}" for change in run.changes)] + (
        ["--", *petsc_options] if petsc_options else []
    )
    return [f"out={shlex.quote(str(run.out.absolute()))}", f"arguments=({shlex.join(arguments)})"]


def _hpcsim(site: Site) -> list[str]:
    return [site.python or HPCSIM[0], *HPCSIM[1:]]


def _directives(site: Site, name: str, log_suffix: str, own: list[str]) -> str:
    # sbatch has quoting rules of its own, so no path or free text goes into these lines.
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", name).lstrip("-.") or "hpcsim"
    sites = {
        "partition": site.partition,
        "account": site.account,
        "qos": site.qos,
        "constraint": site.constraint,
    }
    sites["mem-per-cpu"] = site.memory_per_cpu
    lines = [f"--job-name={plain}", f"--output=%x-{log_suffix}.out", "--open-mode=append", *own]
    lines += [f"--{option}={value}" for option, value in sites.items() if value is not None]
    return "\n".join(f"#SBATCH {line}" for line in [*lines, *site.options])


def _environment(site: Site) -> str:
    modules = [f"module load {shlex.join(site.modules)} || exit 1"] if site.modules else []
    return "".join(f"{line}\n" for line in [*modules, *site.setup])


def _filled(template: str, **values: str) -> str:
    text = (shipped("slurm") / template).read_text(encoding="utf-8")
    return re.sub(r"\{\{(\w+)\}\}", lambda match: values[match[1]], text)


def require_sbatch() -> str:
    """Returns the path of sbatch, or raises a RunError if it is not on the PATH."""
    sbatch = shutil.which("sbatch")
    if sbatch is None:
        raise RunError(
            "sbatch is not on the PATH; submit from a cluster's login node, or see the script with --dry-run"
        )
    return sbatch


def sbatch(script: str, directory: Path, name: str = SCRIPT) -> str:
    """Saves a script in a run's directory, where SLURM's log goes too, submits it, and returns
    the job's id.
    """
    command = [require_sbatch(), "--parsable", name]
    directory.mkdir(parents=True, exist_ok=True)
    write_whole(Manifest(directory).claim(name), script)
    try:
        done = subprocess.run(
            command,
            cwd=directory,
            capture_output=True,
            text=True,
            timeout=_SBATCH_PATIENCE,
            stdin=subprocess.DEVNULL,
        )
    except subprocess.TimeoutExpired:
        raise RunError(
            f"sbatch gave no answer in {_SBATCH_PATIENCE:.0f} s; see with squeue whether the job is queued"
        ) from None
    if done.returncode:
        raise RunError(f"sbatch refused {directory / name}: {done.stderr.strip()}")
    return done.stdout.strip().splitlines()[-1].partition(";")[0]
