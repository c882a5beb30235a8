"""NIfTI and NRRD images, placed by their headers."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.limits import IMAGE_VALUES

_CM_PER = {"m": 100.0, "meter": 100.0, "cm": 1.0, "mm": 0.1, "um": 1e-4, "micron": 1e-4, "microns": 1e-4}
_Image = tuple[Floats, Floats, str, NDArray[Any]]  # the origin, the steps, their unit and the values


def read_image(path: Path, cm_per_unit: float | None = None) -> tuple[VoxelGrid, NDArray[Any]]:
    """The image's grid in cm, and its values with the three axes of space first and any others after them.

    Coordinates are those that the header gives: RAS in NIfTI, and in NRRD its `space`, which is usually LPS.
    Their unit is `cm_per_unit` cm, or else the header's, or else the millimetre.
    """
    name = path.name.lower()
    is_nrrd = name.endswith((".nrrd", ".nhdr"))
    if not (is_nrrd or name.endswith((".nii", ".nii.gz", ".hdr", ".img"))):
        raise InputError(f"{path}: an image is a file that ends in .nii, .nii.gz, .nrrd or .nhdr")
    try:
        with warnings.catch_warnings(action="ignore"):
            origin, steps, unit, values = _read_nrrd(path) if is_nrrd else _read_nifti(path)
    except InputError:
        raise
    except Exception as error:  # the parsers raise whatever a damaged file leads to
        kind, said = "NRRD" if is_nrrd else "NIfTI", " ".join(str(error).split()) or "it ends too soon"
        raise InputError(f"{path} is empty or damaged, or is no {kind} image ({said[:200]})") from None
    if values.ndim < 3 or steps.shape != (3, 3) or not values.size:
        raise InputError(f"{path} is no image in three dimensions: its size is {values.shape}")
    sizes = np.linalg.norm(steps, axis=1)
    if not np.isfinite([origin, *steps]).all() or abs(np.linalg.det(steps)) <= 1e-3 * sizes.prod():
        raise InputError(f"{path}: its header gives the voxels no size or no place")
    if cm_per_unit is None and unit not in _CM_PER:
        raise InputError(f"{path}: its header has the unknown unit '{unit}'; give mesh.unit")
    scale = cm_per_unit or _CM_PER[unit]
    values = values.reshape(*values.shape[:3], *(size for size in values.shape[3:] if size > 1))
    return VoxelGrid(scale * origin, scale * steps, values.shape[:3]), values


def _read_nifti(path: Path) -> _Image:
    import nibabel

    with nibabel.imageglobals.LoggingOutputSuppressor():
        image: Any = nibabel.load(path, mmap=False)
    IMAGE_VALUES.enforce(math.prod(image.shape), path)
    unit = {1: "m", 3: "um"}.get(int(image.header.get("xyzt_units", 0)) % 8, "mm")
    return image.affine[:3, 3], image.affine[:3, :3].T, unit, np.asanyarray(image.dataobj)


def _read_nrrd(path: Path) -> _Image:
    import nrrd

    header = nrrd.read_header(str(path))
    IMAGE_VALUES.enforce(math.prod(map(int, header["sizes"])), path)
    values = nrrd.read(str(path))[0]
    if "space directions" in header:
        steps = np.array(header["space directions"], float)
        spatial = np.flatnonzero(np.isfinite(steps).all(axis=1))
        steps = steps[spatial]
    elif "spacings" in header:
        spatial = np.flatnonzero(np.isfinite(header["spacings"]))[:3]
        steps = np.diag(header["spacings"][spatial])
    else:
        raise InputError(f"{path}: its header gives neither 'space directions' nor 'spacings'")
    units = [unit for unit in header.get("space units", header.get("units", [])) if unit]
    origin = np.array(header.get("space origin", np.zeros(3)), float)
    return (
        origin,
        steps,
        units[0] if units else "mm",
        np.moveaxis(values, spatial.tolist(), range(len(spatial))),
    )


def write_nifti(path: Path, grid: VoxelGrid, values: NDArray[Any], compress: bool) -> None:
    """Writes values on a grid in cm as a NIfTI file in millimetres."""
    import gzip

    import nibabel

    affine = np.eye(4)
    affine[:3] = 10 * np.column_stack([*grid.steps, grid.origin])
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    path.write_bytes(gzip.compress(image.to_bytes(), 6, mtime=0) if compress else image.to_bytes())
