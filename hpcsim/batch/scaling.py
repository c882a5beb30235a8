"""Scaling studies: the same job, or one that grows with the ranks, on several rank counts."""

import json
import subprocess
import tempfile
from pathlib import Path

from hpcsim.batch.launch import HPCSIM, mpi_command, mpi_environment
from hpcsim.batch.slurm import Run
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.support.errors import InputError, RunError


def parse_ranks(text: str) -> list[int]:
    """The sorted, distinct rank counts in a text such as "1,2,4"."""
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise InputError(f"--ranks takes rank counts such as 1,2,4, not '{text}'")
    return sorted({int(part) for part in parts})


def study_runs(
    job: Job, is_weak: bool, ranks: list[int], home: Path, changes: list[str], overwrite: bool
) -> dict[int, Run]:
    """The run for each rank count. In a weak study the mesh grows with the ranks."""
    return {
        count: Run(
            home / f"ranks-{count}",
            changes + (_grown(job, count / ranks[0]) if is_weak else []),
            overwrite,
        )
        for count in ranks
    }


def _grown(job: Job, factor: float) -> list[str]:
    """The changes that multiply the work by about `factor`. A limb's cables do not grow with its mesh."""
    changes = [_refined(job, factor)]
    if isinstance(job, TissueJob) and job.has_cables and job.space.cables != "fibres":
        changes.append(f"space.cables={round(factor * job.cables_per_unit)}")
    return changes


def _refined(job: Job, factor: float) -> str:
    """The change that multiplies the nodes by about `factor`.

    Only the spacing across the fibres shrinks, so the wave and the time step stay as they are. A mesher's
    cells shrink in all directions.
    """
    if job.mesh.needs_mesher:
        return f"mesh.size_factor={(job.mesh.size_factor or 1.0) * factor ** (-1 / 3):.15g}"
    spacing, size = job.mesh.spacing, job.mesh.size
    if spacing is None:
        raise InputError(
            "mesh: weak scaling has to grow the mesh, so it needs a generated one or a fibre file"
        )
    shrink = factor ** (-1 / (len(size) - 1 if size else 2))
    if spacing.axes is None:
        return f'mesh.spacing={{along="{spacing.along:.15g} cm",across="{spacing.across * shrink:.15g} cm"}}'
    fibres = [abs(component) for component in job.line_direction or (1,)]
    steps = [
        step if axis == fibres.index(max(fibres)) else step * shrink for axis, step in enumerate(spacing.axes)
    ]
    return "mesh.spacing=" + json.dumps([f"{step:.15g} cm" for step in steps])


def mesh_beforehand(job: Path, run: Run) -> None:
    """Puts the run's mesh into the cache, so that the mesher's time and memory are not rank 0's."""
    with tempfile.TemporaryDirectory(prefix="hpcsim-") as folder:
        changes = [f"--set={change}" for change in run.changes]
        _carry_out([*HPCSIM, "mesh", "build", *changes, "--", str(job), f"{folder}/mesh.h5"], 1, "the mesher")


def run_here(job: Path, ranks: int, run: Run, petsc_options: list[str]) -> None:
    """Runs a job under mpiexec on this machine and waits for it. Raises an error unless it finishes."""
    flags = [
        f"--out={run.out}",
        "--overwrite" if run.overwrite else "--restart",
        *(f"--set={change}" for change in run.changes),
    ]
    command = [*mpi_command(ranks), *HPCSIM, "run", *flags, "--", str(job), *petsc_options]
    _carry_out(command, ranks, f"the run on {ranks} rank(s)")


def _carry_out(command: list[str], ranks: int, name: str) -> None:
    done = subprocess.run(
        command, env=mpi_environment(ranks), stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode:
        reason = done.stderr.strip().removeprefix("error: ") or done.stdout.strip().rpartition("\n")[2]
        raise (InputError if done.returncode == 2 else RunError)(f"{name} did not finish: {reason}")
