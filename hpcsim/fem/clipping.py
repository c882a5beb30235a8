"""Quadrature over the part of the cells that lies within a box or a ball.

Cells on the surface are split into simplices, which are cut along it. The integral of a constant is
therefore the same on any mesh: exactly for a box in affine cells, and within 0.1% for a ball.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpcsim.fem.bases.polynomials import gauss_rule
from hpcsim.fem.bases.reference import shape_functions
from hpcsim.fem.samples import Samples, in_cells
from hpcsim.fem.spaces import Part, Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.support.arrays import Bools, Floats, Ints

_SIMPLICES = {
    "line": [(0, 1)],
    "triangle": [(0, 1, 2)],
    "tetra": [(0, 1, 2, 3)],
    "quad": [(0, 1, 2), (0, 2, 3)],
    "wedge": [(0, 1, 2, 5), (0, 1, 4, 5), (0, 3, 4, 5)],
    "hexahedron": [(0, 1, 2, 6), (0, 1, 5, 6), (0, 3, 2, 6), (0, 3, 7, 6), (0, 4, 5, 6), (0, 4, 7, 6)],
}
# Pieces on a sphere are no longer than this share of its radius.
_BALL_RESOLUTION = 0.2
_POINTS_AT_ONCE = 100_000


@dataclass
class Shape:
    """The region where all `levels` are negative. A level is a function of (pieces, vertices, 3) places."""

    levels: list[Callable[[Floats], Floats]]
    is_missed: Callable[[Floats], Bools]  # by a cell with these corners, for certain
    resolution: float = np.inf


def box(lowest: Floats, highest: Floats) -> Shape:
    """The box between two corners. It is unbounded along the axes for which they have no coordinates."""

    def beyond(axis: int, sign: float, bound: float) -> Callable[[Floats], Floats]:
        # Rounded, so that a face which lies on the box's cuts off no slivers.
        return lambda places: np.round(sign * (places[..., axis] - bound), 13)

    levels = [
        beyond(axis, sign, x)
        for sign, corner in ((-1, lowest), (1, highest))
        for axis, x in enumerate(corner)
    ]
    return Shape(levels, lambda corners: np.any([level(corners).min(axis=1) > 0 for level in levels], axis=0))


def ball(centre: Floats, radius: float) -> Shape:
    """The ball about a centre, in the mesh's unit of length."""

    def is_missed(corners: Floats) -> Bools:
        middles = corners.mean(axis=1)
        reach = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
        return np.linalg.norm(middles - centre, axis=1) >= radius + reach

    def level(places: Floats) -> Floats:
        """|x - centre|^2 - radius^2, less the mean error of interpolating that linearly in a simplex."""
        count = places.shape[1]
        spread = ((places - places.mean(axis=1, keepdims=True)) ** 2).sum(axis=(1, 2)) / (count + 1)
        is_small = spread < (_BALL_RESOLUTION * radius) ** 2
        return ((places - centre) ** 2).sum(axis=2) - radius**2 - (spread * is_small)[:, None]

    return Shape([level], is_missed, _BALL_RESOLUTION * radius)


def within(space: Space, blocks: Sequence[CellBlock], shape: Shape) -> Iterator[Samples]:
    """Yields quadrature points that cover the part of the cells inside the shape."""
    for block in blocks:
        cells = block.subset(~shape.is_missed(space.mesh.points[block.nodes]))
        is_whole = _is_inside(shape, space.mesh.points[cells.nodes])
        yield from in_cells(space, [cells.subset(is_whole)])
        for part in space.parts([cells.subset(~is_whole)]):
            yield from _samples(space, part, *_pieces(space, part.cells, shape))


def _is_inside(shape: Shape, corners: Floats) -> Bools:
    return np.all([level(corners).max(axis=1) <= 0 for level in shape.levels], axis=0)


def _pieces(space: Space, cells: CellBlock, shape: Shape) -> tuple[Ints, Floats]:
    """Cuts cells into simplices within the shape. Returns each one's cell, and its reference vertices there.

    During the cutting, a vertex also carries its place in the mesh.
    """
    simplices, reference = np.array(_SIMPLICES[cells.kind.name]), np.array(cells.kind.vertices, dtype=float)
    corners = np.dstack([space.mesh.points[cells.nodes], np.tile(reference, (len(cells), 1, 1))])
    pieces = corners[:, simplices].reshape(-1, simplices.shape[1], corners.shape[2])
    homes = np.repeat(np.arange(len(cells)), len(simplices))
    edges = np.array(list(combinations(range(simplices.shape[1]), 2)))

    def split(which: Ints, ends: Ints, share: Floats | float) -> None:
        nonlocal pieces, homes
        start, end = pieces[which, ends[..., 0]], pieces[which, ends[..., 1]]
        middle, twins = start + np.reshape(share, (-1, 1)) * (end - start), pieces[which]
        pieces[which, ends[..., 0]], twins[np.arange(len(which)), ends[..., 1]] = middle, middle
        pieces, homes = np.concatenate([pieces, twins]), np.concatenate([homes, homes[which]])

    while True:
        is_kept = ~shape.is_missed(pieces[..., :3])
        pieces, homes = pieces[is_kept], homes[is_kept]
        lengths = np.linalg.norm(pieces[:, edges[:, 0], :3] - pieces[:, edges[:, 1], :3], axis=2)
        long = np.flatnonzero((lengths.max(axis=1) > shape.resolution) & ~_is_inside(shape, pieces[..., :3]))
        if not len(long):
            break
        split(long, edges[lengths[long].argmax(axis=1)], 0.5)
    for level in shape.levels:
        pieces = np.dstack([pieces, level(pieces[..., :3])])
        for ends in edges:
            first, second = pieces[:, ends, -1].T
            crossed = np.flatnonzero(first * second < 0)
            count = len(pieces)
            split(crossed, ends, first[crossed] / (first[crossed] - second[crossed]))
            pieces[crossed, ends[0], -1] = pieces[count:, ends[1], -1] = 0.0
        is_kept = pieces[..., -1].max(axis=1) <= 0
        pieces, homes = pieces[is_kept, :, :-1], homes[is_kept]
    return homes, pieces[..., 3:]


def _samples(space: Space, part: Part, homes: Ints, simplices: Floats) -> Iterator[Samples]:
    kind = part.cells.kind
    unit, masses = gauss_rule(kind.dimension, part.element.degree + 1)
    stride = _POINTS_AT_ONCE // len(masses)
    for start in range(0, len(homes), stride):
        cells, pieces = homes[start : start + stride], simplices[start : start + stride]
        edges, corners = pieces[:, 1:] - pieces[:, :1], part.cells.nodes[cells]
        points, shape = (
            (pieces[:, :1] + unit @ edges).reshape(-1, kind.dimension),
            (len(cells), len(masses), -1),
        )
        shapes, slopes = shape_functions(kind, points)
        slopes = slopes.reshape(*shape, 3)[..., : kind.dimension]
        tangents = slopes.swapaxes(2, 3) @ space.mesh.points[corners][:, None]
        jacobians = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))
        weights = np.abs(np.linalg.det(edges))[:, None] * masses * jacobians
        weights *= part.cells.subset(cells).cross_sections
        basis = part.element.values(points).reshape(shape)
        yield Samples(
            space, part.cells.subset(cells), corners, part.dofs[cells], shapes.reshape(shape), basis, weights
        )
