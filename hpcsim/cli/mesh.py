"""The commands `hpcsim mesh info`, `hpcsim mesh build` and `hpcsim mesh convert`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcsim.cli.image import image
from hpcsim.cli.options import Changes, Overwrite

app = typer.Typer(help="Describe, build or convert a mesh.", no_args_is_help=True, rich_markup_mode=None)
_Source = Annotated[
    Path, typer.Argument(metavar="FILE", help="A mesh, a fibre file, or a job file for its mesh.")
]
_Extra = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="More fields or boundaries of the mesh.")
]
_Tags = Annotated[str | None, typer.Option(metavar="FIELD", help="The cell field that numbers the regions.")]
_Merge = Annotated[
    str | None,
    typer.Option(
        metavar="DISTANCE", help="Join nodes this close: a number in FILE's unit, or a length such as 1um."
    ),
]


@app.command()
def info(
    file: _Source,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    tags: _Tags = None,
    extra: _Extra = None,
    merge: _Merge = None,
) -> None:
    """Print a mesh's counts, pieces, extent, regions, boundaries, fields and quality."""
    from mpi4py import MPI

    from hpcsim.parallel.failure import all_or_nothing
    from hpcsim.run.mesh_files import mesh_info

    with all_or_nothing(MPI.COMM_WORLD):
        found = mesh_info(MPI.COMM_WORLD, file, tags, extra or [], merge)
    if MPI.COMM_WORLD.rank == 0:
        warnings = [] if as_json else found.pop("warnings")
        lines = [f"{key.replace('_', ' ')}: {_shown(value)}" for key, value in found.items()]
        print(json.dumps(found, indent=2) if as_json else "\n".join(lines))
        _warn(warnings)


@app.command()
def build(
    job: Annotated[Path, typer.Argument(metavar="JOB", help="A job file.")],
    target: Annotated[Path, typer.Argument(metavar="OUT.h5")],
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a job's mesh in hpcsim's HDF5 format, and a picture of its sections as OUT.png."""
    from mpi4py import MPI

    from hpcsim.parallel.collective import on_root
    from hpcsim.parallel.failure import all_or_nothing
    from hpcsim.results.plots.sections import save_sections
    from hpcsim.run.mesh_files import build_job_mesh

    picture = target.parent / f"{target.stem}.png"
    with all_or_nothing(MPI.COMM_WORLD):
        found = build_job_mesh(MPI.COMM_WORLD, job, [target, picture], changes or [], overwrite)
        on_root(MPI.COMM_WORLD, lambda: save_sections(target, picture))
    if MPI.COMM_WORLD.rank == 0:
        _warn(found["warnings"])
        print(f"wrote {target} and {picture}, with {found['nodes']:,} nodes and {found['cells']:,} cells")
        volumes, width = found["volumes_cm3"], max(map(len, found["regions"]))
        for name, cells in found["regions"].items():
            volume = f" {volumes[name]:10.4g} cm^3" if volumes else ""
            print(f"  {name:{width}} {cells:11,} cells{volume}")


@app.command()
def convert(
    file: _Source,
    target: Annotated[Path, typer.Argument(metavar="OUT.h5")],
    unit: Annotated[
        str | None, typer.Option(help="FILE's unit of length. Without it, jobs give mesh.unit.")
    ] = None,
    tags: _Tags = None,
    extra: _Extra = None,
    merge: _Merge = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a mesh in hpcsim's HDF5 format, which the ranks read in parallel."""
    from mpi4py import MPI

    from hpcsim.parallel.failure import all_or_nothing
    from hpcsim.run.mesh_files import convert_mesh

    with all_or_nothing(MPI.COMM_WORLD):
        nodes, warnings = convert_mesh(
            MPI.COMM_WORLD, file, target, unit, tags, extra or [], changes or [], overwrite, merge
        )
    if MPI.COMM_WORLD.rank == 0:
        print(f"wrote {target}, with {nodes:,} nodes")
        _warn(warnings)


app.command()(image)


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} {_shown(entry)}" for key, entry in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(_shown, value)) or "none"
    return f"{value:.6g}" if isinstance(value, float) else "not stored" if value is None else str(value)
