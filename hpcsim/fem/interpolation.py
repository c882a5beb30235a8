"""The matrix that reads a field of a 3D mesh at many points, whichever ranks hold their cells.

A point may belong to a group of regions, such as a muscle. If the cells' flat faces leave it just outside
those, the field is extrapolated from them. Its gradient jumps at the interface, so the other side will not
do.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from hpcsim.fem.bases.reference import shape_functions, simplex_factors
from hpcsim.fem.native import location_kernels as kernels
from hpcsim.fem.spaces import Space
from hpcsim.parallel.collective import allreduce_max, on_any_rank
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Bools, Floats, Ints

POINTS_AT_ONCE = 200_000
_CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
# From a map's values at the unit cube's corners to its coefficients.
_TO_COEFFICIENTS = np.linalg.inv((_CORNERS[:, None] >= _CORNERS[None]).all(axis=2))


class _Search(NamedTuple):
    """One attempt to place the points that are left."""

    in_own_group: bool
    margin: float  # in cm about each cell's box
    overshoot: float  # at most, in reference coordinates


_SEARCHES = [
    _Search(True, 1e-8, 1e-9),
    _Search(True, 0.1, 0.5),
    _Search(False, 0.1, 0.5),
    _Search(False, 0.4, 1.5),
]


class Interpolator:
    """Gives the rows that read a field of a space at some points. Creating and calling it are collective.

    `groups` holds the tags of each group of regions.
    """

    def __init__(self, space: Space, groups: Sequence[Sequence[int]] = ()) -> None:
        self._space, mesh = space, space.mesh
        self._parts = list(
            space.parts([block.subset(block.nodes[:, 0] < mesh.owned) for block in mesh.cells])
        )
        corners = [mesh.points[part.cells.nodes] for part in self._parts]
        self._firsts = np.cumsum([0, *map(len, corners)])
        self._boxes = np.concatenate([np.stack([x.min(axis=1), x.max(axis=1)], axis=1) for x in corners])
        at_corners = [shape_functions(part.cells.kind, _CORNERS)[0] for part in self._parts]
        self._maps = np.concatenate(
            [_TO_COEFFICIENTS @ N @ x for N, x in zip(at_corners, corners, strict=True)]
        )
        simplices = [len(simplex_factors(part.cells.kind)[0]) for part in self._parts]
        self._simplices, self._groups = (
            np.repeat(simplices, np.diff(self._firsts)),
            np.full(len(self._maps), -1),
        )
        for number, tags in enumerate(groups):
            self._groups[np.concatenate([np.isin(part.cells.tags, tags) for part in self._parts])] = number
        extent = self._boxes[:, 0].min(axis=0, initial=np.inf), self._boxes[:, 1].max(axis=0, initial=-np.inf)
        self._extents = np.array(mesh.comm.allgather(extent))

    def __call__(self, points: Floats, groups: Ints | None = None) -> tuple[csr_array, Bools]:
        """The rows, with global columns, for this rank's points in cm, and which lie too far out to have one.

        `groups` gives the number of each point's group.
        """
        count = int(allreduce_max(self._space.mesh.comm, len(points))) // POINTS_AT_ONCE + 1
        groups = np.full(len(points), -1) if groups is None else groups.astype(np.int64)
        rows, lost = zip(
            *map(self._of_chunk, np.array_split(points, count), np.array_split(groups, count)), strict=True
        )
        return vstack(rows, format="csr"), np.concatenate(lost)

    def is_outside(self, points: Floats) -> Bools:
        """Whether each of this rank's points lies in no cell."""
        return self._of_chunk(points, np.full(len(points), -1), _SEARCHES[:1])[1]

    def _of_chunk(
        self, points: Floats, groups: Ints, searches: Sequence[_Search] = _SEARCHES
    ) -> tuple[csr_array, Bools]:
        matrix, is_left = csr_array((len(points), self._space.count)), np.ones(len(points), dtype=bool)
        for search in searches:
            left = np.flatnonzero(is_left)
            if not on_any_rank(self._space.mesh.comm, len(left)):
                break
            wanted = groups[left] if search.in_own_group else np.full(len(left), -1)
            found, columns, weights = self._ask_the_ranks(points[left], wanted, search)
            order, counts = np.argsort(found), np.zeros(len(points) + 1, dtype=np.int64)
            is_left[left[found]], counts[1 + left[found]] = False, columns.shape[1]
            matrix += csr_array(
                (weights[order].ravel(), columns[order].ravel(), counts.cumsum()), matrix.shape
            )
        return matrix, is_left

    def _ask_the_ranks(self, points: Floats, wanted: Ints, search: _Search) -> tuple[Ints, Ints, Floats]:
        """The points that this search places, with their rows' columns and weights."""
        comm, wide = self._space.mesh.comm, _widened(self._extents, search.margin)
        ranks = np.flatnonzero(_meet(wide, points))
        within = [
            np.flatnonzero(((points >= wide[r, 0]) & (points <= wide[r, 1])).all(axis=1)) for r in ranks
        ]
        asked = np.concatenate([np.empty(0, np.int64), *within])
        destinations = np.repeat(ranks, [len(part) for part in within]).astype(np.int64)
        route = Route(comm, destinations)
        cells, places, own = self._own_cells(
            route.send(points[asked]), route.send(wanted[asked]), search.margin
        )
        overshoots, is_best = route.answer(own), np.zeros(len(asked), dtype=bool)
        order = np.lexsort((overshoots, asked))
        is_best[order[np.diff(asked[order], prepend=-1) > 0]] = True
        is_best &= overshoots <= search.overshoot
        chosen, back = route.send(is_best), Route(comm, destinations[is_best])
        columns, weights = self._rows(cells[chosen], places[chosen])
        return asked[is_best], back.answer(columns), back.answer(weights)

    def _own_cells(self, points: Floats, wanted: Ints, margin: float) -> tuple[Ints, Floats, Floats]:
        """Each point's cell on this rank, its reference coordinates, and its overshoot, which may be
        infinite.
        """
        boxes = _widened(self._boxes, margin)
        near = np.flatnonzero(
            _meet(boxes, points) & ((wanted < 0).any() | np.isin(self._groups, np.unique(wanted)))
        )
        if not len(near):
            return np.full(len(points), -1), np.zeros_like(points), np.full(len(points), np.inf)
        boxes, low, extent = boxes[near], points.min(axis=0), np.ptp(points, axis=0)
        size = max(np.median(boxes[:, 1] - boxes[:, 0]) / 3, np.cbrt(np.prod(extent) / (64 * len(near))))
        shape = (extent // size).astype(np.int64) + 1

        def index(places: Floats) -> Ints:
            return np.clip(np.floor((places - low) / size), 0, shape - 1).astype(np.int64)

        spans, counts = (index(boxes[:, 0]), index(boxes[:, 1]), shape), np.zeros(shape.prod(), np.int64)
        kernels.fill_bins(*spans, counts, np.empty(0, np.int32))
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = np.empty(starts[-1], np.int32)
        kernels.fill_bins(*spans, starts[:-1].copy(), entries)
        bins = np.ravel_multi_index(tuple(index(points).T), tuple(shape))
        of_cells = boxes, self._maps[near], self._simplices[near], self._groups[near]
        cells, places, overshoots = kernels.search(points, wanted, bins, starts, entries, *of_cells)
        return near[cells], places, overshoots

    def _rows(self, cells: Ints, places: Floats) -> tuple[Ints, Floats]:
        width = max(part.element.size for part in self._parts)
        columns, weights = np.zeros((len(cells), width), np.int64), np.zeros((len(cells), width))
        for part, first, last in zip(self._parts, self._firsts, self._firsts[1:], strict=False):
            own = np.flatnonzero((cells >= first) & (cells < last))
            columns[own, : part.element.size] = self._space.rows[part.dofs[cells[own] - first]]
            weights[own, : part.element.size] = part.element.values(places[own])
        return columns, weights


def _widened(boxes: Floats, margin: float) -> Floats:
    return boxes + np.array([[-margin], [margin]])


def _meet(boxes: Floats, points: Floats) -> Bools:
    """Whether each box meets the one around the points."""
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    return ((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1)
