"""The matrix that reads a field of a 3D mesh at many points, which may lie on other ranks than
their cells.
"""

import itertools

import numpy as np
from scipy.sparse import csr_array, vstack

from hpcsim.fem.bases.reference import shape_functions, simplex_factors
from hpcsim.fem.native import location_kernels as kernels
from hpcsim.fem.spaces import Space
from hpcsim.parallel.collective import allreduce_max, on_any_rank
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Floats, Ints

POINTS_AT_ONCE = 200_000
# In cm. A point is first sought within the cells, and then so far outside them, where they cut off a curve.
_MARGINS = (1e-8, 0.1, 0.4, 1.6, 6.4)
_CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
# From a map's values at the unit cube's corners to its coefficients.
_TO_COEFFICIENTS = np.linalg.inv((_CORNERS[:, None] >= _CORNERS[None]).all(axis=2))


class _Cells:
    """A rank's own cells, with the bins that find those within a margin of a point."""

    def __init__(self, space: Space) -> None:
        mesh = space.mesh
        self.parts = list(space.parts([block.subset(block.nodes[:, 0] < mesh.owned) for block in mesh.cells]))
        corners = [mesh.points[part.cells.nodes] for part in self.parts]
        self.firsts = np.cumsum([0, *map(len, corners)])
        self.boxes = np.concatenate([np.stack([x.min(axis=1), x.max(axis=1)], axis=1) for x in corners])
        self._maps = np.concatenate(
            [
                _TO_COEFFICIENTS @ shape_functions(part.cells.kind, _CORNERS)[0] @ own
                for part, own in zip(self.parts, corners, strict=True)
            ]
        )
        simplices = [len(simplex_factors(part.cells.kind)[0]) for part in self.parts]
        self._simplices = np.repeat(simplices, np.diff(self.firsts))

    def search(self, points: Floats, margin: float) -> tuple[Ints, Floats, Floats]:
        """Each point's cell, its reference coordinates there, and the gap, which is infinite without
        a cell.
        """
        low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        near = np.flatnonzero(
            ((self.boxes[:, 0] - margin <= high) & (self.boxes[:, 1] + margin >= low)).all(axis=1)
        )
        if not len(near):
            return np.full(len(points), -1), np.zeros_like(points), np.full(len(points), np.inf)
        boxes = self.boxes[near] + np.array([[-margin], [margin]])
        size = max(np.median(boxes[:, 1] - boxes[:, 0]) / 2, np.cbrt(np.prod(high - low) / (8 * len(near))))
        shape = ((high - low) // size).astype(np.int64) + 1

        def index(places: Floats) -> Ints:
            return np.clip((places - low) // size, 0, shape - 1).astype(np.int64)

        spans, counts = (index(boxes[:, 0]), index(boxes[:, 1]), shape), np.zeros(shape.prod(), np.int64)
        kernels.fill_bins(*spans, counts, np.empty(0, np.int32))
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = np.empty(starts[-1], np.int32)
        kernels.fill_bins(*spans, starts[:-1].copy(), entries)
        bins = np.ravel_multi_index(tuple(index(points).T), tuple(shape))
        cells, places, gaps = kernels.search(
            points, bins, starts, entries, boxes, self._maps[near], self._simplices[near]
        )
        return near[cells], places, gaps


class Interpolator:
    """Gives the rows that read a field of a space at some points. Creating and calling it are collective."""

    def __init__(self, space: Space) -> None:
        self._space, self._cells = space, _Cells(space)
        boxes = self._cells.boxes
        extent = boxes[:, 0].min(axis=0, initial=np.inf), boxes[:, 1].max(axis=0, initial=-np.inf)
        self._extents = np.array(space.mesh.comm.allgather(extent))

    def __call__(self, points: Floats) -> tuple[csr_array, Floats]:
        """The rows, with global columns, for this rank's points, and their gaps in cm.

        A point outside the mesh is read in the nearest cell. One that is far outside has an infinite gap.
        """
        count = int(allreduce_max(self._space.mesh.comm, len(points))) // POINTS_AT_ONCE + 1
        rows, gaps = zip(*map(self._of_chunk, np.array_split(points, count)), strict=True)
        return vstack(rows, format="csr"), np.concatenate(gaps)

    def _of_chunk(self, points: Floats) -> tuple[csr_array, Floats]:
        space = self._space
        matrix, gaps = csr_array((len(points), space.count)), np.full(len(points), np.inf)
        for margin in _MARGINS:
            left = np.flatnonzero(np.isinf(gaps))
            if not on_any_rank(space.mesh.comm, len(left)):
                break
            # The first search may miss the nearest cell of a point outside, so it counts only those inside.
            allowed = margin if margin == _MARGINS[0] else np.inf
            found, own, columns, weights = _found(
                space, self._cells, self._extents, points[left], margin, allowed
            )
            order, counts = np.argsort(found), np.zeros(len(points) + 1, dtype=np.int64)
            gaps[left[found]], counts[1 + left[found]] = own, columns.shape[1]
            matrix += csr_array(
                (weights[order].ravel(), columns[order].ravel(), counts.cumsum()), matrix.shape
            )
        return matrix, gaps


def interpolation(space: Space, points: Floats) -> tuple[csr_array, Floats]:
    """What an `Interpolator` gives for one set of points. Collective."""
    return Interpolator(space)(points)


def _found(
    space: Space, cells: _Cells, extents: Floats, points: Floats, margin: float, allowed: float
) -> tuple[Ints, Floats, Ints, Floats]:
    """The points that lie within `allowed` of a cell, with their gaps, and their rows' columns
    and weights.
    """
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    wide = extents + np.array([[-margin], [margin]])
    ranks = np.flatnonzero(((wide[:, 0] <= high) & (wide[:, 1] >= low)).all(axis=1))
    within = [np.flatnonzero(((points >= wide[r, 0]) & (points <= wide[r, 1])).all(axis=1)) for r in ranks]
    asked = np.concatenate([np.empty(0, np.int64), *within])
    destinations = np.repeat(ranks, [len(part) for part in within]).astype(np.int64)
    route = Route(space.mesh.comm, destinations)
    numbers, places, own_gaps = cells.search(route.send(points[asked]), margin)
    gaps = route.answer(own_gaps)
    order = np.lexsort((gaps, asked))
    is_best = np.zeros(len(asked), dtype=bool)
    is_best[order[np.diff(asked[order], prepend=-1) > 0]] = True
    is_best &= gaps < allowed
    chosen = route.send(is_best)
    numbers, places = numbers[chosen], places[chosen]
    width = max(part.element.size for part in cells.parts)
    columns, weights = np.zeros((len(numbers), width), np.int64), np.zeros((len(numbers), width))
    for part, first, last in zip(cells.parts, cells.firsts, cells.firsts[1:], strict=False):
        own = np.flatnonzero((numbers >= first) & (numbers < last))
        columns[own, : part.element.size] = space.rows[part.dofs[numbers[own] - first]]
        weights[own, : part.element.size] = part.element.values(places[own])
    back = Route(space.mesh.comm, destinations[is_best])
    return asked[is_best], gaps[is_best], back.answer(columns), back.answer(weights)
