"""The face terms of -div(sigma grad u) in a discontinuous space. Over the faces between cells,

    - integral of ({n . sigma grad u} [v] + symmetry {n . sigma grad v} [u] - gamma [u] [v]).

With d = n . sigma n on each side, the mean {.} weights a side by w = d_other / (d + d_other). The penalty is

    gamma = margin * sum over both sides of w^2 d Lambda |F| / |K|,

where Lambda is the sharp constant in  sum_F |K| / |F| ||q||_F^2 <= Lambda ||q||_K^2  for the components q of
a gradient. On affine cells any margin above 1 makes the form coercive, however stretched the cells are and
however sigma jumps. A wall, where u = 0, has the same terms with w = 1.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcsim.fem.assembly.integrands import Material
from hpcsim.fem.assembly.rows import Rows
from hpcsim.fem.bases.elements import Element, element
from hpcsim.fem.bases.reference import Table, face_rule, rule, table_at
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.spaces import Part, Space
from hpcsim.mesh.cells import CellBlock, CellKind
from hpcsim.mesh.faces import Sides, shared_faces, sides_on
from hpcsim.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Penalty:
    """The variant of the interior penalty method, and the factor `margin` of its penalty."""

    symmetry: float = 1.0  # 1 for SIPG, 0 for IIPG, -1 for NIPG
    margin: float = 1.5


class Side(NamedTuple):
    """One face of each of some cells, as the kernel takes it."""

    nodes: Ints
    dofs: Ints
    material: Material
    table: Table
    basis: Table
    normal: Floats
    trace: float  # margin Lambda |F| / |K| on the reference cell


def add_faces(
    rows: Rows,
    space: Space,
    terms: Sequence[tuple[Part, Material]],
    penalty: Penalty,
    walls: Sequence[CellBlock],
) -> None:
    mesh, blocks = space.mesh, [part.cells for part, _ in terms]

    def side(sides: Sides, kept: Bools, count: int) -> Side:
        (part, material), cells = terms[sides.block], sides.cells[kept]
        table, basis, normal = _tables(part.element, sides.corners, count)
        ratio = table.weights.sum() / rule(part.cells.kind, 1)[1][0]
        trace = float(penalty.margin * _trace_constant(part.cells.kind, part.element.degree) * ratio)
        return Side(
            part.cells.nodes[cells], part.dofs[cells], material.subset(cells), table, basis, normal, trace
        )

    pairs = [(*pair, False) for pair in shared_faces(mesh.node_ids, blocks)]
    pairs += [
        (sides, sides, True) for facets in walls for sides, _ in sides_on(mesh.node_ids, blocks, facets)
    ]
    for mine, theirs, is_wall in pairs:
        is_owned = terms[mine.block][0].dofs[mine.cells, 0] < space.owned
        count = 1 + max(terms[sides.block][0].element.degree for sides in (mine, theirs))
        here, there = side(mine, is_owned, count), side(theirs, is_owned, count)
        kernels.add_face_terms(rows, mesh.points, here, there, penalty.symmetry, is_wall)


@functools.lru_cache(maxsize=256)
def _tables(basis: Element, corners: tuple[int, ...], count: int) -> tuple[Table, Table, Floats]:
    points, weights, normal = face_rule(basis.kind, corners, count)
    return table_at(basis.kind, points, weights), basis.table_at(points, weights), normal


@functools.cache
def _trace_constant(kind: CellKind, degree: int) -> float:
    """The constant Lambda. Only on a simplex is a gradient of lower degree along every axis."""
    basis, volume = element(kind, degree, True), rule(kind, 1)[1][0]
    # A modal basis on a simplex is sorted by degree.
    size = int((basis.lattice.sum(axis=1) < degree).sum()) if kind.is_simplex else basis.size
    on_faces = np.zeros((size, size))
    for corners in kind.faces:
        points, weights, _ = face_rule(kind, corners, degree + 1)
        values = basis.values(points)[:, :size]
        on_faces += volume / weights.sum() * (values.T * weights) @ values
    return float(np.linalg.eigvalsh(on_faces)[-1])
