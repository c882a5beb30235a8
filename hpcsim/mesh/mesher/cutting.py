"""Cuts a lattice along the surfaces of a body, so that every cell lies in one region. Lengths are in cm."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hpcsim.geometry.shapes import Shapes
from hpcsim.geometry.solid import Solid
from hpcsim.mesh.mesher.sizes import Sizes
from hpcsim.mesh.mesher.tetrahedra import EDGES, OUTSIDE, Tetrahedra, edge_keys, ends_of, on_walls, volumes
from hpcsim.support.arrays import Bools, Floats, Ints

Level = Callable[[Floats], Floats]

_TOUCHING = 0.1  # of the cell size: surfaces that are closer share their faces
_FLUSH = 0.05  # a solid that ends this near to the outer surface reaches it
_WARP = 0.3  # a node moves onto a surface that cuts one of its edges within this part of the length
_OPEN = -2  # the tag of cells that no region has taken yet


def cut(mesh: Tetrahedra, shapes: Shapes, sizes: Sizes) -> Tetrahedra:
    """The part of the lattice within the core, with the tags of its regions.

    The last solid takes its cells first. What is left goes to the first layer, or without layers to the
    nearest solid.
    """
    # The first layer must not wear through.
    widest = min([np.inf, *(thickness / 3 for _, thickness in shapes.body.layers[:1])])
    touching = np.minimum(_TOUCHING * sizes(mesh.points), widest)
    cutter = _Cutter(mesh, on_walls(mesh.points, shapes.body.crop).any(axis=1), touching)
    cutter.take(OUTSIDE, lambda points: -shapes.core.distance(points))
    mesh.nodes, mesh.tags = mesh.nodes[mesh.tags == _OPEN], mesh.tags[mesh.tags == _OPEN]
    solids = shapes.inner
    while len(solids) > (shapes.filler is None):
        tag, solid = solids.popitem()
        if shapes.filler is None:
            cutter.take(tag, partial(_nearer, solid, list(solids.values()), shapes.core))
        else:
            cutter.take(tag, solid.distance)
    mesh.tags[mesh.tags == _OPEN] = next(iter(solids), shapes.filler)
    return mesh.subset(mesh.tags >= 0)


def _nearer(solid: Solid, others: list[Solid], core: Solid, points: Floats) -> Floats:
    """A function that is negative in the solid, and in a gap where the solid is nearer than the others."""
    # Where solids end flush with the outer surface all distances vanish, so look a little way below it.
    depths = core.distance(points)
    shallow = np.flatnonzero(depths > -2 * _FLUSH)
    shallow = shallow[solid.distance(points[shallow]) < depths[shallow] + _FLUSH]
    points = points.copy()
    points[shallow] -= (depths[shallow, None] + 2 * _FLUSH) * core.normals(points[shallow])
    values = solid.distance(points)
    near = np.flatnonzero((values > 0) & (values < 20 * _FLUSH))
    values[near] -= np.maximum(0, np.minimum.reduce([other.distance(points[near]) for other in others]))
    return values


class _Cutter:
    """Hands out the cells of a lattice, region by region. Nodes on earlier surfaces stay where they are."""

    def __init__(self, mesh: Tetrahedra, is_fixed: Bools, touching: Floats) -> None:
        self._mesh, self._is_fixed, self._touching = mesh, is_fixed, touching
        mesh.tags[:] = _OPEN

    def take(self, tag: int, level: Level) -> None:
        """Gives this tag to the part of the open cells in which the level is negative."""
        mesh = self._mesh
        values = level(mesh.points)
        values[self._is_fixed & (np.abs(values) < self._touching)] = 0
        cells = mesh.nodes[(mesh.tags == _OPEN) & (values < 0)[mesh.nodes].any(axis=1)]
        cells = cells[(values > 0)[cells].any(axis=1)]
        one, other = cells[:, EDGES[:, 0]], cells[:, EDGES[:, 1]]
        is_cut = values[one] * values[other] < 0
        edges = np.unique(edge_keys(one[is_cut], other[is_cut]))
        ends = ends_of(edges)
        parts = _roots(level, mesh.points[ends], values[ends])
        spans = mesh.points[ends[1]] - mesh.points[ends[0]]
        roots, lengths = mesh.points[ends[0]] + parts[:, None] * spans, np.linalg.norm(spans, axis=1)
        values[self._warp(ends.ravel(), np.append(parts, 1 - parts), np.vstack([roots, roots]))] = 0
        values[ends[np.array([parts, 1 - parts]) * lengths < self._touching[ends] / 4]] = 0
        left = np.flatnonzero((values[ends] != 0).all(axis=0))
        left = left[np.argsort(-lengths[left], kind="stable")]
        mesh.split(edges[left], roots[left])
        values = np.append(values, np.zeros(len(left)))
        self._touching = np.append(self._touching, self._touching[ends[:, left]].mean(axis=0))
        near = np.flatnonzero((mesh.tags == _OPEN) & (values <= 0)[mesh.nodes].all(axis=1))
        is_inside = (values < 0)[mesh.nodes[near]].any(axis=1)
        flat = mesh.nodes[near[~is_inside]]
        is_inside[~is_inside] = level(mesh.points[flat].mean(axis=1)) < self._touching[flat[:, 0]] * (
            tag >= 0
        )
        mesh.tags[near[is_inside]] = tag
        self._is_fixed = np.append(self._is_fixed, np.ones(len(left), bool)) | (values == 0)

    def _warp(self, nodes: Ints, parts: Floats, roots: Floats) -> Bools:
        """Moves free nodes to their nearest roots, unless a cell gets flat by it, and says which moved."""
        mesh = self._mesh
        order = np.flatnonzero((parts < _WARP) & ~self._is_fixed[nodes])
        order = order[np.argsort(parts[order], kind="stable")]
        nodes, nearest = np.unique(nodes[order], return_index=True)
        moved, is_moved = mesh.points.copy(), np.zeros(len(mesh.points), bool)
        moved[nodes], is_moved[nodes] = roots[order[nearest]], True
        cells = mesh.nodes[is_moved[mesh.nodes].any(axis=1)]
        least = 0.15 * volumes(mesh.points, cells)
        while len(flat := cells[volumes(moved, cells) < least]):
            moved[flat], is_moved[flat] = mesh.points[flat], False
        mesh.points = moved
        return is_moved


def _roots(level: Level, ends: Floats, values: Floats) -> Floats:
    """The part of each edge at which the level vanishes, by bisection and then linear interpolation."""
    bounds, edges = np.outer([0.0, 1.0], np.ones(ends.shape[1])), np.arange(ends.shape[1])
    for _ in range(3):
        middles = bounds.mean(axis=0)
        found = level(ends[0] + middles[:, None] * (ends[1] - ends[0]))
        side = (found * values[0] <= 0).astype(int)
        bounds[side, edges], values[side, edges] = middles, found
    return bounds[0] + (bounds[1] - bounds[0]) * values[0] / (values[0] - values[1])
