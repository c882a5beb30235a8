"""Runs jobs through the command, each in a fresh process, and prints Markdown rows."""

import os
import subprocess
import tempfile
from pathlib import Path

import hpcsim
from hpcsim.batch.launch import HPCSIM

JOBS = Path(__file__).absolute().parent.parent / "jobs"
DATA = Path(os.environ.get("HPCSIM_TEST_DATA", JOBS.parent.parent / "shared/data"))
BICEPS, PLATING = (Path(__file__).absolute().with_name(f"{name}.toml") for name in ("biceps", "plating"))
_FIBRES = DATA.absolute() / "opendihu/left_biceps_brachii_9x9fibers.bin"
BICEPS_FILES = (f"mesh.file={_FIBRES}", f"mesh.fat={_FIBRES}_fat.bin")
TETRAHEDRA = "mesh.cells=tetrahedra"
NO_FIELDS = "output.fields=[]"
# Every compartment on the whole muscle, GMRES, ILU(0) on each rank, the last solution as the first guess.
BASELINE = (
    "weighting=source",
    "tissue.min_fraction=0",
    "solver.method=monolithic",
    "solver.first_guess=last",
    "solver.lead_fields=false",
    "solver.petsc_options=-pc_type bjacobi",
)
_SCRATCH = tempfile.TemporaryDirectory(prefix="hpcsim-benchmark-")


def scratch() -> Path:
    return Path(tempfile.mkdtemp(dir=_SCRATCH.name))


def job_file(name: str) -> Path:
    """The benchmarks' own job of this name, or else the shipped one."""
    own = Path(__file__).absolute().with_name(f"{name}.toml")
    return own if own.is_file() else JOBS / own.name


def command(name: str, target: str | Path, *arguments: str, **variables: Path) -> None:
    """`target` is a path, or a job's name. The `variables` are added to the environment."""
    path = target if "/" in str(target) else job_file(str(target))
    environment = os.environ | {key: str(value) for key, value in variables.items()}
    done = subprocess.run(
        [*HPCSIM, name, str(path), *arguments], capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise SystemExit(done.stderr)


def run(job: str | Path, *changes: str, ranks: int = 1, **variables: Path) -> hpcsim.Result:
    out, changes = scratch(), BICEPS_FILES * (job == BICEPS) + changes
    command("run", job, f"--out={out}", "-n", str(ranks), *(f"--set={c}" for c in changes), **variables)
    return hpcsim.open_result(out)


def spacing(along_mm: float, across_mm: float) -> str:
    return f'mesh.spacing={{along="{along_mm} mm",across="{across_mm} mm"}}'


def step_seconds(result: hpcsim.Result) -> float:
    """With the reading of electrodes and probes."""
    seconds = result.summary["seconds"]
    return (seconds["stepping"] + seconds["traces"]) / result.summary["steps"]


def iterations(result: hpcsim.Result) -> str:
    """The outer iterations' mean and largest count in a step, and the mean of any others."""
    counts = result.summary["iterations"]
    others = [f"{counts[key]:.2f} {key[:-5]}" for key in ("inner_mean", "static_mean") if counts.get(key)]
    return ", ".join(["{mean:.2f} / {max}".format(**counts), *others])


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
