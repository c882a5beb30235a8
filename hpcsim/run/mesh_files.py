"""Mesh files by themselves: what one holds, and its conversion to the format that ranks read in slices."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.fem.geometry import count_inverted_cells, region_volumes
from hpcsim.job.loading import job_text, load_job, parse_changes
from hpcsim.job.parsing.units import conversion, parse_quantity
from hpcsim.mesh.describe import describe
from hpcsim.mesh.distributed import distribute
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.mesh.io import native
from hpcsim.mesh.io.foreign import read_foreign
from hpcsim.mesh.io.formats import files_of_mesh
from hpcsim.mesh.io.opendihu import as_stored
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.findings import Findings
from hpcsim.mesh.soundness.repairs import merged, without_duplicates
from hpcsim.mesh.soundness.survey import Survey
from hpcsim.models.catalogue import mesh_for, offers_of_tags
from hpcsim.models.line_cells import with_lines
from hpcsim.models.meshing import build_mesh
from hpcsim.parallel.collective import Comm, on_root
from hpcsim.support.errors import InputError
from hpcsim.support.files import refuse_input_as_output


def _open(
    comm: Comm, path: Path, tags: str | None, extra: list[Path], changes: list[str]
) -> tuple[MeshSlice, bool, str]:
    """Returns the mesh, whether it is known to be in cm, and the text of the job that made it."""
    for file in (path, *extra):
        if not on_root(comm, file.is_file):
            raise InputError(f"the file {file} does not exist")
    if extra and (path.suffix.lower() in (".toml", ".bin") or on_root(comm, lambda: native.is_native(path))):
        raise InputError(f"--extra adds to another tool's mesh file, and {path} is none")
    if path.suffix == ".toml":
        job = on_root(comm, lambda: load_job(path, parse_changes(changes)))
        if job.mesh.needs_mesher:
            return mesh_for(comm, job), True, job_text(job)
        return (
            with_lines(job, build_mesh(comm, job.mesh, job.line_direction, job.axial_fields)),
            True,
            job_text(job),
        )
    if changes:
        raise InputError(f"--set changes a job file, and {path} is a mesh")
    if path.suffix.lower() == ".bin":
        return build_slice(comm, as_stored(comm, path)), False, ""
    if on_root(comm, lambda: native.is_native(path)):
        return native.read_native(comm, path), on_root(comm, lambda: native.has_unit(path)), ""
    return read_foreign(comm, path, 1.0, tags, extra), False, ""


def _inputs(path: Path, extra: list[Path], changes: list[str]) -> list[Path]:
    named = load_job(path, parse_changes(changes)).files if path.suffix == ".toml" else []
    return [file for one in (path, *extra, *named) for file in files_of_mesh(one)]


def _check_targets(targets: list[Path], inputs: list[Path], overwrite: bool) -> None:
    """Refuses files that may not be written. The first is the mesh."""
    if targets[0].suffix != ".h5":
        raise InputError(f"{targets[0]}: the mesh's name has to end in .h5")
    refuse_input_as_output(targets, inputs)
    for target in targets:
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists; replace it with --overwrite")
    if not targets[0].parent.is_dir():
        raise InputError(f"the directory {targets[0].parent} does not exist")


def _merge_distance(text: str, cm_per_unit: float | None) -> float:
    """The distance of --merge in the file's unit, from a bare number, or from a length if the
    unit is known.
    """
    try:
        distance = float(text)
    except ValueError:
        try:
            distance = parse_quantity(text, "cm")
        except ValueError as error:
            raise InputError(f"--merge: {error}") from None
        if cm_per_unit is None:
            raise InputError(
                "--merge: the file does not say what its unit of length is; give a bare number in that unit"
            ) from None
        distance /= cm_per_unit
    if not 0 <= distance < np.inf:
        raise InputError(f"--merge: expected a distance of 0 or more, not {text}")
    return distance


def _repaired(source: MeshSlice, merge: str | None, cm_per_unit: float | None) -> MeshSlice:
    if merge is not None:
        source = merged(source, _merge_distance(merge, cm_per_unit), "--merge")
    return without_duplicates(source)


def _warnings(source: MeshSlice, findings: Findings) -> list[str]:
    return source.warnings + [text for text in (findings.stray_facets(), findings.gaps()) if text]


def mesh_info(
    comm: Comm, path: Path, tags: str | None, extra: list[Path], merge: str | None = None
) -> dict[str, Any]:
    """What a mesh file, or a job's mesh, holds. Lengths are in the file's unit. Collective."""
    source, in_cm, _ = _open(comm, path, tags, extra, [])
    source = _repaired(source, merge, 1.0 if in_cm else None)
    offers = offers_of_tags(tags, source)
    findings = Findings(Survey(source), in_cm)
    info: dict[str, Any] = (
        describe(source)
        | {
            "pieces": findings.survey.pieces,
            "coincident_nodes": findings.survey.contacts.coincident_nodes,
            "unit": "cm" if in_cm else None,
            "unused_nodes": source.unused_nodes,
            "warnings": _warnings(source, findings),
        }
        | ({"hints": offers} if offers else {})
    )
    info["nodes"] += source.unused_nodes
    as_it_lies = distribute(source, np.full(len(source.points), comm.rank))
    info["volumes_cm3"] = region_volumes(source) if in_cm else None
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
    merge: str | None = None,
) -> tuple[int, list[str]]:
    """Writes the mesh in hpcsim's format, and returns its number of nodes and its warnings. Collective."""
    on_root(comm, lambda: _check_targets([target], _inputs(path, extra, changes), overwrite))
    try:
        scale = conversion(unit or "cm", "cm")
    except ValueError as error:
        raise InputError(f"--unit: {error}") from None
    source, in_cm, job = _open(comm, path, tags, extra, changes)
    source = _repaired(source, merge, 1.0 if in_cm else None if unit is None else scale)
    if not in_cm:
        source.rescale(scale)
    warnings = _warnings(source, Findings(Survey(source), in_cm or unit is not None))
    native.write_native(source, target, job, in_cm=in_cm or unit is not None)
    return int(source.starts[-1]), warnings


def build_job_mesh(
    comm: Comm, path: Path, targets: list[Path], changes: list[str], overwrite: bool
) -> dict[str, Any]:
    """Writes a job's mesh to the first of the targets, and returns its counts and volumes. Collective.

    The other targets are files that the caller will write.
    """
    job = on_root(comm, lambda: load_job(path, parse_changes(changes)))
    on_root(
        comm,
        lambda: _check_targets(
            targets, [f for one in (path, *job.files) for f in files_of_mesh(one)], overwrite
        ),
    )
    source = mesh_for(comm, job)
    native.write_native(source, targets[0], job_text(job))
    return describe(source) | {"volumes_cm3": region_volumes(source), "warnings": source.warnings}
