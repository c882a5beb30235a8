"""Arguments that several subcommands share."""

from pathlib import Path
from typing import Annotated

import typer

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A job file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in time.end=2ms. May be repeated."),
]
RunOut = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The run directory; runs/NAME by default.")
]
Ranks = Annotated[
    int | None, typer.Option("-n", min=1, metavar="RANKS", help="Start this many; not under mpiexec or srun.")
]
MaxWall = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Stop, ready for --restart, before this wall time, as in 90min."),
]
Restart = Annotated[bool, typer.Option("--restart", help="Continue from the newest sound checkpoint.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]
PetscOptions = Annotated[list[str] | None, typer.Argument(metavar="[-- PETSC_OPTIONS]", show_default=False)]
SiteName = Annotated[
    str | None,
    typer.Option(
        "--site", envvar="HPCSIM_SITE", metavar="PROFILE", help="A site profile: a file, or a shipped name."
    ),
]
TimeLimit = Annotated[
    str | None, typer.Option("--time", metavar="TIME", help="SLURM's limit, in place of the site's.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the script, and submit nothing.")]
