"""Values on a regular grid that may lie askew in space. Lengths are in cm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcsim.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """The voxel with the index (i, j, k) has its centre at origin + (i, j, k) @ steps."""

    origin: Floats
    steps: Floats  # (3, 3), with a row for each index
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: Floats, margin: float, count: float, finest: float = 0.0) -> "VoxelGrid":
        """About `count` cubic voxels, none smaller than `finest`, that cover the points with a margin.

        The grid follows the points' principal axes if that saves a third of its volume.
        """
        centred = points - points.mean(axis=0)
        principal = np.linalg.eigh(centred.T @ centred)[1].T
        principal *= np.sign(principal @ [1.0, 0.7, 0.4] + 1e-9)[:, None]  # the same with any LAPACK
        plain, turned = (np.prod(np.ptp(points @ a.T, axis=0) + 2 * margin) for a in (np.eye(3), principal))
        axes = principal if turned < 2 / 3 * plain else np.eye(3)
        low, high = (points @ axes.T).min(axis=0) - margin, (points @ axes.T).max(axis=0) + margin
        size = max(float(np.prod(high - low) / count) ** (1 / 3), finest)
        shape = np.ceil((high - low) / size).astype(int) + 1
        return cls(((low + high - size * (shape - 1)) / 2) @ axes, size * axes, tuple(shape.tolist()))

    @cached_property
    def inverse(self) -> Floats:
        """The matrix that takes an offset from the origin to an index."""
        return np.linalg.inv(self.steps)

    @property
    def spacing(self) -> Floats:
        """The voxels' three edge lengths."""
        return np.linalg.norm(self.steps, axis=1)

    @property
    def voxel_volume(self) -> float:
        """The volume of one voxel in cm^3."""
        return float(abs(np.linalg.det(self.steps)))

    def indices(self, points: Floats) -> Floats:
        """The fractional indices of points."""
        return (points - self.origin) @ self.inverse

    def points(self, indices: NDArray[Any] | None = None) -> Floats:
        """The points with these indices, or else the centres of all voxels in the order of `ravel`."""
        if indices is None:
            indices = np.indices(self.shape, dtype=np.int32).reshape(3, -1).T
        return self.origin + indices @ self.steps

    def interpolate(self, values: NDArray[Any], points: Floats, order: int = 1) -> Floats:
        """Reads one number for each voxel at some points. Beyond the grid its outermost values hold."""
        return scipy.ndimage.map_coordinates(values, self.indices(points).T, float, order, mode="nearest")
