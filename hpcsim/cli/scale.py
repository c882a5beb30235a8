"""The command `hpcsim scale`, which runs a scaling study."""

import enum
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsim.cli.options import Changes, DryRun, JobFile, Overwrite, PetscOptions, SiteName, TimeLimit
from hpcsim.cli.run import load_with_changes
from hpcsim.support.errors import InputError, RunError

if TYPE_CHECKING:
    from hpcsim.batch.slurm import Run


class Kind(enum.StrEnum):
    """The kind of a scaling study: strong keeps the mesh, and weak grows it with the ranks."""

    STRONG = "strong"
    WEAK = "weak"


def scale(
    kind: Annotated[
        Kind, typer.Argument(metavar="strong|weak", help="Weak scaling grows the mesh with the ranks.")
    ],
    job: JobFile,
    ranks: Annotated[str, typer.Option(metavar="1,2,4", help="The rank counts.")],
    petsc_options: PetscOptions = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default runs/NAME-strong or -weak.")
    ] = None,
    changes: Changes = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Keep finished runs, and do the others.")
    ] = False,
    overwrite: Overwrite = False,
    slurm: Annotated[
        bool, typer.Option("--slurm", help="Submit the runs, and a job that collects them.")
    ] = False,
    site: SiteName = None,
    time: TimeLimit = None,
    dry_run: DryRun = False,
    collect: Annotated[bool, typer.Option("--collect", help="Only write the table and the plot.")] = False,
) -> None:
    """Run a job on several rank counts, and write its times, its counts and a projection."""
    from hpcsim.batch import slurm as queue
    from hpcsim.batch.scaling import mesh_beforehand, parse_ranks, run_here, study_runs
    from hpcsim.batch.site import load_site
    from hpcsim.results.scaling import STUDY_FILES
    from hpcsim.run.storage.directory import refuse_unless_free
    from hpcsim.run.storage.manifest import Manifest

    checked, options = load_with_changes(job, changes, petsc_options), petsc_options or []
    home, title = out or Path("runs", f"{checked.name}-{kind}"), f"{checked.name}: {kind} scaling"
    runs = study_runs(checked, kind is Kind.WEAK, parse_ranks(ranks), home, changes or [], overwrite)
    if (dry_run or time) and not slurm:
        raise InputError("--dry-run and --time need --slurm")
    Manifest(home).refuse_unlisted(STUDY_FILES)
    if collect:
        _collect(home, title, runs, kind)
    elif slurm:
        profile = load_site(site, time)
        scripts = {
            n: queue.job_script(profile, job, f"{checked.name}-{n}", n, [run], options)
            for n, run in runs.items()
        }
        if dry_run:
            print("\n".join(scripts.values()), end="")
            return
        queue.require_sbatch()
        for folder in (home, *(run.out for run in runs.values())):
            Manifest(folder).refuse_unlisted([queue.SCRIPT])
        refuse_unless_free([run.out for run in runs.values()], checked, restart, overwrite)
        numbers = [queue.sbatch(scripts[n], run.out) for n, run in runs.items()]
        again = [
            "scale",
            kind,
            str(job.absolute()),
            f"--ranks={ranks}",
            f"--out={home.absolute()}",
            "--collect",
        ]
        again += [f"--set={change}" for change in changes or []]
        last = queue.sbatch(queue.follow_up_script(profile, f"{checked.name}-{kind}", numbers, again), home)
        print(f"submitted jobs {', '.join(numbers)}; job {last} then writes {home / 'scaling.csv'}")
    else:
        refuse_unless_free([run.out for run in runs.values()], checked, restart, overwrite)
        for count, run in runs.items():
            print(
                f"running on {count} rank{'s' * (count > 1)}; progress is in {run.out / 'run.log'}",
                flush=True,
            )
            if checked.mesh.needs_mesher:
                mesh_beforehand(job, run)
            run_here(job, count, run, options)
        _collect(home, title, runs, kind)


def _collect(home: Path, title: str, runs: "dict[int, Run]", kind: Kind) -> None:
    from hpcsim.results.projection import in_words, project
    from hpcsim.results.scaling import scaling_table, write_study
    from hpcsim.run.storage.directory import RunDirectory

    summaries = []
    for run in runs.values():
        summary = RunDirectory(run.out).read_summary()
        if summary.get("status") == "finished" and summary["seconds"]["stepping"] > 0:
            summaries.append(summary)
            if reason := summary.get("communication", {}).get("reason"):
                print(f"warning: the messages of {run.out} were not counted: {reason}", file=sys.stderr)
        else:
            print(f"warning: leaving out {run.out}, which holds no timing of a finished run", file=sys.stderr)
    if not summaries:
        raise RunError(f"no run in {home} has finished")
    rows = scaling_table(summaries)
    projection = project(rows, kind is Kind.WEAK)
    write_study(home, title, rows, projection)
    print(
        "ranks     unknowns  ms/step  efficiency  iterations  imbalance  MB/rank"
        "  reductions  messages  set-up MB"
    )
    for row in rows:
        print(
            f"{row['ranks']:5} {row['unknowns']:12,} {1e3 * row['seconds_per_step']:8.2f} "
            f"{row['efficiency']:11.2f} {row['iterations_mean']:11.2f} {row['imbalance']:10.2f} "
            f"{row['memory_max_mb']:8.0f} {row['reductions_per_step']:11.1f} "
            f"{row['messages_per_step']:9.0f} {row['bytes_setup'] / 1e6:10.1f}"
            + "  oversubscribed"
            * row["oversubscribed"]
        )
    print(in_words(projection))
    print(f"wrote {home / 'scaling.csv'}, {home / 'scaling.png'} and {home / 'projection.json'}")
