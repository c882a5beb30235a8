"""Smooth surfaces between the labels of an image, as a surface net: a quadrilateral for each voxel face."""

import numpy as np
import scipy
from scipy import sparse

from hpcsim.geometry.surfaces.triangles import area_vectors, sums_by
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Floats, Ints, unit_vectors

_BEYOND = -1  # the label of what lies outside the image
_SMOOTHING_VOXELS = 1.2, 4.0  # the bounds of the smoothing's width
_LEEWAY = 0.7  # voxels that a point may move along each axis
_OVERLAP = 0.005  # cm


class SurfaceNet:
    """The surfaces of the labels 1, 2, ... in an image. Labels that touch share their points.

    Each label keeps the volume of its voxels, and stays flat where the image's edge cuts it.
    `smoothing` is the width of a Gaussian in cm.
    """

    def __init__(self, grid: VoxelGrid, labels: Ints, smoothing: float = 0.2) -> None:
        (box,) = scipy.ndimage.find_objects((labels > 0).astype(np.uint8))
        window = tuple(slice(part.start, part.stop + 2) for part in box)
        padded = np.pad(labels, 1, constant_values=_BEYOND)[window].astype(np.int16)
        corners, quads, self._between = _faces(padded)
        corners = corners + [part.start for part in box] - 0.5
        # Each triangle faces from the first label of its pair to the second.
        self._triangles = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        is_free = (corners > 0) & (corners < np.array(grid.shape) - 1)
        width = np.clip(smoothing / np.median(grid.spacing), *_SMOOTHING_VOXELS)
        shifts = _smoothed(corners, _averaging(quads, self._between), round(4 * width**2)) - corners
        self._between = self._between.repeat(2, axis=0)
        smooth = corners + is_free * shifts.clip(-_LEEWAY, _LEEWAY)
        volumes = np.bincount(padded[padded > 0])[1:]
        self._points = grid.points(self._with_volumes(smooth, is_free, volumes))
        self._handedness = np.sign(np.linalg.det(grid.steps))

    def around(self, label: int) -> tuple[Floats, Ints]:
        """The points in cm and the triangles of a label's surface.

        It reaches 0.05 mm into higher labels, so that no rounding leaves a gap between their solids.
        """
        triangles, others = self._facing_out(label)
        used, triangles = np.unique(triangles, return_inverse=True)
        points, covered = self._points[used], triangles[others > label]
        normals = sums_by(covered.ravel(), area_vectors(points[covered]).repeat(3, axis=0), len(points))
        return points + _OVERLAP * self._handedness * unit_vectors(normals), triangles

    def _facing_out(self, label: int) -> tuple[Ints, Ints]:
        """A label's triangles, and the label beyond each."""
        first, second = (self._between == label).T
        triangles = np.vstack([self._triangles[first], self._triangles[second, ::-1]])
        return triangles, np.concatenate([self._between[first, 1], self._between[second, 0]])

    def _with_volumes(self, points: Floats, is_free: np.ndarray, volumes: Ints) -> Floats:
        """The nearest points with which the labels have these volumes, by Newton's method."""
        faces, sides = np.nonzero(self._between > 0)
        owners, signs, triangles = self._between[faces, sides] - 1, 1 - 2 * sides, self._triangles[faces]
        columns = (3 * triangles[:, :, None] + np.arange(3)).ravel()
        for _ in range(3):
            areas = signs[:, None] * area_vectors(points[triangles])
            found = np.bincount(owners, (areas * points[triangles[:, 0]]).sum(axis=1) / 3, len(volumes))
            slopes = (areas[:, None] / 3 * is_free[triangles]).ravel()
            gradient = sparse.csr_array((slopes, (owners.repeat(9), columns)), (len(volumes), points.size))
            factors = np.linalg.lstsq((gradient @ gradient.T).toarray(), volumes - found, rcond=1e-10)[0]
            points = points + (gradient.T @ factors).reshape(-1, 3).clip(-0.3, 0.3)
            if np.allclose(found, volumes, rtol=0.01):
                break
        return points


def _faces(labels: Ints) -> tuple[Ints, Ints, Ints]:
    """The indices of voxels' corners, the faces between unlike voxels, and the labels on their two sides."""
    quads, between = [], []
    for axis in range(3):
        step, u, v = np.roll(np.eye(3, dtype=int), -axis, axis=0)
        low, high = (labels[(slice(None),) * axis + (part,)] for part in (slice(-1), slice(1, None)))
        is_face = (low != high) & ((low > 0) | (high > 0))
        corners = np.argwhere(is_face)[:, None] - np.array([u + v, v, 0 * step, u])
        quads.append(np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), labels.shape))
        between.append(np.column_stack([low[is_face], high[is_face]]))
    used, numbered = np.unique(np.vstack(quads), return_inverse=True)
    return np.column_stack(np.unravel_index(used, labels.shape)), numbered, np.vstack(between)


def _averaging(quads: Ints, between: Ints) -> sparse.csr_array:
    """Moves each point halfway to the mean of its neighbours: on a line where three labels meet, along it."""
    count = quads.max() + 1
    ends = np.sort(np.stack([quads, np.roll(quads, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    keys, first, edge = np.unique(ends[:, 0] * count + ends[:, 1], return_index=True, return_inverse=True)
    kinds = (np.sort(between, axis=1).astype(np.int64) @ [2**16, 1]).repeat(4)
    is_junction = np.bincount(edge, kinds != kinds[first][edge]) > 0
    rows, columns = np.hstack([np.divmod(keys, count), np.divmod(keys, count)[::-1]])
    is_junction = np.tile(is_junction, 2)
    weights = is_junction | (np.bincount(rows, is_junction, count) < 2)[rows]
    shares = weights / np.bincount(rows, weights)[rows] / 2
    return sparse.csr_array((shares, (rows, columns)), (count, count)) + sparse.eye_array(count) / 2


def _smoothed(points: Floats, averaging: sparse.csr_array, passes: int) -> Floats:
    """Smooths the points, and adds back the smooth part of what that took, so that curves do not shrink."""
    result = np.zeros_like(points)
    for _ in range(2):
        rest = points - result
        for _ in range(passes):
            rest = averaging @ rest
        result += rest
    return result
