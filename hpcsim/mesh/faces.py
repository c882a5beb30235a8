"""Which cells share a face. A face is known by a hash of its nodes' ids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.cells import CellBlock
from hpcsim.support.arrays import Ints, scrambled

Keys = NDArray[np.uint64]


@dataclass
class Sides:
    """One face of each of some cells of a block. It has the same corners, in the same order, in each."""

    block: int
    cells: Ints
    corners: tuple[int, ...]


def keys_of(node_ids: Ints) -> Keys:
    """A hash of each row of node ids, whatever their order."""
    return scrambled(node_ids).sum(axis=1, dtype=np.uint64)


def face_keys(node_ids: Ints, block: CellBlock) -> Keys:
    """The key of each face of each cell, as an array (cells, faces)."""
    return np.column_stack([keys_of(node_ids[block.nodes[:, face]]) for face in block.kind.faces])


def shared_faces(node_ids: Ints, blocks: Sequence[CellBlock]) -> Iterator[tuple[Sides, Sides]]:
    """Yields each face between two of these cells, from both sides.

    The corners of a pair lie on one another.
    """
    keys = [face_keys(node_ids, block) for block in blocks]
    starts = np.cumsum([0, *(part.size for part in keys)])
    every = np.concatenate([np.empty(0, np.uint64), *(part.ravel() for part in keys)])
    order = np.argsort(every, kind="stable")
    twins = np.flatnonzero(np.diff(every[order]) == 0)
    partners = np.full(len(every), -1)
    partners[order[twins]], partners[order[twins + 1]] = order[twins + 1], order[twins]
    for mine, block in enumerate(blocks):
        of_cells = partners[starts[mine] : starts[mine + 1]].reshape(keys[mine].shape)
        for face, partner in zip(block.kind.faces, of_cells.T, strict=True):
            for theirs, other in enumerate(blocks):
                cells = np.flatnonzero((partner >= starts[theirs]) & (partner < starts[theirs + 1]))
                neighbours = (partner[cells] - starts[theirs]) // len(other.kind.faces)
                nodes, own = block.nodes[cells], np.tile(face, (len(cells), 1))
                if (
                    len(face) == 3
                ):  # rules on a triangle are not symmetric, and both sides need the same points
                    own = np.array(face)[np.argsort(node_ids[nodes[:, face]], axis=1)]
                same = (
                    np.take_along_axis(nodes, own, axis=1)[:, :, None] == other.nodes[neighbours][:, None, :]
                )
                corners = np.hstack([own, same.argmax(axis=2)])
                patterns = corners @ 8 ** np.arange(corners.shape[1])
                for pattern in np.unique(patterns):
                    alike = np.flatnonzero(patterns == pattern)
                    here, there = corners[alike[0]].reshape(2, -1).tolist()
                    yield (
                        Sides(mine, cells[alike], tuple(here)),
                        Sides(theirs, neighbours[alike], tuple(there)),
                    )


def sides_on(node_ids: Ints, blocks: Sequence[CellBlock], facets: CellBlock) -> Iterator[tuple[Sides, Ints]]:
    """The faces of these cells that are among the facets, and which facet each is."""
    wanted = keys_of(node_ids[facets.nodes])
    order = np.argsort(wanted)
    for number, block in enumerate(blocks):
        near = np.flatnonzero(np.isin(block.nodes, facets.nodes).any(axis=1))
        for face, keys in zip(block.kind.faces, face_keys(node_ids, block.subset(near)).T, strict=True):
            found = np.isin(keys, wanted)
            if found.any():
                yield Sides(number, near[found], face), order[np.searchsorted(wanted[order], keys[found])]
