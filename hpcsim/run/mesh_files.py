"""Mesh files by themselves: what one holds, and its conversion to the format that ranks read in slices."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.fem.geometry import count_inverted_cells
from hpcsim.job.loading import job_text, load_job, parse_changes
from hpcsim.job.units import conversion
from hpcsim.mesh.describe import describe
from hpcsim.mesh.distributed import distribute
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.mesh.io import native
from hpcsim.mesh.io.foreign import read_foreign
from hpcsim.mesh.io.opendihu import as_stored
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.catalogue import mesh_for
from hpcsim.support.collective import Comm, on_root
from hpcsim.support.errors import InputError


def _open(
    comm: Comm, path: Path, tags: str | None, extra: list[Path], changes: list[str]
) -> tuple[MeshSlice, bool, str]:
    """The mesh, whether it is known to be in cm, and the job that made it."""
    for file in (path, *extra):
        if not on_root(comm, file.is_file):
            raise InputError(f"the file {file} does not exist")
    if extra and (path.suffix.lower() in (".toml", ".bin") or on_root(comm, lambda: native.is_native(path))):
        raise InputError(f"--extra adds to another tool's mesh file, and {path} is none")
    if path.suffix == ".toml":
        job = on_root(comm, lambda: load_job(path, parse_changes(changes)))
        return mesh_for(comm, job), True, job_text(job)
    if changes:
        raise InputError(f"--set changes a job file, and {path} is a mesh")
    if path.suffix.lower() == ".bin":
        return build_slice(comm, as_stored(comm, path)), False, ""
    if on_root(comm, lambda: native.is_native(path)):
        return native.read_native(comm, path), on_root(comm, lambda: native.has_unit(path)), ""
    return read_foreign(comm, path, 1.0, tags, extra), False, ""


def mesh_info(comm: Comm, path: Path, tags: str | None, extra: list[Path]) -> dict[str, Any]:
    source, in_cm, _ = _open(comm, path, tags, extra, [])
    info: dict[str, Any] = describe(source) | {
        "unit": "cm" if in_cm else None,
        "unused_nodes": source.unused_nodes,
    }
    info["nodes"] += source.unused_nodes
    as_it_lies = distribute(source, np.full(len(source.points), comm.rank))
    info["quality"]["inverted_cells"] = count_inverted_cells(as_it_lies)[0]
    return info


def convert_mesh(
    comm: Comm,
    path: Path,
    target: Path,
    unit: str | None,
    tags: str | None,
    extra: list[Path],
    changes: list[str],
    overwrite: bool,
) -> int:
    """Returns the number of nodes."""
    if target.suffix != ".h5":
        raise InputError(f"{target}: the converted mesh's name has to end in .h5")
    if on_root(comm, target.exists) and not overwrite:
        raise InputError(f"{target} exists; replace it with --overwrite")
    if not on_root(comm, target.parent.is_dir):
        raise InputError(f"the directory {target.parent} does not exist")
    try:
        scale = conversion(unit or "cm", "cm")
    except ValueError as error:
        raise InputError(f"--unit: {error}") from None
    source, in_cm, job = _open(comm, path, tags, extra, changes)
    if not in_cm:
        source.rescale(scale)
    native.write_native(source, target, job, in_cm=in_cm or unit is not None)
    return int(source.starts[-1])
