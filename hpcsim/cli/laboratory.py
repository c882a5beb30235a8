"""The commands `hpcsim muaps`, `recruit`, `synthesize`, `export` and `report`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsim.cli.options import Changes, JobFile, MaxWall, Overwrite, PetscOptions, Ranks, RunOut
from hpcsim.cli.run import STOPPED, launch_if_asked, load_with_changes
from hpcsim.support import signals
from hpcsim.support.errors import InputError

if TYPE_CHECKING:
    from hpcsim.job.schema import Job

_RunDirectory = Annotated[Path, typer.Argument(metavar="DIR", help="A run, or a synthesized recording.")]


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _on_all_ranks(job: Path, changes: list[str] | None, petsc_options: list[str] | None) -> "Job":
    """Starts MPI and PETSc, and loads the job."""
    signals.listen()
    from mpi4py import MPI

    from hpcsim.parallel.collective import on_root
    from hpcsim.parallel.failure import all_or_nothing

    with all_or_nothing(MPI.COMM_WORLD):
        # A rank that cannot import these must not leave the others waiting.
        import hpcsim.muaps.computing  # noqa: F401

        return on_root(MPI.COMM_WORLD, lambda: load_with_changes(job, changes, petsc_options))


def muaps(
    job: JobFile,
    petsc_options: PetscOptions = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="runs/NAME-muaps by default.")] = None,
    ranks: Ranks = None,
    ranks_per_unit: Annotated[
        int, typer.Option(min=1, metavar="RANKS", help="So many ranks share one copy of the muscle.")
    ] = 1,
    part: Annotated[
        str | None, typer.Option(metavar="K/N", help="Do every Nth unit from the Kth, as in a job array.")
    ] = None,
    changes: Changes = None,
    restart: Annotated[bool, typer.Option("--restart", help="Add the units that are missing.")] = False,
    overwrite: Overwrite = False,
    max_wall: MaxWall = None,
) -> None:
    """Compute each motor unit's action potential (MUAP) at the electrodes."""
    share = re.fullmatch(r"(\d{1,9})/(\d{1,9})", part or "1/1")
    if share is None:
        raise InputError(f"--part takes K/N, such as 3/10, not '{part}'")
    flags = {"out": out, "max-wall": max_wall, "part": part, "ranks-per-unit": ranks_per_unit}
    launch_if_asked(
        ranks, "muaps", job, changes, petsc_options, flags | {"restart": restart, "overwrite": overwrite}
    )
    checked = _on_all_ranks(job, changes, petsc_options)
    from hpcsim.muaps.computing import compute_muaps

    own = (int(share[1]), int(share[2])) if part else None
    if not compute_muaps(
        checked,
        out,
        restart=restart,
        overwrite=overwrite,
        part=own,
        ranks_per_unit=ranks_per_unit,
        max_wall=max_wall,
    ):
        raise typer.Exit(STOPPED)


def recruit(
    job: JobFile,
    petsc_options: PetscOptions = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="runs/NAME-recruitment by default.")] = None,
    ranks: Ranks = None,
    changes: Changes = None,
    restart: Annotated[bool, typer.Option("--restart", help="Keep the MUAPs that are there.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Find each axon's threshold, and the M-wave's size against the current."""
    launch_if_asked(
        ranks,
        "recruit",
        job,
        changes,
        petsc_options,
        {"out": out, "restart": restart, "overwrite": overwrite},
    )
    checked = _on_all_ranks(job, changes, petsc_options)
    from hpcsim.muaps import recruiting

    if not recruiting.recruit(checked, out, restart=restart, overwrite=overwrite):
        raise typer.Exit(STOPPED)


def synthesize(
    muaps: Annotated[Path, typer.Argument(metavar="DIR", help="What `hpcsim muaps` has written.")],
    out: RunOut = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="The length, in place of time.end.")] = None,
    discharges: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of unit and time_ms, in place of the drive.")
    ] = None,
    grid: Annotated[
        str | None, typer.Option(metavar="NAME", help="Record with this one of the library's grids alone.")
    ] = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Add up MUAPs to an EMG recording of any length."""
    from hpcsim.job.loading import parse_changes
    from hpcsim.muaps import synthesis

    short = {"time.end": end, "firing": discharges and {"file": str(discharges)}}
    given = {key: value for key, value in short.items() if value} | parse_changes(changes or [])
    result = synthesis.synthesize(muaps, out, given, overwrite=overwrite, grid=grid)
    _warn(result.summary["warnings"])
    count = sum(map(len, result.discharges.values()))
    print(
        f"{result.summary['time_ms'] / 1e3:g} s with {count:,} discharges are in {result.directory}; "
        f"see them with: hpcsim report {result.directory}"
    )


def export(
    directory: _RunDirectory,
    format: Annotated[str, typer.Option(metavar="bids|openhdemg", help="EMG-BIDS, or openhdemg's CSV.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="A new directory for BIDS; otherwise a file.")],
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of [recording], as in recording.noise=5uV."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write EMG and its true discharges in another tool's format."""
    from hpcsim.job.loading import parse_changes
    from hpcsim.results.export import exporting

    settings = {key.removeprefix("recording."): value for key, value in parse_changes(changes or []).items()}
    for key in settings.keys() & {"result", "format", "out", "overwrite"}:
        raise InputError(f"--set: [recording] has no key '{key}'")
    _warn(exporting.export(directory, format, out, overwrite=overwrite, **settings))
    print(f"wrote {out}")


def report(directory: _RunDirectory) -> None:
    """Write DIR/report.html, a page with the run's pictures and figures."""
    from hpcsim.results.report import write_report

    print(f"wrote {write_report(directory)}")
