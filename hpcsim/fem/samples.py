"""Quadrature points in cells and on facets, for integrands that change within a cell or with time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.bases.reference import face_rule, table_at, tabulate
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.spaces import Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import sides_on
from hpcsim.support.arrays import Floats, Ints


@dataclass
class Samples:
    """Quadrature points with their weights, in rows. Each row lies in one cell or facet."""

    space: Space
    cells: CellBlock  # for values that are given by cell or by facet
    corners: Ints  # (rows, vertices): the nodes that place the points
    dofs: Ints  # (rows, functions)
    shapes: Floats  # (points, vertices), or one such for each row
    basis: Floats  # (points, functions), likewise
    weights: Floats  # (rows, points)

    @cached_property
    def places(self) -> Floats:
        """The coordinates of the points, as (rows, points, 3)."""
        return self.shapes @ self.space.mesh.points[self.corners]

    def values(self, local: Floats) -> Floats:
        """The values of the function with these local coefficients.

        All rows must share their reference points.
        """
        return local[self.dofs] @ self.basis.T

    def load(self, values: Floats | float) -> Floats:
        """Assembles b_i = integral of values N_i, for the owned unknowns."""
        weighted, owned = self.weights * values, self.space.owned
        local = (
            weighted @ self.basis if self.basis.ndim == 2 else np.einsum("rq,rqn->rn", weighted, self.basis)
        )
        return np.bincount(self.dofs.ravel(), local.ravel(), minlength=owned)[:owned].astype(float)


def in_cells(space: Space, blocks: Sequence[CellBlock], spare: int = 0) -> Iterator[Samples]:
    """Yields samples in cells, with the mass matrix's rule and `spare` more points along each axis."""
    for part in space.parts(blocks):
        cells, basis = part.cells, part.element
        quadrature = basis.degree + 1 + spare if spare else basis.quadrature
        shapes, weights = (
            tabulate(cells.kind, quadrature).values,
            Integrand(cells, quadrature).measure(space.mesh),
        )
        yield Samples(space, cells, cells.nodes, part.dofs, shapes, basis.table(quadrature).values, weights)


def on_facets(space: Space, facets: Sequence[CellBlock], blocks: Sequence[CellBlock]) -> Iterator[Samples]:
    """Yields samples on those facets that are faces of these cells.

    One between two cells gives half to each.
    """
    mesh, parts = space.mesh, list(space.parts(blocks))
    for block in facets:
        found = list(sides_on(mesh.node_ids, [part.cells for part in parts], block))
        uses = np.bincount(np.concatenate([np.empty(0, int), *(which for _, which in found)]))
        for sides, which in found:
            part = parts[sides.block]
            points, weights, normal = face_rule(part.cells.kind, sides.corners, part.element.degree + 1)
            table, corners = table_at(part.cells.kind, points, weights), part.cells.nodes[sides.cells]
            areas = weights * kernels.face_jacobians(mesh.points, corners, table, normal) / uses[which, None]
            areas *= part.cells.subset(sides.cells).cross_sections
            basis, dofs = part.element.values(points), part.dofs[sides.cells]
            yield Samples(space, block.subset(which), corners, dofs, table.values, basis, areas)


def unknowns_on(space: Space, facets: Sequence[CellBlock]) -> Ints:
    """The owned unknowns of a continuous space whose points lie on these facets."""
    is_on = np.zeros(len(space.rows), dtype=bool)
    for samples in on_facets(space, facets, space.mesh.cells):
        is_on[samples.dofs[:, np.abs(samples.basis).max(axis=0) > 1e-9]] = True
    return np.flatnonzero(is_on[: space.owned])
