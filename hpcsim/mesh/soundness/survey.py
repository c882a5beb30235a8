"""The pieces of a mesh, its cracks, and its facets that are no faces."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.cells import LINE
from hpcsim.mesh.faces import Keys, keys_of
from hpcsim.mesh.sizes import refuse_many_cells
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.components import looked_up, lower, lowest_connected
from hpcsim.mesh.soundness.contacts import Contacts, OuterFaces, find_contacts
from hpcsim.parallel.collective import Comm, allgather_rows, allreduce, global_min, offsets, on_any_rank
from hpcsim.parallel.routing import Directory, Route
from hpcsim.support.arrays import Bools, Floats, Ints

_SHOWN_PIECES = 3


@dataclass
class Piece:
    """Cells that are connected through their faces, with the middle and the region of the first."""

    cells: int
    place: Floats
    region: str


def meeting(comm: Comm, keys: Keys) -> Route:
    """The route that brings equal keys to one rank. Collective."""
    return Route(comm, (keys % np.uint64(comm.size)).astype(np.min_scalar_type(comm.size)))


class Survey:
    """How a mesh holds together. Lengths are in the mesh's unit. Collective, as are all its methods.

    Cells are numbered rank by rank, and a piece is known by its lowest cell.
    """

    def __init__(self, mesh: MeshSlice) -> None:
        self._mesh, comm = mesh, mesh.comm
        refuse_many_cells(comm, "mesh", {b.kind.name: allreduce(comm, len(b)) for b in mesh.cells})
        self._starts = offsets(comm, sum(map(len, mesh.cells)))
        self._ids = np.arange(*self._starts[comm.rank : comm.rank + 2])
        faces, neighbours, is_outer = self._match_faces()
        if mesh.dimension > 1 and mesh.cells[-1].kind is LINE:
            neighbours = np.hstack([neighbours, self._met_by_lines()])
        self._piece_of = lowest_connected(comm, self._starts, neighbours)
        del neighbours
        self.pieces = self._count(self._piece_of)
        self._piece_at, self._joined_to = self._join_at_nodes()
        # Pieces that share a node are one for continuous elements.
        self.separate_pieces = self._count(self._joined_to)
        self.is_closed = not on_any_rank(comm, is_outer.any())
        self.contacts: Contacts = find_contacts(mesh, self._outer_faces(is_outer))
        self.stray_facets, self.stray_facet_at = self._stray_facets(faces)

    def _by_block(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(values, np.cumsum([len(block) for block in self._mesh.cells])[:-1])

    def _count(self, labels: Ints) -> int:
        return int(allreduce(self._mesh.comm, (labels == self._ids).sum()))

    def _match_faces(self) -> tuple[Keys, Ints, Bools]:
        """The sorted keys that meet here, pairs of cells that share one, and which own faces are outer."""
        blocks = list(zip(self._mesh.cells, self._by_block(self._ids), strict=True))
        keys = np.concatenate([keys_of(b.nodes[:, face]) for b, _ in blocks for face in b.kind.faces])
        route = meeting(self._mesh.comm, keys)
        keys = route.send(keys)
        order = np.argsort(keys)
        keys = keys[order]
        cells = route.send(np.concatenate([ids for b, ids in blocks for _ in b.kind.faces]))[order]
        twins = np.flatnonzero(keys[1:] == keys[:-1])
        is_outer = np.ones(len(keys), dtype=bool)
        is_outer[order[twins]] = is_outer[order[twins + 1]] = False
        return keys, np.stack([cells[twins], cells[twins + 1]]), route.answer(is_outer)

    def _met_by_lines(self) -> Ints:
        """Pairs of a line cell and any other cell at one of its nodes, which is all of a line's face."""
        mesh, ids, none = self._mesh, self._by_block(self._ids), self._starts[-1]
        line_at, pairs = np.full(len(mesh.points), none), []
        for corner in mesh.cells[-1].nodes.T:
            lower(mesh.comm, mesh.starts, line_at, corner, ids[-1])
        for block, own in zip(mesh.cells[:-1], ids, strict=False):
            for corner in block.nodes.T:
                lines = mesh.directory(corner).fetch(line_at)
                pairs.append(np.stack([own, lines])[:, lines != none])
        return np.hstack(pairs)

    def _join_at_nodes(self) -> tuple[Ints, Ints]:
        """The lowest piece at each node, and for each cell the lowest that it reaches through nodes."""
        mesh, comm = self._mesh, self._mesh.comm
        if self.pieces == 1:
            return np.zeros(len(mesh.points), dtype=np.int64), self._piece_of
        piece_at, links = np.full(len(mesh.points), self._starts[-1]), []
        pairs = zip(mesh.cells, self._by_block(self._piece_of), strict=True)
        corners = [(corner, own) for block, own in pairs for corner in block.nodes.T]
        for corner, own in corners:
            lower(comm, mesh.starts, piece_at, corner, own)
        for corner, own in corners:
            other = mesh.directory(corner).fetch(piece_at)
            links.append(np.stack([own, other])[:, own != other])
        of_pieces = lowest_connected(comm, self._starts, np.hstack(links))
        return piece_at, looked_up(comm, self._starts, of_pieces, self._piece_of)

    def _outer_faces(self, is_outer: Bools) -> OuterFaces:
        mesh, parts, start = self._mesh, [], 0
        for block, pieces in zip(mesh.cells, self._by_block(self._piece_of), strict=True):
            for face in block.kind.faces if block.kind.dimension == mesh.dimension else ():
                cells = np.flatnonzero(is_outer[start : start + len(block)])
                start += len(block)
                nodes = block.nodes[cells]
                padded = (*face, face[-1]) if len(face) % 2 else face
                parts.append((nodes[:, padded], mesh.corners(nodes).mean(axis=1), pieces[cells]))
        return OuterFaces(*map(np.concatenate, zip(*parts, strict=True)))

    def _stray_facets(self, faces: Keys) -> tuple[int, tuple[str, Floats] | None]:
        """The number of facets that are no faces, and the boundary and the middle of one of them."""
        mesh, comm, count, first = self._mesh, self._mesh.comm, 0, None
        names = {tag: name for name, tag in mesh.boundaries.items()}
        for block in mesh.facets:
            stray = block.subset(~_are_among(comm, keys_of(block.nodes), faces))
            if block.kind.name == "triangle" and on_any_rank(comm, len(stray)):
                stray = stray.subset(
                    ~_are_among(comm, keys_of(stray.nodes), self._halves_of_quadrilaterals())
                )
            count, middles = count + len(stray), mesh.corners(stray.nodes).mean(axis=1)
            if len(stray) and first is None:
                first = (0, names[int(stray.tags[0])], middles[0])
        first = global_min(comm, first)
        return int(allreduce(comm, count)), first and first[1:]

    def _halves_of_quadrilaterals(self) -> Keys:
        """The keys of the triangles in the cells' faces, since some tools cover quadrilaterals with
        triangles.
        """
        halves = [
            keys_of(block.nodes[:, half])
            for block in self._mesh.cells
            for face in block.kind.faces
            for half in itertools.combinations(face, 3)
        ]
        keys = np.concatenate(halves)
        return np.sort(meeting(self._mesh.comm, keys).send(keys))

    def largest_pieces(self) -> list[Piece]:
        """The few pieces that have the most cells."""
        return self._described(self._piece_of, self._piece_of == self._ids)

    def pieces_without(self, boundaries: Collection[str], through_nodes: bool) -> list[Piece]:
        """The few largest pieces that none of these boundaries reaches, through faces or also
        through nodes.
        """
        mesh, comm = self._mesh, self._mesh.comm
        labels, tags = (
            self._joined_to if through_nodes else self._piece_of,
            [mesh.boundaries[n] for n in boundaries],
        )
        is_reached = np.zeros(len(labels), dtype=bool)
        for block in mesh.facets:
            nodes = block.nodes[np.isin(block.tags, tags)]
            # A node that two pieces share has the lower of them, so a facet is on the highest.
            pieces = mesh.directory(nodes.ravel()).fetch(self._piece_at).reshape(nodes.shape).max(axis=1)
            reached = Directory(comm, self._starts, np.unique(pieces)).fetch(labels)
            is_reached |= Directory(comm, self._starts, reached).add(np.ones(len(reached))) > 0
        return self._described(labels, (labels == self._ids) & ~is_reached)

    def _described(self, labels: Ints, is_chosen: Bools) -> list[Piece]:
        mesh, comm = self._mesh, self._mesh.comm
        distinct, counts = np.unique(labels, return_counts=True)
        sizes = Directory(comm, self._starts, distinct).add(counts.astype(float))
        rows = np.flatnonzero(is_chosen)
        is_shown = np.zeros(len(labels), dtype=bool)
        is_shown[rows[np.argsort(-sizes[rows], kind="stable")[:_SHOWN_PIECES]]] = True
        blocks = [block.subset(own) for block, own in zip(mesh.cells, self._by_block(is_shown), strict=True)]
        places = np.vstack([mesh.corners(block.nodes).mean(axis=1) for block in blocks])
        table = allgather_rows(
            comm, np.column_stack([sizes[is_shown], np.concatenate([b.tags for b in blocks]), places])
        )
        names = {tag: name for name, tag in mesh.regions.items()}
        table = table[np.argsort(-table[:, 0], kind="stable")[:_SHOWN_PIECES]]
        return [Piece(int(row[0]), row[2:], names[int(row[1])]) for row in table]


def _are_among(comm: Comm, keys: Keys, met_here: Keys) -> Bools:
    route = meeting(comm, keys)
    asked = route.send(keys)
    return route.answer(np.searchsorted(met_here, asked, "right") > np.searchsorted(met_here, asked))
