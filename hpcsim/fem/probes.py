"""The value of a field at given points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from hpcsim.fem.bases.elements import element
from hpcsim.fem.bases.reference import shape_functions, simplex_factors
from hpcsim.fem.geometry import longest_edges
from hpcsim.fem.spaces import Part, Space
from hpcsim.mesh.cells import CellBlock, CellKind
from hpcsim.parallel.collective import Comm, allgather_rows, allreduce, offsets
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, format_point

_NEWTON_STEPS = 8
_CANDIDATES = 512  # cells tried for each point; stretched ones need many
_TIE = 1e-9  # cm


@dataclass
class Probes:
    """The weights that read a field at given points. Lengths are in cm.

    A point outside the cells is read at the nearest place inside, and one between cells as their mean.
    """

    comm: Comm
    weights: csr_array  # (points, owned unknowns)
    places: Floats  # where each is read
    gaps: Floats  # how far that is from the point that was asked for
    cell_sizes: Floats  # the longest edge of the cell there

    def read(self, coefficients: Floats) -> Floats:
        """The field's value at each point, on every rank. Collective."""
        return allreduce(self.comm, self.weights @ coefficients)

    def refuse_strays(self, keys: Sequence[str], points: Floats, domain: str, allowed: float = 1.0) -> None:
        """Raises an InputError for those of the first points, one for each key, that lie outside the domain.

        Cells only approximate a curved surface, so a point may lie outside by `allowed` times a cell's size.
        """
        problems = [
            f"{key}: {format_point(point)} lies {gap:.3g} cm outside the {domain}"
            for key, point, gap, size in zip(keys, points, self.gaps, self.cell_sizes, strict=False)
            if gap > allowed * size
        ]
        if problems:
            raise InputError("\n".join(problems))


def locate(
    space: Space, points: Floats, blocks: Sequence[CellBlock] | None = None, of_values: bool = False
) -> Probes:
    """Finds the cells of some points, which all ranks give alike, and returns their probes. Collective.

    The probes read coefficients, or with `of_values` the values at the elements' points.
    """
    mesh, comm = space.mesh, space.mesh.comm
    if not len(points):
        return Probes(comm, csr_array((0, space.owned)), points, np.empty(0), np.empty(0))
    owned = [
        block.subset(block.nodes[:, 0] < mesh.owned) for block in (mesh.cells if blocks is None else blocks)
    ]
    found = [(part, *_nearest_cells(space, part, points)) for part in space.parts(owned) if len(part.cells)]
    gaps = np.full(len(points), np.inf)
    for _, numbers, _, _, distances in found:
        np.minimum.at(gaps, numbers, distances)
    gaps = allreduce(comm, gaps, "min")
    # Columns: the cells found, the sum of their sizes, and that of the places.
    sums, entries = np.zeros((len(points), 5)), [np.empty((0, 3))]
    for part, numbers, cells, reference, distances in found:
        is_best = distances <= gaps[numbers] + _TIE
        numbers, cells, reference = numbers[is_best], cells[is_best], reference[is_best]
        corners = mesh.points[part.cells.nodes[cells]]
        places = np.einsum("cv,cvx->cx", shape_functions(part.cells.kind, reference)[0], corners)
        sizes = longest_edges(mesh.points, part.cells.subset(cells))
        np.add.at(sums, numbers, np.column_stack([np.ones(len(cells)), sizes, places]))
        basis = element(part.cells.kind, part.element.degree) if of_values else part.element
        columns = np.broadcast_arrays(numbers[:, None], space.rows[part.dofs[cells]], basis.values(reference))
        entries.append(np.stack(columns, axis=-1).reshape(-1, 3))
    sums, (point, row, weight) = allreduce(comm, sums), allgather_rows(comm, np.concatenate(entries)).T
    point, row = point.astype(np.int64), row.astype(np.int64) - offsets(comm, space.owned)[comm.rank]
    mine = (row >= 0) & (row < space.owned)
    shares = (weight / sums[point, 0])[mine], (point[mine], row[mine])
    weights = coo_array(shares, shape=(len(points), space.owned)).tocsr()
    return Probes(comm, weights, sums[:, 2:] / sums[:, :1], gaps, sums[:, 1] / sums[:, 0])


def _nearest_cells(space: Space, part: Part, points: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """For each pair of a point and a nearest cell: their numbers, the reference coordinates, and the gap."""
    block, nodes = part.cells, space.mesh.points
    tree = KDTree(block.mean(nodes), balanced_tree=False, compact_nodes=False)
    found, count = [], min(_CANDIDATES, len(block))
    for start in range(0, len(points), 32):
        numbers = np.repeat(np.arange(start, min(start + 32, len(points))), count)
        near = np.ravel(tree.query(points[start : start + 32], k=count)[1])
        vertices, wanted = nodes[block.nodes[near]], points[numbers]
        # A cell whose box is further off than another's corner cannot be the nearest.
        outside = np.linalg.norm(wanted - np.clip(wanted, vertices.min(axis=1), vertices.max(axis=1)), axis=1)
        corners = np.linalg.norm(vertices - wanted[:, None], axis=2).reshape(-1, count * vertices.shape[1])
        is_near = outside <= np.repeat(corners.min(axis=1), count) + _TIE
        numbers, near, vertices = numbers[is_near], near[is_near], vertices[is_near]
        reference = _nearest_within(block.kind, vertices, points[numbers])
        places = np.einsum("cv,cvx->cx", shape_functions(block.kind, reference)[0], vertices)
        gaps = np.linalg.norm(places - points[numbers], axis=1)
        least = np.full(len(points), np.inf)
        np.minimum.at(least, numbers, gaps)
        is_best = gaps <= least[numbers] + _TIE
        found.append((numbers[is_best], near[is_best], reference[is_best], gaps[is_best]))
    numbers, cells, reference, gaps = map(np.concatenate, zip(*found, strict=True))
    return numbers, cells, reference, gaps


def _nearest_within(kind: CellKind, vertices: Floats, wanted: Floats) -> Floats:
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
    return reference
