"""A whole mesh of tetrahedra on one rank, and the operations on it that the mesher's steps share."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from hpcsim.mesh.cells import TETRAHEDRON
from hpcsim.mesh.faces import keys_of
from hpcsim.support.arrays import Bools, Floats, Ints

OUTSIDE = -1
EDGES, _FACES = np.array(TETRAHEDRON.edges), np.array(TETRAHEDRON.faces)


@dataclass
class Faces:
    """Triangles, each with the cell or region behind it and the one in front, which may be OUTSIDE."""

    nodes: Ints
    behind: Ints
    ahead: Ints

    def subset(self, which: Bools) -> "Faces":
        """The chosen triangles."""
        return Faces(self.nodes[which], self.behind[which], self.ahead[which])


@dataclass
class Tetrahedra:
    """Points in cm, and cells of positive volume with the tags of their regions."""

    points: Floats
    nodes: Ints
    tags: Ints

    def subset(self, which: Bools) -> "Tetrahedra":
        """The mesh of the chosen cells, without the points that they do not use."""
        used = np.zeros(len(self.points), bool)
        used[self.nodes[which]] = True
        return Tetrahedra(self.points[used], (np.cumsum(used) - 1)[self.nodes[which]], self.tags[which])

    def faces(self) -> Faces:
        """Every face once, with the cells on its two sides."""
        triangles = self.nodes[:, _FACES].reshape(-1, 3)
        keys = keys_of(triangles)
        order = np.argsort(keys, kind="stable")
        has_twin = np.append(np.diff(keys[order]) == 0, False)
        is_first = ~np.roll(has_twin, 1)
        ahead = np.where(has_twin, np.roll(order, -1) // 4, OUTSIDE)
        return Faces(triangles[order[is_first]], order[is_first] // 4, ahead[is_first])

    def interfaces(self) -> Faces:
        """The outer faces and those between regions, with the tags on their two sides."""
        faces = self.faces()
        faces = Faces(faces.nodes, self.tags[faces.behind], np.append(self.tags, OUTSIDE)[faces.ahead])
        return faces.subset(faces.behind != faces.ahead)

    def pieces(self, joining: Faces) -> Ints:
        """For each cell, the number of its piece, if only these faces between cells join them."""
        inner = joining.subset(joining.ahead != OUTSIDE)
        graph = coo_matrix(
            (np.ones(len(inner.ahead), bool), (inner.behind, inner.ahead)), (len(self.nodes),) * 2
        )
        return connected_components(graph, directed=False)[1]

    def split(self, edges: Ints, points: Floats) -> None:
        """Splits edges, which are given by their keys, at these points.

        Each cell splits its edges in the order given, and so two cells agree on the face between them.
        """
        if not len(edges):
            return
        first, order = len(self.points), np.argsort(edges)
        is_end = np.zeros(first + len(edges), bool)
        is_end[ends_of(edges)] = True
        self.points = np.vstack([self.points, points])
        nodes, tags, done, known = self.nodes, self.tags, [], edges[order]
        while len(nodes):
            ranks = np.full((len(nodes), 6), len(edges))
            ends = is_end[nodes]
            cells, sides = np.nonzero(ends[:, EDGES[:, 0]] & ends[:, EDGES[:, 1]])
            keys = edge_keys(nodes[cells, EDGES[sides, 0]], nodes[cells, EDGES[sides, 1]])
            places = np.minimum(np.searchsorted(known, keys), len(edges) - 1)
            ranks[cells, sides] = np.where(known[places] == keys, order[places], len(edges))
            rank = ranks.min(axis=1)
            is_split = rank < len(edges)
            done.append((nodes[~is_split], tags[~is_split]))
            corners = EDGES[ranks[is_split].argmin(axis=1)].T.ravel()
            nodes, tags = np.tile(nodes[is_split], (2, 1)), np.tile(tags[is_split], 2)
            nodes[np.arange(len(nodes)), corners] = first + np.tile(rank[is_split], 2)
        self.nodes, self.tags = (np.concatenate(parts) for parts in zip(*done, strict=True))


def edge_keys(one: Ints, other: Ints) -> Ints:
    """A number for each edge between two nodes, whichever comes first."""
    return np.minimum(one, other) << 32 | np.maximum(one, other)


def ends_of(keys: Ints) -> Ints:
    """The two nodes of each edge, as an array (2, edges)."""
    return np.array([keys >> 32, keys & 0xFFFFFFFF])


def volumes(points: Floats, nodes: Ints) -> Floats:
    """The signed volumes of tetrahedra."""
    a, b, c = (points[nodes[:, corner]] - points[nodes[:, 0]] for corner in (1, 2, 3))
    return np.einsum("cx,cx->c", np.cross(a, b), c) / 6


def qualities(points: Floats, nodes: Ints) -> Floats:
    """Each volume over that of a regular tetrahedron with the same mean square edge."""
    squares = sum(((points[nodes[:, a]] - points[nodes[:, b]]) ** 2).sum(axis=1) for a, b in EDGES) / 6
    return 6 * np.sqrt(2) * volumes(points, nodes) / squares**1.5


def area_vectors(points: Floats, triangles: Ints) -> Floats:
    """Each triangle's normal times its area."""
    a, b, c = points[triangles.T]
    return np.cross(b - a, c - a) / 2


def summed_at(nodes: Ints, values: Floats, count: int) -> Floats:
    """For each of `count` nodes, the sum of the values of the rows of `nodes` in which it occurs."""
    rows = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    matrix = coo_matrix((np.ones(nodes.size), (nodes.ravel(), rows)), (count, len(nodes)))
    return (matrix @ values.reshape(len(nodes), int(np.prod(values.shape[1:])))).reshape(
        count, *values.shape[1:]
    )


def on_walls(points: Floats, box: Floats | None) -> Bools:
    """Whether each point lies on the faces xmin, xmax, ymin, ymax, zmin and zmax of a box."""
    if box is None:
        return np.zeros((len(points), 6), bool)
    return np.abs(np.repeat(points, 2, axis=1) - box.T.ravel()) < 1e-9


def boundary_tags(points: Floats, facets: Ints, box: Floats | None) -> Ints:
    """For each outer facet, 1 to 6 if it lies on one of those faces of the box, and otherwise 0."""
    walls = on_walls(points, box)[facets].all(axis=1)
    return np.where(walls.any(axis=1), 1 + walls.argmax(axis=1), 0)
