"""The regions of a label image as solids."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcsim.geometry.solid import MARGIN, Solid
from hpcsim.geometry.surfaces.nets import SurfaceNet
from hpcsim.geometry.surfaces.repairs import STRAY_SHARE, counted
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import IMAGE_FACES, IMAGE_VALUES

_MOST_LABELS, _LISTED = 2_000, 60
# The share of the others' surface that a region has to cover to enclose them. A thin one has gaps.
_COVER, _COVER_IF_THIN = 0.8, 0.4
_LAYER_SMOOTHING = 0.45  # cm: a layer is gently curved, and ripple would change a thin one's thickness


def numbered_regions(path: Path, values: NDArray[Any], labels: Mapping[str, Sequence[int]]) -> Ints:
    """An image's voxels with the numbers 1, 2, ... of the regions that `labels` lists, and else 0."""
    if values.ndim > 3 or values.dtype.kind not in "biuf":
        raise InputError(f"mesh.image: {path} holds several values in each voxel, and a label image has one")
    found = np.unique(values)
    found = found[np.isfinite(found)]
    present = np.unique(np.rint(found))
    # A header's scale factor leaves labels slightly off whole numbers.
    if len(present) > _MOST_LABELS or (np.abs(found - np.rint(found.astype(float))) > 0.01).any():
        raise InputError(
            f"mesh.image: {path} holds no labels, but {len(found):,} values from {found[0]:.4g} to "
            f"{found[-1]:.4g}; give the segmentation, and resample one only by nearest neighbours"
        )
    if not present.any():
        raise InputError(f"mesh.image: {path} holds no labels: all its voxels are 0")
    whole = np.rint(values) if values.dtype.kind == "f" else values
    regions = np.zeros_like(values, np.int16)
    for number, (name, own) in enumerate(labels.items(), 1):
        if missing := [label for label in own if label not in present.tolist()]:
            listed = [f"{label:.0f}" for label in present[present != 0]]
            raise InputError(
                f"mesh.labels.{name}: {path} has no label {missing[0]}; it holds "
                + ", ".join(listed[:_LISTED])
                + f" and {len(listed) - _LISTED:,} more" * (len(listed) > _LISTED)
            )
        regions[np.isin(whole, own)] = number
    return regions


def solids_of_regions(
    path: Path, grid: VoxelGrid, regions: Ints, names: Sequence[str]
) -> tuple[dict[str, Solid], list[str]]:
    """The solids of the regions 1, 2, ..., of which the later wins, and a line on any repairs.

    A region that encloses the others comes first, and its solid includes them. A thin layer is then the
    difference of two smooth solids.
    """
    (box,) = scipy.ndimage.find_objects((regions > 0).astype(np.uint8))
    box = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
    regions = np.ascontiguousarray(regions[box])
    grid = VoxelGrid(grid.points(np.array([part.start for part in box])), grid.steps, regions.shape)
    contacts = _contacts(regions, len(names) + 1)
    IMAGE_FACES.enforce(contacts.sum() / 2, path)
    sizes, solids, strays = np.bincount(regions.ravel()), {}, {}
    inner = list(range(1, len(names) + 1))
    while (outer := _enclosing(contacts, sizes, inner)) is not None:
        inner.remove(outer)
        filled = regions > 0
        stray, strays[names[outer - 1]] = _stray_pieces(filled, keep=np.isin(regions, inner))
        net = SurfaceNet(grid, (filled & ~stray).astype(np.int16), _LAYER_SMOOTHING)
        solids[names[outer - 1]] = Solid.within(*net.around(1))
        regions[regions == outer] = 0
    for number, part in enumerate(scipy.ndimage.find_objects(regions), 1):
        if part is not None:
            near = regions[tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in part)]
            stray, strays[names[number - 1]] = _stray_pieces(near == number)
            if stray.any():
                nearest = scipy.ndimage.distance_transform_edt(
                    stray, return_distances=False, return_indices=True
                )
                near[stray] = near[*nearest[:, stray]]
    net = SurfaceNet(grid, regions)
    solids |= {names[number - 1]: Solid.within(*net.around(number)) for number in inner}
    removed = [f"{counted(count, 'stray piece')} of {name}" for name, count in strays.items() if count]
    return solids, [f"{path.name}: removed {', '.join(removed)}"] * bool(removed)


def _contacts(regions: Ints, count: int) -> Floats:
    """The number of voxel faces between each two regions."""
    table = np.zeros(count**2)
    for axis in range(3):
        turned = np.moveaxis(regions, axis, 0)
        differ = turned[1:] != turned[:-1]
        table += np.bincount(count * turned[1:][differ].astype(int) + turned[:-1][differ], minlength=count**2)
    return table.reshape(count, count) + table.reshape(count, count).T


def _enclosing(contacts: Floats, sizes: Ints, among: list[int]) -> int | None:
    """The one of these regions that encloses the others, if there is one."""
    exposed = np.delete(contacts[among], among, axis=1).sum(axis=1)
    outer = among[exposed.argmax()]
    covered, bare = contacts[outer, among].sum(), exposed.sum() - exposed.max()
    cover = _COVER_IF_THIN if sizes[outer] < 2 * covered else _COVER
    return outer if covered > cover * (covered + bare) else None


def _stray_pieces(mask: Bools, keep: Bools | None = None) -> tuple[Bools, int]:
    """The voxels of the pieces that are tiny beside the largest and hold none of `keep`, and their count."""
    pieces, _ = scipy.ndimage.label(mask, np.ones((3, 3, 3)))
    sizes = np.bincount(pieces[mask])
    is_stray = (sizes > 0) & (sizes < STRAY_SHARE * sizes.max())
    if keep is not None:
        is_stray[pieces[keep]] = False
    return is_stray[pieces], int(is_stray.sum())


def image_of(
    solids: Mapping[str, Solid], names: Sequence[str], size: float, crop: Floats | None
) -> tuple[VoxelGrid, Ints]:
    """Cubic voxels of this size in cm, each with the number from 1 in `names` of the last solid that holds
    it.
    """
    points = np.vstack([solid.interior() for solid in solids.values()])
    box = np.array([points.min(axis=0) - size - MARGIN, points.max(axis=0) + size + MARGIN])
    box = box if crop is None else box.clip(crop[0], crop[1])
    counts = np.rint(np.ptp(box, axis=0) / size).clip(1)
    IMAGE_VALUES.enforce(counts.prod(), "--voxel")
    grid = VoxelGrid(box[0] + size / 2, size * np.eye(3), tuple(counts.astype(int).tolist()))
    labels = np.zeros(grid.shape, np.min_scalar_type(len(names)))
    for name, solid in solids.items():
        matrix, offset = size * solid.grid.inverse.T, solid.grid.indices(grid.origin)
        values = scipy.ndimage.affine_transform(solid.values, matrix, offset, grid.shape, order=1, cval=1)
        labels[values < 0] = names.index(name) + 1
    return grid, labels
