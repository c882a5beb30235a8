"""A job's anatomy as a label image, such as a segmented MRI would give."""

import json
from pathlib import Path

import numpy as np

from hpcsim.geometry.images import write_nifti
from hpcsim.geometry.regions.labels import image_of
from hpcsim.job.loading import load_job, parse_changes
from hpcsim.job.parsing.units import parse_quantity
from hpcsim.models.anatomy_files import body_of
from hpcsim.support.errors import InputError
from hpcsim.support.files import drafted, refuse_input_as_output


def write_label_image(path: Path, target: Path, voxel: str, changes: list[str], overwrite: bool) -> list[str]:
    """Writes the regions of the job at `path` as NIfTI, and returns the lines of the table [mesh] for it."""
    try:
        size = parse_quantity(voxel, "cm")
    except ValueError as error:
        raise InputError(f"--voxel: {error}") from None
    if size <= 0:
        raise InputError(f"--voxel: expected a positive length, not {voxel}")
    if not target.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{target}: the image's name has to end in .nii.gz or .nii")
    job = load_job(path, parse_changes(changes))
    if not job.mesh.needs_mesher:
        raise InputError(f"{path} has no anatomy to draw: give mesh.surfaces, mesh.image or shape = 'limb'")
    refuse_input_as_output([target], [path, *job.files])
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists; replace it with --overwrite")
    if not target.parent.is_dir():
        raise InputError(f"the directory {target.parent} does not exist")
    body = body_of(job.mesh)
    names = [name for name in job.mesh.region_names if name in body.solids]
    # Layers that wrap the regions remain keys, and so does the crop, which applies after them.
    grid, labels = image_of(body.solids, names, size, None if body.layers else body.crop)
    for number in np.setdiff1d(np.arange(len(names)) + 1, labels):
        raise InputError(
            f"--voxel: no voxel of {voxel} falls in the region '{names[number - 1]}'; use smaller ones"
        )
    with drafted(target) as draft:
        write_nifti(draft, grid, labels, compress=target.suffix == ".gz")
    table = ", ".join(f"{_key(name)} = {number}" for number, name in enumerate(names, 1))
    lines = ["[mesh]", f"image = {_quoted(str(target))}", f"labels = {{ {table} }}"]
    if body.layers:
        layers = (f'{{ name = {_quoted(name)}, thickness = "{depth:g} cm" }}' for name, depth in body.layers)
        lines.append(f"layers = [{', '.join(layers)}]")
        if body.crop is not None:
            lines.append(f"crop = {json.dumps([[f'{x:g} cm' for x in corner] for corner in body.crop])}")
    return [f"# {note}" for note in body.notes] + lines


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _quoted(name)
