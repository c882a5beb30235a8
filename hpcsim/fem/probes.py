"""The value of a nodal field at given points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from hpcsim.fem.geometry import longest_edges
from hpcsim.fem.reference import shape_functions, simplex_factors
from hpcsim.mesh.cells import CellBlock, CellKind
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats
from hpcsim.support.collective import Comm, joined, total

_NEWTON_STEPS = 8
_CANDIDATES = 512  # cells tried for each point; stretched ones need many


@dataclass
class Probes:
    """A point outside the cells is read at the nearest place inside."""

    comm: Comm
    weights: csr_array  # (points, owned nodes)
    places: Floats  # where each is read
    gaps: Floats  # how far that is from the point that was asked for
    cell_sizes: Floats  # the longest edge of the cell there

    def read(self, owned: Floats) -> Floats:
        return total(self.comm, self.weights @ owned)


def locate(mesh: Mesh, points: Floats, blocks: Sequence[CellBlock] | None = None) -> Probes:
    """Collective. All ranks give the same points."""
    # Columns: gap, cell size, place, 8 node ids, 8 weights.
    best = np.zeros((len(points), 21))
    best[:, 0] = np.inf
    for block in mesh.cells if blocks is None else blocks:
        if len(block) and len(points):
            found = _nearest_in_block(mesh, block, points)
            best = np.where(found[:, :1] < best[:, :1], found, best)
    nearest = total(mesh.comm, best[:, 0], "min")
    winner = total(mesh.comm, np.where(best[:, 0] == nearest, mesh.comm.rank, mesh.comm.size), "min")
    mine = np.flatnonzero(winner == mesh.comm.rank)
    best[joined(mesh.comm, mine)] = joined(mesh.comm, best[mine])

    ids, owned_ids = best[:, 5:13].astype(np.int64), mesh.node_ids[: mesh.owned]
    point, corner = np.nonzero(np.isin(ids, owned_ids))
    entries = (best[:, 13:][point, corner], (point, np.searchsorted(owned_ids, ids[point, corner])))
    weights = coo_array(entries, shape=(len(points), mesh.owned)).tocsr()
    return Probes(mesh.comm, weights, best[:, 2:5], best[:, 0], best[:, 1])


def _nearest_in_block(mesh: Mesh, block: CellBlock, points: Floats) -> Floats:
    tree = KDTree(block.mean(mesh.points), balanced_tree=False, compact_nodes=False)
    found = np.zeros((len(points), 21))
    corners = block.nodes.shape[1]
    for start in range(0, len(points), 32):
        part = slice(start, start + 32)
        near = tree.query(points[part], k=min(_CANDIDATES, len(block)))[1].reshape(len(points[part]), -1)
        cells, wanted = block.subset(near.ravel()), np.repeat(points[part], near.shape[1], axis=0)
        vertices = mesh.points[cells.nodes]
        weights = _weights_of_nearest(block.kind, vertices, wanted)
        places = np.einsum("cv,cvx->cx", weights, vertices)
        gaps = np.linalg.norm(places - wanted, axis=1)
        best = gaps.reshape(near.shape).argmin(axis=1) + near.shape[1] * np.arange(len(near))
        found[part, 0], found[part, 1] = gaps[best], longest_edges(mesh.points, cells.subset(best))
        found[part, 2:5] = places[best]
        found[part, 5 : 5 + corners] = mesh.node_ids[cells.nodes[best]]
        found[part, 13 : 13 + corners] = weights[best]
    return found


def _weights_of_nearest(kind: CellKind, vertices: Floats, wanted: Floats) -> Floats:
    """Inverts each cell's map by Newton's method, without leaving the cell."""
    reference = np.tile(np.mean(kind.vertices, axis=0), (len(wanted), 1))
    for _ in range(1 if kind.is_simplex else _NEWTON_STEPS):
        values, gradients = shape_functions(kind, reference)
        miss = wanted - np.einsum("cv,cvx->cx", values, vertices)
        tangents = gradients[:, :, : kind.dimension].transpose(0, 2, 1) @ vertices
        reference += np.linalg.solve(tangents @ tangents.transpose(0, 2, 1), tangents @ miss[:, :, None])[
            ..., 0
        ]
        reference = np.maximum(reference, 0)
        for axes in simplex_factors(kind):
            reference[:, axes] /= np.maximum(1, reference[:, axes].sum(axis=1, keepdims=True))
    return shape_functions(kind, reference)[0]
