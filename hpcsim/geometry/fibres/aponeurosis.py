"""Fibres that start on a sheet of tendon, and run outwards on both of its sides. Lengths are in cm."""

import numpy as np
from scipy.spatial import KDTree

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.lattice import Lattice, across, outer, principal
from hpcsim.geometry.fibres.long_axis import axis_of
from hpcsim.geometry.fibres.pennation import tilt
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats, Ints

_SAMPLES = 20_000
_SMOOTHING = 0.3  # of the direction away from the sheet
_ONE_ENDED = 0.1  # of the muscle's length: a sheet this far off the middle belongs to that end's tendon


def points_on_triangles(points: Floats, triangles: Ints) -> Floats:
    """Points that cover a surface evenly."""
    a, b, c = points[triangles].transpose(1, 0, 2)
    areas, steps = np.linalg.norm(np.cross(b - a, c - a), axis=1).cumsum(), np.arange(_SAMPLES) + 0.5
    rows = np.searchsorted(areas, areas[-1] * steps / _SAMPLES)
    u, v = (steps[:, None] * [0.7548776662, 0.5698402910] % 1).T[:, :, None]  # a low-discrepancy sequence
    return a[rows] + np.sqrt(u) * ((1 - v) * (b - a)[rows] + v * (c - a)[rows])


def points_on_solid(solid: Solid) -> Floats:
    """Points that cover a solid's surface about evenly."""
    near = solid.grid.points(np.argwhere(np.abs(solid.values) < solid.grid.spacing.max()))
    near = near[np.random.default_rng(0).permutation(len(near))[:_SAMPLES]]
    return near - solid.distance(near)[:, None] * solid.normals(near)


def is_closed(points: Floats, triangles: Ints) -> bool:
    """Whether every edge has an even number of triangles, once equal points are one."""
    welded = np.unique(points, axis=0, return_inverse=True)[1].ravel()[triangles]
    low, high = np.sort([welded, np.roll(welded, 1, axis=1)], axis=0)
    return not (np.unique((low * len(points) + high)[low < high], return_counts=True)[1] % 2).any()


def from_aponeurosis(solid: Solid, angle: float, sheet: Floats, filled: Solid | None = None) -> FibreField:
    """Fibres at an angle in degrees to the long axis, which start on the sheet that these points cover.

    `filled` is the sheet as a solid, if it has a thickness. Where the muscle is longer than the sheet, the
    fibres start on its continuation along the axis.
    """
    lattice = Lattice(solid)
    axis, _ = axis_of(lattice)
    # The offset from the sheet passes smoothly through zero there, which its length does not.
    offsets = lattice.points - sheet[KDTree(sheet, 64, compact_nodes=False).query(lattice.points)[1]]
    walls = None
    if filled is not None:
        offsets[filled.distance(lattice.points) < 0] = 0
        walls, near = solid.values.copy(), solid.values < 2 * solid.grid.spacing.max()
        walls[near] = np.maximum(walls[near], -filled.distance(solid.grid.points(np.argwhere(near))))
    sums = lattice.smoothed(np.column_stack([offsets, np.ones(len(offsets))]), lattice.size)
    offsets = sums[:, :3] / sums[:, 3:]
    aside = offsets - np.sum(offsets * axis, axis=1, keepdims=True) * axis
    aside /= np.maximum(np.linalg.norm(aside, axis=1, keepdims=True), lattice.size)
    away = across(principal(lattice.smoothed(outer(aside), max(_SMOOTHING, lattice.size))), axis)
    along, out = tilt(angle)
    notes, mean = [], along * axis.mean(axis=0)
    if (sheet.mean(axis=0) - solid.belly) @ mean > _ONE_ENDED * np.ptp(lattice.points @ mean):
        notes.append(
            "the fibres lean towards the end of the muscle that holds the aponeurosis; "
            f"pennation = {-angle:g} deg would lean them away from it, as in most muscles"
        )
    # At a right angle the flow is tiny but not zero, so it still has a sign.
    flow, heights = lattice.on_grid(along * axis), np.sum(offsets * away, axis=1)
    return FibreField(solid, lattice.grid, flow, False, notes, lattice.on_grid(out * away, heights), walls)
