"""Areas, edges and connected parts of triangulated surfaces."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpcsim.support.arrays import Floats, Ints


def area_vectors(corners: Floats) -> Floats:
    """The normals of triangles, given as (triangles, 3, 3), with their areas as lengths."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def sides_of(triangles: Ints) -> tuple[Ints, Ints, Ints]:
    """Each triangle's three sides as pairs of points, the edge that each is, and the sides on each edge."""
    sides = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64)
    keys = sides.min(axis=1) << 32 | sides.max(axis=1)
    _, edges, uses = np.unique(keys, return_inverse=True, return_counts=True)
    return sides, edges, uses


def components(pairs: Ints, count: int) -> Ints:
    """Numbers `count` items from 0, so that those which the pairs link share a number."""
    graph = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def means_by(groups: Ints, values: Floats) -> Floats:
    """The mean of the rows in each group."""
    return sums_by(groups, values) / np.bincount(groups).clip(1)[:, None]


def sums_by(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of the rows in each group."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])
