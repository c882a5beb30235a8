"""Fibres from an image of diffusion tensors. Lengths are in cm."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsim.geometry.fibres.conventions import Convention, choose
from hpcsim.geometry.fibres.coverage import better_placed, reached, whereabouts
from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.measured import from_measurements
from hpcsim.geometry.images import read_image
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Floats, unit_vectors
from hpcsim.support.errors import InputError

SMOOTHING = 0.4
_TOO_LITTLE = 0.1  # of the muscle's volume


@dataclass(frozen=True, eq=False)
class TensorImage:
    """The voxels of an image that hold a tensor.

    Each is scaled to the norm 1, so that no outlier dominates.
    """

    grid: VoxelGrid
    points: Floats
    components: Floats  # (n, 6)
    convention: Convention
    notes: list[str]


def read_tensors(path: Path, order: str | None = None, flip: str | None = None) -> TensorImage:
    """Reads an image, and chooses the order of the components and the axes to reverse unless they
    are given.
    """
    grid, values = read_image(path)
    values = values.reshape(*grid.shape, -1)
    if values.shape[3] == 9:
        values, order = values[..., [0, 1, 2, 4, 5, 8]], "xx xy xz yy yz zz"
    elif values.shape[3] == 7 and _is_nrrd(path):  # a masked tensor, whose first number is a confidence
        values = values[..., 1:] * (values[..., :1] >= 0.5)
    if values.shape[3] != 6 or values.dtype.kind not in "fiu":
        raise InputError(
            f"{path} has {values.shape[3]} value(s) in each voxel, but a tensor has 6 or 9 real ones"
        )
    valid = np.isfinite(values).all(axis=3) & values.any(axis=3)
    if not valid.any():
        raise InputError(f"{path} holds no tensors: all its voxels are zero or not numbers")
    components, scaled = unit_vectors(values[valid].astype(float)), np.zeros((6, *grid.shape), np.float32)
    scaled[:, valid] = components.T
    try:
        convention, notes = choose(grid, scaled, order, flip, _measurement_frame(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return TensorImage(grid, grid.points(np.argwhere(valid)), components, convention, notes)


def _is_nrrd(path: Path) -> bool:
    return path.suffix.lower() in (".nrrd", ".nhdr")


def _measurement_frame(path: Path) -> Floats | None:
    if not _is_nrrd(path):
        return None
    import nrrd

    frame = np.array(nrrd.read_header(str(path)).get("measurement frame", []), float)
    return unit_vectors(frame) if frame.shape == (3, 3) and np.isfinite(frame).all() else None


def from_tensors(solid: Solid, image: TensorImage, smoothing: float | None = None) -> FibreField:
    """The principal direction of the tensors in the muscle, after a Gaussian mean over `smoothing`."""
    inside, near = solid.distance(image.points) < 0, max(1.5 * image.grid.spacing.max(), 0.3)
    share = reached(solid, image.points[inside], near)
    if share < _TOO_LITTLE:
        cause = better_placed(solid, image.points, 0.5, near)
        raise InputError(
            f"the tensors cover {share:.0%} of the muscle: {whereabouts(solid, image.points)}; "
            + (cause or "check that the image's header places it on the anatomy")
        )
    tensors = image.convention.tensors(image.components[inside])
    width = max(SMOOTHING if smoothing is None else smoothing, 0.4 * image.grid.spacing.max())
    field = from_measurements(solid, image.points[inside], tensors, width)
    field.notes.extend(image.notes)
    if share < 0.99:
        field.notes.append(
            f"{1 - share:.0%} of the muscle has no tensors, and takes the direction of the nearest ones"
        )
    return field
