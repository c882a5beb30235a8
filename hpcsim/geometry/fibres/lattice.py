"""The coarse voxels on which a muscle's fibre direction is computed. Lengths are in cm."""

import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hpcsim.geometry.solid import Solid
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Bools, Floats, Ints, unit_vectors

_INSIDE, _IN_ALL = 25_000, 300_000  # the most voxels
_BAND = 0.75  # voxels on each side of the surface, over which a voxel's share of muscle falls to 0
_labelled: "weakref.WeakKeyDictionary[Solid, tuple[Ints, KDTree | None, Ints]]" = weakref.WeakKeyDictionary()


def _label(solid: Solid) -> tuple[Ints, KDTree | None, Ints]:
    """Each voxel's piece or -1, and if there are several pieces, their outermost voxels and whose
    they are.
    """
    inside = solid.values < 0
    labels, count = scipy.ndimage.label(inside, np.ones((3, 3, 3)))
    if count < 2:
        return np.empty(0, int), None, np.empty(0, int)
    by_size = np.argsort(-np.bincount(labels[inside])[1:], kind="stable")
    labels = np.append(-1, np.argsort(by_size)).astype(np.int32)[labels]
    shell = inside & ~scipy.ndimage.binary_erosion(inside)
    return labels, KDTree(solid.grid.points(np.argwhere(shell))), labels[shell]


def pieces_at(solid: Solid, points: Floats) -> Ints:
    """The connected piece at or nearest to each point, numbered from 0 by falling size."""
    if solid not in _labelled:
        _labelled[solid] = _label(solid)
    labels, shell, owners = _labelled[solid]
    if shell is None:
        return np.zeros(len(points), int)
    nearest = np.clip(np.rint(solid.grid.indices(points)), 0, np.array(labels.shape) - 1).astype(int)
    pieces = labels[tuple(nearest.T)].astype(int)
    pieces[pieces < 0] = owners[shell.query(points[pieces < 0])[1]]
    return pieces


def forwards(vector: Floats) -> float:
    """The sign that makes a vector's largest component positive. Of nearly equal ones the first counts."""
    return -1.0 if vector[np.argmax(np.abs(vector) * [1.02, 1.01, 1.0])] < 0 else 1.0


def principal(tensors: Floats) -> Floats:
    """The eigenvector with the largest eigenvalue of each symmetric tensor, of either sign."""
    return np.linalg.eigh(tensors)[1][..., -1]


def outer(vectors: Floats) -> Floats:
    """The tensor v v^T of each vector, which does not depend on its sign."""
    return vectors[:, :, None] * vectors[:, None, :]


class Lattice:
    """The cubic voxels that a solid fills or touches. Values on it are arrays with a row for each."""

    def __init__(self, solid: Solid) -> None:
        self.solid = solid
        finest = (solid.volume / _INSIDE) ** (1 / 3)
        margin = 2 * finest + 2 * solid.grid.spacing.max()
        inside = solid.interior()
        self.grid = VoxelGrid.around(inside[:: 1 + len(inside) // 100_000], margin, _IN_ALL, finest)
        self.size = float(self.grid.spacing[0])
        distances = solid.grid.interpolate(solid.values, self.grid.points()).reshape(self.grid.shape)
        self.mask = distances < _BAND * self.size
        self.distances = distances[self.mask]
        self.indices = np.argwhere(self.mask)
        self.points = self.grid.points(self.indices)
        self.shares = self.share(self.distances)
        self.pieces = pieces_at(solid, self.points)

    def share(self, distances: Floats) -> Floats:
        """The share of muscle in a voxel or a face whose centre has this signed distance."""
        x = np.clip(0.5 - distances / (2 * _BAND * self.size), 0, 1)
        return x * x * (3 - 2 * x)

    @cached_property
    def normals(self) -> Floats:
        """The outward normals of the voxels at the surface, and zero for the others."""
        normals, near = np.zeros_like(self.points), self.shares < 1
        normals[near] = self.solid.normals(self.points[near])
        return normals

    @cached_property
    def faces(self) -> tuple[Ints, Ints, Ints]:
        """The two voxels of each face within a piece, and the grid's axis from the first to the second."""
        rows = np.full(np.array(self.grid.shape) + 1, -1)
        rows[tuple(self.indices.T)] = np.arange(len(self.points))
        following = np.array([rows[tuple((self.indices + step).T)] for step in np.eye(3, dtype=int)])
        axis, first = np.nonzero((following >= 0) & (self.pieces[following] == self.pieces))
        return first, following[axis, first], axis

    def each_piece(self) -> Iterator[Bools]:
        """Marks the voxels of one piece after another."""
        return (self.pieces == piece for piece in np.unique(self.pieces))

    def smoothed(self, values: Floats, width: float) -> Floats:
        """Convolves values, piece by piece, with a Gaussian of this standard deviation.

        Outside they are 0.
        """
        columns = values.reshape(len(values), -1)
        result = np.empty(columns.shape)
        for rows in self.each_piece():
            indices = self.indices[rows] - self.indices[rows].min(axis=0)
            box = np.zeros((columns.shape[1], *(indices.max(axis=0) + 1)))
            box[:, *indices.T] = columns[rows].T
            for _ in range(3):  # a product with a matrix costs the same for any width
                line = np.arange(box.shape[1])
                bell = np.exp(-0.5 * ((line[:, None] - line) * self.size / width) ** 2)
                box = np.tensordot(box, bell / (2 * bell[0].sum() - 1), (1, 0))
            result[rows] = box[:, *indices.T].T
        return result.reshape(values.shape)

    @cached_property
    def _nearest(self) -> Ints:
        rows = np.zeros(self.grid.shape, np.int32)
        rows[self.mask] = np.arange(len(self.points))
        return rows[
            tuple(
                scipy.ndimage.distance_transform_edt(~self.mask, return_distances=False, return_indices=True)
            )
        ]

    def rows(self, points: Floats) -> Ints:
        """The voxel at or near each point."""
        indices = np.clip(np.rint(self.grid.indices(points)), 0, np.array(self.grid.shape) - 1).astype(int)
        return self._nearest[tuple(indices.T)]

    def on_grid(self, vectors: Floats, numbers: Any = 0.0) -> NDArray[np.float32]:
        """A vector and a number for every voxel of the grid. Those outside take the nearest ones."""
        table = np.column_stack([vectors, np.broadcast_to(numbers, len(vectors))])
        return table.astype(np.float32)[self._nearest]


def across(vectors: Floats, axes: Floats) -> Floats:
    """The unit vectors along the parts of vectors that are perpendicular to unit axes."""
    return unit_vectors(vectors - np.sum(vectors * axes, axis=-1, keepdims=True) * axes)
