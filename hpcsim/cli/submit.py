"""`hpcsim submit`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.options import (
    Changes,
    DryRun,
    JobFile,
    Overwrite,
    PetscOptions,
    Restart,
    RunOut,
    SiteName,
    TimeLimit,
)
from hpcsim.cli.run import load_with_changes
from hpcsim.support.errors import InputError


def submit(
    job: JobFile,
    petsc_options: PetscOptions = None,
    ranks: Annotated[int, typer.Option("-n", min=1, metavar="RANKS", help="The number of ranks.")] = 1,
    out: RunOut = None,
    site: SiteName = None,
    time: TimeLimit = None,
    changes: Changes = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option(
            "--sweep", metavar="KEY=A,B,...", help="Run each value in a job array. May be repeated."
        ),
    ] = None,
    parts: Annotated[
        int | None,
        typer.Option(
            "--muaps", min=1, max=10_000, metavar="PARTS", help="Run `hpcsim muaps` as an array of so many."
        ),
    ] = None,
    restart: Restart = False,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
) -> None:
    """Submit a job to SLURM. It checkpoints before each time limit, and requeues itself until it is done."""
    from hpcsim.batch.site import load_site
    from hpcsim.batch.slurm import Run, job_script, require_sbatch, sbatch
    from hpcsim.batch.sweeps import combinations, refuse_other_sweep, sweep_table
    from hpcsim.muaps.library import Library, default_directory, refuse_unless_muscle
    from hpcsim.run.directory import refuse_unless_free

    profile, swept = load_site(site, time), combinations(sweeps or [])
    jobs = [load_with_changes(job, [*(changes or []), *own], petsc_options) for own in swept]
    if parts is not None:
        if sweeps or overwrite:
            raise InputError("--muaps adds to one directory, so it takes neither --sweep nor --overwrite")
        library = Library(out or default_directory(jobs[0]))
        library.refuse_unless_open_to(refuse_unless_muscle(jobs[0]), restart, overwrite)
        shares = [(f"--part={k}/{parts}", f"--ranks-per-unit={ranks}") for k in range(1, parts + 1)]
        runs = [Run(library.path, changes or [], False, flags) for flags in shares]
        script = job_script(profile, job, jobs[0].name, ranks, runs, petsc_options or [], True, "muaps")
        print(
            script
            if dry_run
            else f"submitted job {sbatch(script, library.path)}, an array of {parts} parts\n",
            end="",
        )
        return
    home = out or Path("runs", jobs[0].name)
    runs = [
        Run(home / f"{k:03}" if sweeps else home, [*(changes or []), *own], overwrite)
        for k, own in enumerate(swept, start=1)
    ]
    script = job_script(profile, job, jobs[0].name, ranks, runs, petsc_options or [], is_array=bool(sweeps))
    if dry_run:
        print(script, end="")
        return
    require_sbatch()
    refuse_unless_free([run.out for run in runs], restart, overwrite)
    table = sweep_table([run.out.name for run in runs], swept)
    if sweeps and not overwrite:
        refuse_other_sweep(home / "sweep.csv", table, restart)
    number = sbatch(script, home)
    if sweeps:
        (home / "sweep.csv").write_text(table, encoding="utf-8")
    kind = f", an array of {len(runs)} runs" if sweeps else ""
    print(f"submitted job {number}{kind}; its log and results go to {home}")
