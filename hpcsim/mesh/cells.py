"""The kinds of cell, with meshio's names and vertex order."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.support.arrays import Floats, Ints


@dataclass(frozen=True)
class CellKind:
    """A shape of cell, with the corners of each of its faces."""

    name: str
    dimension: int
    vertices: tuple[tuple[int, ...], ...]  # in the reference cell
    faces: tuple[tuple[int, ...], ...]

    @property
    def is_simplex(self) -> bool:
        """Whether the cell is a line, a triangle or a tetrahedron."""
        return len(self.vertices) == self.dimension + 1

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The pairs of vertices that the cell's edges join."""
        loops = self.faces if self.dimension > 1 else ((0, 1),)
        pairs = {(face[i - 1], face[i]) for face in loops for i in range(len(face))}
        return sorted({(min(pair), max(pair)) for pair in pairs})


_TRIANGLE = ((0, 0), (1, 0), (0, 1))
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))

VERTEX = CellKind("vertex", 0, ((),), ())  # the facet of a 1D mesh
LINE = CellKind("line", 1, ((0,), (1,)), ((0,), (1,)))
TRIANGLE = CellKind("triangle", 2, _TRIANGLE, ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = CellKind("quad", 2, _SQUARE, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRAHEDRON = CellKind(
    "tetra", 3, ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)), ((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2))
)
PRISM = CellKind(
    "wedge",
    3,
    tuple((*vertex, z) for z in (0, 1) for vertex in _TRIANGLE),
    ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
)
HEXAHEDRON = CellKind(
    "hexahedron",
    3,
    tuple((*vertex, z) for z in (0, 1) for vertex in _SQUARE),
    ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
)
KINDS = {kind.name: kind for kind in (VERTEX, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PRISM, HEXAHEDRON)}
# The field of line cells that weights their integrals. A mesh file's own fields have no colon.
CROSS_SECTION = "line:cross-section"


@dataclass
class CellBlock:
    """Cells of one kind. Every rank has the same blocks, though they may be empty."""

    kind: CellKind
    nodes: Ints
    tags: Ints  # the region of a cell, or the boundary of a facet
    fields: dict[str, Floats] = field(default_factory=dict)
    ids: Ints | None = None  # rising, and the same on any rank count; only where a space needs them

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def cross_sections(self) -> Floats:
        """The factor of each cell's integrals as a column, or a single 1 for cells that have none."""
        return np.reshape(self.fields.get(CROSS_SECTION, 1.0), (-1, 1))

    def subset(self, which: NDArray[Any] | slice) -> "CellBlock":
        """The block of the chosen cells, with their tags, fields and ids."""
        fields = {name: values[which] for name, values in self.fields.items()}
        ids = None if self.ids is None else self.ids[which]
        return CellBlock(self.kind, self.nodes[which], self.tags[which], fields, ids)

    def mean(self, nodal: Floats) -> Floats:
        """Each cell's mean of a quantity that is given on the nodes."""
        summed = nodal[self.nodes[:, 0]].astype(float)
        for corner in self.nodes.T[1:]:
            summed += nodal[corner]
        return summed / self.nodes.shape[1]
