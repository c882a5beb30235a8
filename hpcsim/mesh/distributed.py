"""A partitioned mesh: each rank has its own nodes, every cell that touches one, and their ghosts.

With that overlap a rank assembles the rows of its nodes without any message. A cell belongs to the owner
of its first node. For face terms, a rank may also have every cell that shares a face with one of its own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.groups import Groups
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm, offsets, on_any_rank
from hpcsim.parallel.halo import Halo
from hpcsim.parallel.routing import Directory, Route
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError


@dataclass
class Mesh:
    """A rank's part of the distributed mesh.

    Its local nodes are the owned ones, in the order of their ids, followed by the ghost nodes.
    """

    comm: Comm
    points: Floats
    owned: int
    node_ids: Ints  # as in the slices: the same on any rank count
    rows: Ints  # in matrices and vectors: rank by rank
    cells: list[CellBlock]
    facets: list[CellBlock]
    regions: dict[str, int]
    boundaries: dict[str, int]
    node_fields: dict[str, Floats]
    nodes_per_line: int
    slice_starts: Ints
    halo: Halo
    slices: Directory
    groups: Groups

    @property
    def dimension(self) -> int:
        """The highest dimension of the cells. Line cells may follow those of two or three."""
        return self.cells[0].kind.dimension

    @property
    def node_count(self) -> int:
        """The number of nodes on all ranks together."""
        return int(self.slice_starts[-1])

    def with_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Extends values on the owned nodes to all local nodes. Collective."""
        return self.halo.with_ghosts(owned)

    def to_slice(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Moves values on the owned nodes to the slices, where they are in the order of the ids.
        Collective.
        """
        return self.slices.store(owned)

    def boundary(self, name: str) -> list[CellBlock]:
        """This rank's facets of the boundary with this name."""
        return [block.subset(block.tags == self.boundaries[name]) for block in self.facets]

    def touched_by(self, blocks: list[CellBlock]) -> NDArray[np.bool_]:
        """For each local node, whether a cell of these blocks touches it on any rank. Collective."""
        touched = np.zeros(len(self.points), dtype=bool)
        for block in blocks:
            touched[block.nodes] = True
        return self.with_ghosts(touched[: self.owned])


def distribute(
    source: MeshSlice, owners: Ints, numbered: bool = False, with_neighbours: bool = False
) -> Mesh:
    """Sends each node of the slices to its owner. `numbered` gives the cells their ids. Collective."""
    comm = source.comm
    to_owners = Route(comm, owners)
    owned_ids = to_owners.send(source.node_ids)
    row_starts = offsets(comm, len(owned_ids))
    rows_of_slice = to_owners.answer(row_starts[comm.rank] + np.arange(len(owned_ids)))

    blocks = (_numbered(source) if numbered else source.cells) + source.facets
    across = _owners_across_faces(source, owners) if with_neighbours else [[] for _ in blocks]
    blocks = [
        _sent_to_owners(source, block, owners, more) for block, more in zip(blocks, across, strict=True)
    ]
    cells, facets = blocks[: len(source.cells)], blocks[len(source.cells) :]
    touched = np.unique(np.concatenate([np.unique(block.nodes) for block in cells + facets]))
    node_ids = np.concatenate([owned_ids, np.setdiff1d(touched, owned_ids, assume_unique=True)])
    by_id = np.argsort(node_ids).astype(np.int32)
    sorted_ids = node_ids[by_id]
    for block in cells + facets:
        block.nodes = by_id[np.searchsorted(sorted_ids, block.nodes)]

    local = source.directory(node_ids)
    rows = local.fetch(rows_of_slice)
    return Mesh(
        comm,
        points=local.fetch(source.points),
        owned=len(owned_ids),
        node_ids=node_ids,
        rows=rows,
        cells=cells,
        facets=facets,
        regions=source.regions,
        boundaries=source.boundaries,
        node_fields={name: local.fetch(values) for name, values in source.node_fields.items()},
        nodes_per_line=source.nodes_per_line,
        slice_starts=source.starts,
        halo=Halo(comm, len(owned_ids), rows[len(owned_ids) :]),
        slices=source.directory(owned_ids),
        groups=source.groups,
    )


def _numbered(source: MeshSlice) -> list[CellBlock]:
    blocks, first = [], 0
    for block in source.cells:
        starts = first + offsets(source.comm, len(block))
        blocks.append(replace(block, ids=starts[source.comm.rank] + np.arange(len(block))))
        first = int(starts[-1])
    return blocks


def _owners_across_faces(source: MeshSlice, owners: Ints) -> list[list[Ints]]:
    """For the cells and then the facets, columns with the owners of the cells on both sides of each face."""
    comm = source.comm

    def meeting(keys: NDArray[np.uint64]) -> Route:
        return Route(comm, (keys % np.uint64(comm.size)).astype(np.int64))

    keys = [[keys_of(block.nodes[:, face]) for face in block.kind.faces] for block in source.cells]
    of_cells = [source.directory(block.nodes[:, 0]).fetch(owners) for block in source.cells]
    faces = np.concatenate([column for columns in keys for column in columns])
    route = meeting(faces)
    ranks = route.send(
        np.concatenate([np.tile(of, len(columns)) for of, columns in zip(of_cells, keys, strict=True)])
    )
    faces = route.send(faces)
    order = np.argsort(faces)
    faces, ranks = faces[order], np.append(ranks[order], 0)
    if on_any_rank(comm, (faces[2:] == faces[:-2]).any()):
        raise InputError('space.family: three or more cells of this mesh share a face; only "cg" allows that')

    def both_sides(wanted: NDArray[np.uint64]) -> list[Ints]:
        route = meeting(wanted)
        asked = route.send(wanted)
        first, last = np.searchsorted(faces, asked), np.searchsorted(faces, asked, "right") - 1
        return [route.answer(ranks[first]), route.answer(ranks[last])]

    keys += [[keys_of(block.nodes)] for block in source.facets]
    return [[side for column in columns for side in both_sides(column)] for columns in keys]


def _sent_to_owners(source: MeshSlice, block: CellBlock, owners: Ints, others: list[Ints]) -> CellBlock:
    """Each cell goes to every rank that owns one of its nodes, and to the ranks in the columns `others`."""
    ranks = np.column_stack([*(source.directory(corner).fetch(owners) for corner in block.nodes.T), *others])
    ranks.sort(axis=1)
    is_new = np.ones(ranks.shape, dtype=bool)
    is_new[:, 1:] = ranks[:, 1:] != ranks[:, :-1]
    copies = np.nonzero(is_new)[0]
    route = Route(source.comm, ranks[is_new])
    fields = {name: route.send(values[copies]) for name, values in block.fields.items()}
    ids = None if block.ids is None else route.send(block.ids[copies])
    return CellBlock(block.kind, route.send(block.nodes[copies]), route.send(block.tags[copies]), fields, ids)
