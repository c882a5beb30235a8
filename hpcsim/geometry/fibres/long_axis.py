"""A Laplace flow from one end of a muscle to the other. Lengths are in cm.

A first flow, with sources in one half of each piece and sinks in the other, runs into every head and around
every bend. It shows where the ends are, and their direction a. The second solves div grad u = 0, with
du/dn = a.n on the ends and 0 on the sides, so that a prism has straight fibres however its ends are cut.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.lattice import Lattice, forwards, principal
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats, unit_vectors

_TIP = 0.01  # the share of the volume at each end on which fibres end, however slowly it tapers
_SPECK = 30  # voxels, below which a piece has straight fibres


class _Flow:
    """Finite volumes on a lattice, in which each face conducts by its share of muscle."""

    def __init__(self, lattice: Lattice) -> None:
        first, second, axis = lattice.faces
        count, faces = len(lattice.points), np.arange(len(first))
        self.lattice, self.axes = lattice, lattice.grid.steps / lattice.size
        middles = (lattice.points[first] + lattice.points[second]) / 2
        self.weights = lattice.share(lattice.solid.grid.interpolate(lattice.solid.values, middles)) + 1e-6
        entries = np.repeat([-1.0, 1.0], len(faces)), (np.tile(faces, 2), np.append(first, second))
        self.difference = sparse.csr_array(entries, shape=(len(faces), count))
        self.by_axis = sparse.csr_array((self.weights, (faces, axis)), shape=(len(faces), 3))
        self.matrix = (self.difference.T @ sparse.diags_array(self.weights) @ self.difference).tocsr()
        self.parts = csgraph.connected_components(self.matrix, directed=False)[1]
        self.areas = (self.difference.T @ self.by_axis).toarray() @ self.axes  # of the surface, as vectors

    def total(self, values: Floats) -> Floats:
        """For each voxel, the sum of the values over its connected part."""
        return np.bincount(self.parts, values)[self.parts]

    def widened(self, values: Floats) -> Floats:
        """For each voxel, the largest of its own value and its neighbours'."""
        first, second, _ = self.lattice.faces
        largest = values.copy()
        np.maximum.at(largest, np.append(first, second), values[np.append(second, first)])
        return largest

    def potential(self, outflow: Floats, tolerance: float) -> Floats:
        """The potential u whose gradient leaves each voxel at this rate, once in- and outflow
        are balanced.
        """
        leaving, entering = np.maximum(outflow, 0), np.maximum(-outflow, 0)
        balanced = leaving * self.total(entering) - entering * self.total(leaving)
        balanced /= np.maximum(self.total(leaving + entering) / 2, 1e-300)
        scale = sparse.diags_array(1 / np.maximum(self.matrix.diagonal(), 1e-6))
        return linalg.cg(self.matrix, balanced, rtol=tolerance, maxiter=5000, M=scale)[0]

    def gradient(self, potential: Floats) -> Floats:
        """The differences of u across a voxel, as the weighted mean over its faces."""
        beside = abs(self.difference.T)
        sums = (beside @ (self.by_axis * (self.difference @ potential)[:, None])).toarray()
        return sums / np.maximum((beside @ self.by_axis).toarray(), 1e-300) @ self.axes


def _principal_axes(lattice: Lattice) -> tuple[Floats, Floats]:
    """For each voxel, the direction in which its piece is longest, and the position along it."""
    axes, positions = np.empty_like(lattice.points), np.empty(len(lattice.points))
    for rows in lattice.each_piece():
        shares = lattice.shares[rows] + 1e-9
        centred = lattice.points[rows] - np.average(lattice.points[rows], axis=0, weights=shares)
        axis = principal(centred.T * shares @ centred)
        axes[rows] = axis = forwards(axis) * axis
        positions[rows] = centred @ axis
    return axes, positions


def _tips(lattice: Lattice, potential: Floats) -> Floats:
    """-1 in the first part of each piece's volume, 1 in the last, and 0 between them."""
    tips = np.zeros(len(potential))
    for rows in lattice.each_piece():
        low, high = np.quantile(
            potential[rows], [_TIP, 1 - _TIP], weights=lattice.shares[rows] + 1e-9, method="inverted_cdf"
        )
        tips[rows] = 1.0 * (potential[rows] >= high) - (potential[rows] <= low)
    return tips


def _ramp(values: Floats, low: float, high: float) -> Floats:
    return np.clip((values - low) / (high - low), 0, 1)


def axis_of(lattice: Lattice) -> tuple[Floats, Floats]:
    """The long axis's direction in each voxel, and -1 near its start, 1 near its far end, or else 0.

    The axis points towards larger values of the coordinate in which the piece is longest.
    """
    flow, shares = _Flow(lattice), lattice.shares + 1e-9
    straight, positions = _principal_axes(lattice)
    first = flow.potential(shares * positions, 1e-3)
    width = max(1.5 * np.average(-lattice.distances, weights=shares), 1.5 * lattice.size)  # half a radius
    sums = lattice.smoothed(np.column_stack([flow.gradient(first), positions]) * shares[:, None], width)
    rough = unit_vectors(sums[:, :3])
    # The first flow's speed over its sink's strength is about the length of muscle that lies ahead.
    ahead = lattice.size * np.linalg.norm(sums[:, :3], axis=1) / np.maximum(np.abs(sums[:, 3]), 1e-300)
    facing = np.sum(lattice.normals * rough, axis=1)
    blunt = _ramp(np.sign(positions) * facing, 0.4, 0.6) * _ramp(-ahead / width, -4.0, -3.0)
    ends = np.maximum(blunt, _ramp(_tips(lattice, first) * facing, 0.05, 0.15))
    ends = flow.widened(flow.widened(ends))  # over the rim, where a normal may belong to the side
    gradient = flow.gradient(flow.potential(ends * np.sum(flow.areas * rough, axis=1), 1e-5))
    axis = unit_vectors(lattice.smoothed(unit_vectors(gradient) * shares[:, None], 0.7 * lattice.size))
    specks = (flow.total(shares) < _SPECK) | ~axis.any(axis=1)
    axis[specks] = straight[specks]
    return axis, np.sign(positions) * (specks | (lattice.smoothed(ends, lattice.size) > 0.02))


def long_axis(solid: Solid) -> FibreField:
    """Fibres that run from one end of each piece to the other."""
    lattice = Lattice(solid)
    return FibreField(solid, lattice.grid, lattice.on_grid(*axis_of(lattice)), follows_surface=True)
