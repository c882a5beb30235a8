"""A region of the body as its signed distance, which is negative inside. Lengths are in cm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from hpcsim.geometry import distance_kernels as kernels
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Bools, Floats, Ints, unit_vectors

MARGIN = 0.6  # between a solid and the edge of its grid
VOXELS, FINEST = 1e6, 0.03


@dataclass(frozen=True, eq=False)
class Solid:
    """Signed distances on a grid, between which the surface is interpolated linearly."""

    grid: VoxelGrid
    values: NDArray[np.float32]

    def distance(self, points: Floats) -> Floats:
        """The signed distance of each point. Beyond the grid it is an upper bound."""
        indices = self.grid.indices(points)
        beyond = (indices - np.clip(indices, 0, np.array(self.grid.shape) - 1)) @ self.grid.steps
        return self.grid.interpolate(self.values, points) + np.linalg.norm(beyond, axis=1)

    def normals(self, points: Floats, reach: float = 0.0) -> Floats:
        """The outward normals near these points, from differences over `reach` or else over a voxel."""
        steps = max(reach, self.grid.spacing.max()) * np.eye(3)
        return unit_vectors(
            np.column_stack([self.distance(points + s) - self.distance(points - s) for s in steps])
        )

    @cached_property
    def volume(self) -> float:
        """The volume in cm^3."""
        width = self.grid.spacing.mean()
        return float(np.clip(0.5 - self.values / width, 0, 1).sum(dtype=float) * self.grid.voxel_volume)

    def interior(self, most: int | None = None) -> Floats:
        """The centres of the voxels inside, or of an evenly spaced selection of about `most` of them."""
        inside = self.values < 0
        stride = max(1, int((inside.sum() / most) ** (1 / 3))) if most else 1
        return self.grid.points(stride * np.argwhere(inside[::stride, ::stride, ::stride]))

    @cached_property
    def belly(self) -> Floats:
        """The middle of the solid's thick part: its centroid, weighted by the depth."""
        return np.average(self.interior(), axis=0, weights=-self.values[self.values < 0])

    def nearest_on_surface(self, point: Floats) -> Floats:
        """The point of the surface that is nearest to this one, averaged over what is almost as near."""
        size = self.grid.spacing.max()
        near = self.grid.points(np.argwhere(np.abs(self.values) < size))
        near -= self.distance(near)[:, None] * self.normals(near)
        gaps = np.linalg.norm(near - point, axis=1)
        beside = np.linalg.norm(near - near[gaps.argmin()], axis=1) < gaps.min() / 2 + size
        foot = np.average(near, axis=0, weights=beside * np.exp((gaps.min() - gaps) / (size / 4)))[None]
        return (foot - self.distance(foot)[:, None] * self.normals(foot))[0]

    @classmethod
    def within(cls, points: Floats, triangles: Ints) -> "Solid":
        """The solid that a closed surface bounds, whichever way its triangles face."""
        grid = VoxelGrid.around(points[np.unique(triangles)], MARGIN, VOXELS, FINEST)
        corners = np.ascontiguousarray(grid.indices(points)[triangles])
        squares, feet = np.full(grid.shape, np.inf, np.float32), np.zeros((*grid.shape, 3), np.float32)
        kernels.nearest_in_band(corners, squares, feet)
        kernels.spread_feet(squares, feet)
        signs = np.where(kernels.crossings(corners, grid.shape).cumsum(axis=2, dtype=np.uint8) % 2, -1, 1)
        return cls(grid, (signs * grid.spacing[0] * np.sqrt(squares)).astype(np.float32))

    @classmethod
    def of_mask(cls, grid: VoxelGrid, inside: Bools) -> "Solid":
        """The solid that the marked voxels fill, with its steps smoothed and its volume kept."""
        spacing, (box,) = grid.spacing, ndimage.find_objects(inside.astype(np.uint8))
        pads = np.ceil(MARGIN / spacing).astype(int) + 2
        inside = np.pad(inside[box], np.column_stack([pads, pads]))
        grid = VoxelGrid(grid.points(np.array([part.start for part in box]) - pads), grid.steps, inside.shape)
        outward, inward = (ndimage.distance_transform_edt(mask, spacing) for mask in (~inside, inside))
        values = ndimage.gaussian_filter(
            np.where(inside, spacing.min() / 2 - inward, outward - spacing.min() / 2), 1
        )
        level = np.partition(values.ravel(), inside.sum())[inside.sum()]
        return cls(grid, (values - level).astype(np.float32))


def union(solids: Sequence[Solid]) -> Solid:
    """The solid that these fill together, without a seam where two of them touch."""
    if len(solids) == 1:
        return solids[0]
    grid = VoxelGrid.around(np.vstack([solid.interior(20_000) for solid in solids]), MARGIN, VOXELS, FINEST)
    points = grid.points()
    values = np.minimum.reduce([solid.distance(points) for solid in solids]).reshape(grid.shape)
    # On a seam the distance is zero, though there is tissue on both sides.
    size = grid.spacing[0]
    depth = ndimage.distance_transform_edt(values < size / 4, size)
    return Solid(grid, np.minimum(values, np.where(depth > size, size - depth, np.inf)).astype(np.float32))
