"""The outer surface of a set of solids, bare or wrapped in layers. Lengths are in cm."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcsim.geometry import distance_kernels as kernels
from hpcsim.geometry.solid import FINEST, MARGIN, Solid
from hpcsim.geometry.voxels import VoxelGrid

Field = NDArray[np.float32]

CLOSING = 2.0  # the radius of the ball that rolls over the solids, and that the skin follows
_SEAM = 0.05  # bare solids that are closer than twice this touch
_VOXELS = 2e6


def grid_around(solids: Sequence[Solid], margin: float) -> VoxelGrid:
    """A grid of cubes that covers the solids with a margin."""
    surfaces = [solid.grid.points(np.argwhere(solid.values < solid.grid.spacing.max())) for solid in solids]
    most = sum(map(len, surfaces)) // 100_000 + 1
    return VoxelGrid.around(np.vstack([points[::most] for points in surfaces]), margin, _VOXELS, FINEST)


def lowest(solids: Sequence[Solid], grid: VoxelGrid, beyond: float = MARGIN) -> Field:
    """The least of the solids' signed distances at each voxel, and `beyond` where their own grids end."""
    values = np.full(grid.shape, beyond, np.float32)
    for solid in solids:
        _lower(values, grid, solid, beyond)
    return values


def _lower(values: Field, grid: VoxelGrid, solid: Solid, beyond: float) -> None:
    own = solid.grid
    if own is grid:
        np.minimum(values, solid.values, out=values)
        return
    corners = grid.indices(own.points(np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(own.shape) - 1)))
    low = np.clip(np.floor(corners.min(axis=0)), 0, grid.shape).astype(int)
    high = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, grid.shape).astype(int)
    if (high > low).all():
        matrix, offset = (grid.steps @ own.inverse).T, own.indices(grid.points(low))
        found = scipy.ndimage.affine_transform(
            solid.values, matrix, offset, tuple(high - low), order=1, cval=beyond
        )
        part = values[tuple(map(slice, low, high))]
        np.minimum(part, found, out=part)


def redistanced(values: Field, size: float) -> Field:
    """The signed distance from the surface on which these values, on cubes of this size, change their sign.

    Beside the surface the values stay, and so it does not move.
    """
    inside = values < 0
    beside = scipy.ndimage.binary_dilation(inside) & ~scipy.ndimage.binary_erosion(inside, border_value=1)
    where = np.argwhere(beside)
    last = np.array(values.shape) - 1
    slopes = np.column_stack(
        [
            values[tuple(np.minimum(where + step, last).T)] - values[tuple(np.maximum(where - step, 0).T)]
            for step in np.eye(3, dtype=int)
        ]
    )
    steps = np.clip(values[beside] / size, -1, 1)
    squares, feet = np.full(values.shape, np.inf, np.float32), np.zeros((*values.shape, 3), np.float32)
    squares[beside] = steps**2
    feet[beside] = where - steps[:, None] * slopes / (np.linalg.norm(slopes, axis=1)[:, None] + 1e-20)
    kernels.spread_feet(squares, feet)
    distances = np.where(inside, -size, size) * np.sqrt(squares)
    return np.where(beside, values, distances).astype(np.float32)


def joined(solids: Sequence[Solid]) -> Solid:
    """The solid that these fill together, with the seams and the narrow cracks between them closed."""
    largest = max(solids, key=lambda solid: solid.volume)
    others, slack = [solid for solid in solids if solid is not largest], largest.grid.spacing.min() / 4
    if all((largest.distance(solid.interior(50_000)) < slack).all() for solid in others):
        return largest
    grid = grid_around(solids, MARGIN)
    values, size = lowest(solids, grid), float(grid.spacing[0])
    reach = max(_SEAM, size / 2)
    closed = redistanced(values - reach, size) + reach
    return Solid(grid, np.where(closed < values - size / 2, closed, values))


def wrapped(solids: Sequence[Solid], thicknesses: Sequence[float]) -> tuple[Solid, Solid]:
    """The solids within their first layer, and within all layers.

    A ball rolls over the solids from the outside, and what it cannot reach is filled: a morphological
    closing. The layers' surfaces are offset from the result.
    """
    radius = CLOSING + sum(thicknesses)
    grid = grid_around(solids, radius + MARGIN)
    size, first = float(grid.spacing[0]), thicknesses[0]
    # The distances start outside the solids, where even a sheet that is thinner than a voxel shows.
    start = min(size, MARGIN / 2)
    outside = redistanced(lowest(solids, grid) - start, size) + start - radius
    parts = scipy.ndimage.label(outside >= 0)[0]
    outside[(parts > 0) & (parts != parts[0, 0, 0])] = -size
    closed = redistanced(outside, size) + radius
    # The residual is smoothed and added back, so that a curved surface does not shrink.
    smooth = scipy.ndimage.gaussian_filter(closed, 1.2)
    smooth += scipy.ndimage.gaussian_filter(closed - smooth, 1.2)
    (box,) = scipy.ndimage.find_objects((smooth < sum(thicknesses) + MARGIN).astype(np.uint8)) or [()]
    values = smooth[box] - np.float32(first)
    grid = VoxelGrid(grid.points(np.array([part.start for part in box])), grid.steps, values.shape)
    return Solid(grid, values), Solid(grid, values - np.float32(sum(thicknesses[1:])))
