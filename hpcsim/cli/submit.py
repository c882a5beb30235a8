"""The command `hpcsim submit`, which sends a job or a sweep to SLURM."""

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
    from hpcsim.batch import slurm
    from hpcsim.batch.site import load_site
    from hpcsim.batch.sweeps import TABLE, combinations, refuse_other_sweep, sweep_table
    from hpcsim.muaps.library import Library, default_directory, refuse_unless_muscle
    from hpcsim.run.storage.directory import refuse_unless_free
    from hpcsim.run.storage.manifest import Manifest
    from hpcsim.support.files import write_whole

    profile, swept, changes = load_site(site, time), combinations(sweeps or []), changes or []
    first, *_ = [load_with_changes(job, [*changes, *own], petsc_options) for own in swept]
    if parts is None:
        home, command = out or Path("runs", first.name), "run"
        runs = [
            slurm.Run(home / f"{k:03}" if sweeps else home, [*changes, *own], overwrite)
            for k, own in enumerate(swept, start=1)
        ]
    else:
        if sweeps or overwrite:
            raise InputError("--muaps adds to one directory, so it takes neither --sweep nor --overwrite")
        home, command = out or default_directory(first), "muaps"
        Library(home).refuse_unless_open_to(refuse_unless_muscle(first), restart, overwrite)
        shares = [(f"--part={k}/{parts}", f"--ranks-per-unit={ranks}") for k in range(1, parts + 1)]
        runs = [slurm.Run(home, changes, False, flags) for flags in shares]
    is_array = bool(sweeps or parts)
    longest = slurm.longest_array() if is_array and not dry_run else slurm.USUAL_LONGEST_ARRAY
    scripts = {
        name: slurm.job_script(profile, job, first.name, ranks, own, petsc_options or [], is_array, command)
        for name, own in slurm.in_arrays(runs, longest).items()
    }
    if dry_run:
        print("\n".join(scripts.values()), end="")
        return
    slurm.require_sbatch()
    Manifest(home).refuse_unlisted([*scripts, *[TABLE] * bool(sweeps)])
    if parts is None:
        refuse_unless_free([run.out for run in runs], first, restart, overwrite)
    table = sweep_table([run.out.name for run in runs], swept) if sweeps else ""
    if sweeps and not overwrite:
        refuse_other_sweep(home / TABLE, table, restart)
    for (name, script), own in zip(scripts.items(), slurm.in_arrays(runs, longest).values(), strict=True):
        number = slurm.sbatch(script, home, name)
        if sweeps:
            write_whole(Manifest(home).claim(TABLE), table)
        kind = f", an array of {len(own)} {'parts' if parts else 'runs'}" * is_array
        print(f"submitted job {number}{kind}; its log and results go to {home}")
