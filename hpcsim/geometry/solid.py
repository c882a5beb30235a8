"""A region of the body as its signed distance, which is negative inside. Lengths are in cm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcsim.geometry import distance_kernels as kernels
from hpcsim.geometry.surfaces.nets import SurfaceNet
from hpcsim.geometry.surfaces.triangles import area_vectors
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Bools, Floats, Ints, unit_vectors

MARGIN = 0.6  # between a solid and the edge of its grid
VOXELS, FINEST = 1e6, 0.03
_VOXELS_IF_THIN = 8e6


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

    def curvatures(self, points: Floats, reach: float) -> Floats:
        """The sum of the two principal curvatures in 1/cm near these points, from differences
        over `reach`.
        """
        steps = max(reach, self.grid.spacing.max()) * np.vstack([np.eye(3), -np.eye(3)])
        around = np.sum([self.distance(points + step) for step in steps], axis=0)
        return (around - 6 * self.distance(points)) / steps[0, 0] ** 2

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

    def nearest_on_surface(self, point: Floats, prefer: Callable[[Floats], Bools] | None = None) -> Floats:
        """The point of the surface that is nearest to this one, averaged over what is almost as near.

        Only the points that `prefer` marks count, if it marks any.
        """
        size = self.grid.spacing.max()
        near = self.grid.points(np.argwhere(np.abs(self.values) < size))
        near -= self.distance(near)[:, None] * self.normals(near)
        if prefer is not None and (is_preferred := prefer(near)).any():
            near = near[is_preferred]
        gaps = np.linalg.norm(near - point, axis=1)
        beside = np.linalg.norm(near - near[gaps.argmin()], axis=1) < gaps.min() / 2 + size
        foot = np.average(near, axis=0, weights=beside * np.exp((gaps.min() - gaps) / (size / 4)))[None]
        return (foot - self.distance(foot)[:, None] * self.normals(foot))[0]

    @classmethod
    def within(cls, points: Floats, triangles: Ints) -> "Solid":
        """The solid that a closed surface bounds, whichever way its triangles face."""
        grid = grid_for(points, triangles)
        return cls.bounded(grid, points, triangles, winding_numbers(grid, points, triangles) % 2 == 1)

    @classmethod
    def bounded(
        cls, grid: VoxelGrid, points: Floats, triangles: Ints, inside: Bools, has_walls: bool = False
    ) -> "Solid":
        """The solid of these voxels, whose surface is the triangles, but for any walls that lie within it."""
        corners = np.ascontiguousarray(grid.indices(points)[triangles])
        squares, feet = np.full(grid.shape, np.inf, np.float32), np.zeros((*grid.shape, 3), np.float32)
        kernels.nearest_in_band(corners, squares, feet)
        if has_walls:
            at_surface = scipy.ndimage.maximum_filter(inside, 3) & ~scipy.ndimage.minimum_filter(inside, 3)
            band = np.isfinite(squares)
            squares[band] = np.where(at_surface[*np.rint(feet[band]).astype(int).T], squares[band], np.inf)
        kernels.spread_feet(squares, feet)
        distances = np.float32(grid.spacing[0]) * np.sqrt(np.minimum(squares, sum(grid.shape) ** 2))
        return cls(grid, np.where(inside, -distances, distances))

    @classmethod
    def of_mask(cls, grid: VoxelGrid, inside: Bools) -> "Solid":
        """The solid that the marked voxels fill, with its steps smoothed and its volume kept."""
        return cls.within(*SurfaceNet(grid, inside.astype(np.int16)).around(1))


def grid_for(points: Floats, triangles: Ints) -> VoxelGrid:
    """The grid of the solid within a surface. It is finer if the solid is thin, as far as memory allows."""
    used = points[np.unique(triangles)]
    grid = VoxelGrid.around(used, MARGIN, VOXELS, FINEST)
    corners = points[triangles] - used.mean(axis=0)
    areas = area_vectors(corners)
    thickness = 2 * abs(np.vdot(areas, corners[:, 0])) / 3 / np.linalg.norm(areas, axis=1).sum()
    if thickness > 2 * grid.spacing[0]:
        return grid
    return VoxelGrid.around(used, MARGIN, _VOXELS_IF_THIN, max(FINEST, thickness / 2))


def winding_numbers(grid: VoxelGrid, points: Floats, triangles: Ints) -> NDArray[np.uint8]:
    """How often a closed surface winds around each voxel, modulo 256."""
    corners = np.ascontiguousarray(grid.indices(points)[triangles])
    return kernels.crossings(corners, grid.shape).cumsum(axis=2, dtype=np.uint8)


def union(solids: Sequence[Solid]) -> Solid:
    """The solid that these fill together, without a seam where two of them touch."""
    if len(solids) == 1:
        return solids[0]
    grid = VoxelGrid.around(np.vstack([solid.interior(20_000) for solid in solids]), MARGIN, VOXELS, FINEST)
    points = grid.points()
    values = np.minimum.reduce([solid.distance(points) for solid in solids]).reshape(grid.shape)
    # On a seam the distance is zero, though there is tissue on both sides.
    size = grid.spacing[0]
    depth = scipy.ndimage.distance_transform_edt(values < size / 4, size)
    return Solid(grid, np.minimum(values, np.where(depth > size, size - depth, np.inf)).astype(np.float32))
