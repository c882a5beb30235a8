"""A partitioned mesh: each rank has its own nodes, every cell that touches one, and their ghosts.

With that overlap a rank assembles the rows of its nodes without any message.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.collective import Comm, offsets
from hpcsim.support.routing import Directory, Route


@dataclass
class Mesh:
    """Local nodes are the owned ones, in the order of their ids, and then the ghosts."""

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
    ghost_owners: Directory
    slices: Directory

    @property
    def dimension(self) -> int:
        return self.cells[0].kind.dimension

    @property
    def node_count(self) -> int:
        return int(self.slice_starts[-1])

    def with_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Extends values on the owned nodes to all local nodes."""
        return np.concatenate([owned, self.ghost_owners.fetch(owned)])

    def to_slice(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Values on the owned nodes, moved to the slices, where they are in the order of the ids."""
        return self.slices.store(owned)

    def boundary(self, name: str) -> list[CellBlock]:
        return [block.subset(block.tags == self.boundaries[name]) for block in self.facets]

    def touched_by(self, blocks: list[CellBlock]) -> NDArray[np.bool_]:
        """For each local node, whether a cell of these blocks touches it on any rank."""
        touched = np.zeros(len(self.points), dtype=bool)
        for block in blocks:
            touched[block.nodes] = True
        return self.with_ghosts(touched[: self.owned])


def distribute(source: MeshSlice, owners: Ints) -> Mesh:
    comm = source.comm
    to_owners = Route(comm, owners)
    owned_ids = to_owners.send(source.node_ids)
    row_starts = offsets(comm, len(owned_ids))
    rows_of_slice = to_owners.answer(row_starts[comm.rank] + np.arange(len(owned_ids)))

    cells = [_sent_to_owners(source, block, owners) for block in source.cells]
    facets = [_sent_to_owners(source, block, owners) for block in source.facets]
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
        ghost_owners=Directory(comm, row_starts, rows[len(owned_ids) :]),
        slices=source.directory(owned_ids),
    )


def _sent_to_owners(source: MeshSlice, block: CellBlock, owners: Ints) -> CellBlock:
    """Each cell goes to every rank that owns one of its nodes."""
    ranks = np.column_stack([source.directory(corner).fetch(owners) for corner in block.nodes.T])
    ranks.sort(axis=1)
    is_new = np.ones(ranks.shape, dtype=bool)
    is_new[:, 1:] = ranks[:, 1:] != ranks[:, :-1]
    copies = np.nonzero(is_new)[0]
    route = Route(source.comm, ranks[is_new])
    fields = {name: route.send(values[copies]) for name, values in block.fields.items()}
    return CellBlock(block.kind, route.send(block.nodes[copies]), route.send(block.tags[copies]), fields)
