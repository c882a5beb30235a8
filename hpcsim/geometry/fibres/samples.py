"""A smooth direction from directions that are known at scattered points. Lengths are in cm."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.lattice import Lattice, forwards, outer, principal
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats, unit_vectors

_SPARSE = 0.01  # of the usual density of samples, below which a voxel is filled from its neighbours
_FILLING = 0.5  # the width over which what is filled is smoothed
_CONSISTENT = 0.8  # the mean sign of samples, above which their sign is kept
_END = 0.5  # the cosine between the fibres and the normal, above which a surface is an end


def smooth_directions(lattice: Lattice, points: Floats, tensors: Floats, smoothing: float) -> Floats:
    """The principal direction, of either sign, of the tensors' Gaussian mean around each voxel."""
    indices = lattice.grid.indices(points)
    low, table = np.floor(indices), np.column_stack([tensors.reshape(-1, 9), np.ones(len(points))])
    sums = np.zeros((len(lattice.points), 10))
    for corner in np.ndindex(2, 2, 2):
        weights = np.prod(1 - np.abs(low + corner - indices), axis=1)
        places = lattice.rows(lattice.grid.points(low + corner)), np.arange(len(points))
        sums += sparse.coo_array((weights, places), shape=(len(sums), len(points))) @ table
    sums = lattice.smoothed(sums, max(smoothing, lattice.size / 2))
    scarce = _SPARSE * np.average(sums[:, 9], weights=sums[:, 9])
    known = sums[:, 9] > scarce
    means = sums[:, :9] / np.maximum(sums[:, 9:], 1e-300)
    means[~known] = means[known][KDTree(lattice.points[known]).query(lattice.points[~known])[1]]
    filling = lattice.smoothed(np.column_stack([means, np.ones(len(means))]), max(_FILLING, smoothing))
    trust = (sums[:, 9:] / scarce) ** 2
    return principal((trust * means + filling[:, :9] / filling[:, 9:]).reshape(-1, 3, 3))


def oriented(lattice: Lattice, directions: Floats) -> Floats:
    """The directions with signs that agree between neighbours, and a mean that points `forwards`.

    The sign spreads along the tree of the most nearly parallel neighbours.
    """
    (first, second, _), count = lattice.faces, len(directions)
    costs = 2 - np.abs(np.sum(directions[first] * directions[second], axis=1))
    tree = csgraph.minimum_spanning_tree(
        sparse.csr_array((costs, (first, second)), shape=(count, count))
    ).tocoo()
    # Each voxel is two nodes, one for each sign, so that each tree becomes two.
    opposed = count * (np.sum(directions[tree.row] * directions[tree.col], axis=1) < 0)
    links = np.append(tree.row, tree.row + count), np.append(tree.col + opposed, tree.col + count - opposed)
    doubled = sparse.coo_array((np.ones(len(links[0])), links), shape=(2 * count, 2 * count))
    plus, minus = csgraph.connected_components(doubled, directed=False)[1].reshape(2, count)
    directions = np.where((plus < minus)[:, None], directions, -directions)
    for rows in lattice.each_piece():
        directions[rows] *= forwards(directions[rows].sum(axis=0))
    return directions


def from_samples(
    solid: Solid, points: Floats, directions: Floats, smoothing: float = 0.0, follows_surface: bool = False
) -> FibreField:
    """The field of directions that are known at some points, of which at least one is not zero.

    They are averaged as tensors d d^T, with a Gaussian whose standard deviation is `smoothing`, and continued
    into the parts without any. Their sign is kept in each piece where it is consistent.
    """
    usable = np.isfinite(directions).all(axis=1) & directions.any(axis=1)
    lattice, points, directions = Lattice(solid), points[usable], unit_vectors(directions[usable])
    smooth = oriented(lattice, smooth_directions(lattice, points, outer(directions), smoothing))
    rows = lattice.rows(points)
    pieces, count = lattice.pieces[rows], lattice.pieces.max() + 1
    votes = np.bincount(pieces, np.sign(np.sum(smooth[rows] * directions, axis=1)), count)
    smooth[(votes < -_CONSISTENT * np.bincount(pieces, minlength=count))[lattice.pieces]] *= -1
    facing = np.sum(lattice.normals * smooth, axis=1)
    ends = lattice.smoothed(np.sign(facing) * (np.abs(facing) > _END), lattice.size)
    near_ends = np.sign(ends) * (follows_surface & (np.abs(ends) > 0.1))
    return FibreField(solid, lattice.grid, lattice.on_grid(smooth, near_ends), follows_surface)
