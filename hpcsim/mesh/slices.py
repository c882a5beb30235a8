"""A mesh before it is partitioned: each rank holds a run of the nodes and any share of the cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.geometry.solid import Solid
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.groups import Groups
from hpcsim.parallel.collective import Comm, allreduce, offsets
from hpcsim.parallel.routing import Directory
from hpcsim.support.arrays import Floats, Ints, scrambled

WHOLE_BODY = ""  # no region has this name
# The node field with each node's number in its file, from 0. Without it, that is the node's id.
FILE_NUMBER = "file:number"


@dataclass
class MeshSlice:
    """A rank's slice of a mesh that is not yet partitioned. Creating one is collective.

    Lengths are in cm, points have three coordinates, and cells name their nodes by global id. A swept mesh
    consists of lines of `nodes_per_line` consecutive nodes. Slices hold whole lines, and the last reference
    axis of a hexahedron, prism or quadrilateral runs along them.
    """

    comm: Comm
    points: Floats
    cells: list[CellBlock]
    facets: list[CellBlock]
    regions: dict[str, int]
    boundaries: dict[str, int]
    node_fields: dict[str, NDArray[Any]] = field(default_factory=dict)
    nodes_per_line: int = 1
    # The muscle's cross-section half way along the lines, from the geometry and not from the cells.
    outline: Floats | None = None
    unused_nodes: int = 0  # points of the file that belong to no cell, and were left out
    groups: Groups = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # for the user, and the same on all ranks
    # On rank 0, the shapes that a mesher was given: each region by its name, and the whole as WHOLE_BODY.
    solids: dict[str, Solid] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Finds where each rank's nodes start. Collective."""
        self.starts = offsets(self.comm, len(self.points))

    @property
    def node_ids(self) -> Ints:
        """The global ids of this rank's nodes, which are consecutive."""
        return np.arange(self.starts[self.comm.rank], self.starts[self.comm.rank + 1])

    @property
    def dimension(self) -> int:
        """The highest dimension of the cells. Line cells may follow those of two or three."""
        return self.cells[0].kind.dimension

    def rescale(self, factor: float) -> None:
        """Multiplies all coordinates by a factor, in place."""
        self.points = factor * self.points
        self.outline = None if self.outline is None else factor * self.outline
        for name, solid in self.solids.items():
            grid = replace(solid.grid, origin=factor * solid.grid.origin, steps=factor * solid.grid.steps)
            self.solids[name] = Solid(grid, np.float32(factor) * solid.values)

    def directory(self, node_ids: Ints) -> Directory:
        """A Directory that reaches the nodes with these ids, whichever slices hold them. Collective."""
        return Directory(self.comm, self.starts, node_ids)

    def sum_around_nodes(self, per_cell: Sequence[NDArray[Any]]) -> Floats:
        """For each node of the slice, the sum of a value over the cells that touch it. Collective."""
        summed = np.zeros(len(self.points))
        for block, values in zip(self.cells, per_cell, strict=True):
            for corner in block.nodes.T:
                summed += self.directory(corner).add(values.astype(float))
        return summed

    def corners(self, nodes: Ints) -> Floats:
        """The points of an array of global node ids, in its shape. Collective."""
        return self.directory(nodes.ravel()).fetch(self.points).reshape(*nodes.shape, 3)

    def edge_lengths(self) -> Iterator[Floats]:
        """For each block of cells, an array (edges, cells) in cm. Collective."""
        for block in self.cells:
            corners = [self.corners(corner) for corner in block.nodes.T]
            yield np.array([np.linalg.norm(corners[a] - corners[b], axis=1) for a, b in block.kind.edges])

    def carve(self, patches: Mapping[str, tuple[str, Floats]]) -> None:
        """Gives a new name to the facets of a boundary whose middles lie between two corners. Collective."""
        middles = [self.corners(block.nodes).mean(axis=1) for block in self.facets] if patches else []
        for name, (boundary, (lowest, highest)) in patches.items():
            tag = self.boundaries[name] = max(self.boundaries.values()) + 1
            for block, own in zip(self.facets, middles, strict=True):
                rows = np.flatnonzero(block.tags == self.boundaries[boundary])
                block.tags[rows[((own[rows] >= lowest) & (own[rows] <= highest)).all(axis=1)]] = tag

    def fingerprint(self, with_facets: bool = True) -> list[float]:
        """Numbers that tell meshes apart, the same to round-off on any rank count and CPU. Collective."""

        def weights(ids: Ints) -> Floats:
            return (scrambled(ids) >> np.uint64(44)) / 2.0**20

        def moment(weight: Floats, values: NDArray[Any]) -> float:
            columns = np.nan_to_num(values.reshape(len(weight), int(np.prod(values.shape[1:]))))
            return float(weight @ (columns @ np.sqrt(2.0 + np.arange(columns.shape[1]))))

        of_nodes = weights(self.node_ids)
        sums = [len(self.points), moment(of_nodes, self.points)]
        sums += [
            moment(of_nodes, self.node_fields[name])
            for name in sorted(self.node_fields.keys() - {FILE_NUMBER})
        ]
        for block in self.cells + self.facets * with_facets:
            of_cells = weights(block.nodes.sum(axis=1) + block.nodes[:, 0])
            sums += [len(block), moment(of_cells, block.tags + 1.0)]
            sums += [moment(of_cells, block.fields[name]) for name in sorted(block.fields)]
        return [float(value) for value in allreduce(self.comm, np.array(sums))]
