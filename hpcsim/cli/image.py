"""The command `hpcsim mesh image`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.options import Changes, JobFile, Overwrite


def image(
    job: JobFile,
    target: Annotated[Path, typer.Argument(metavar="OUT.nii.gz")],
    voxel: Annotated[str, typer.Option(metavar="LENGTH", help="The edge of a voxel.")] = "1mm",
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a job's anatomy as a label image, and print the table [mesh] that reads it."""
    from mpi4py import MPI

    from hpcsim.parallel.collective import on_root
    from hpcsim.run.label_image import write_label_image

    lines = on_root(MPI.COMM_WORLD, lambda: write_label_image(job, target, voxel, changes or [], overwrite))
    if MPI.COMM_WORLD.rank == 0:
        print("\n".join(lines))
