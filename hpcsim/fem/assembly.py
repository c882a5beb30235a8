"""Matrices and vectors of continuous linear elements: the owned rows, with columns for local nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem import kernels
from hpcsim.fem.reference import Quadrature, Table, tabulate
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats, Ints


class Rows(NamedTuple):
    """A sparse matrix under assembly, whose rows have room to grow."""

    starts: Ints
    ends: Ints
    columns: Ints
    values: Floats


@dataclass
class Integrand:
    """Cells, the rule to integrate them with, and a factor for each cell or each quadrature point."""

    cells: CellBlock
    quadrature: Quadrature = "gauss"
    factor: Floats | float = 1.0

    @property
    def table(self) -> Table:
        return tabulate(self.cells.kind, self.quadrature)

    def factors(self) -> Floats:
        """As (cells, 1) or (cells, points)."""
        if np.ndim(self.factor) == 2:
            return np.ascontiguousarray(self.factor, dtype=float)
        return np.full(len(self.cells), self.factor, dtype=float)[:, None].copy()

    def measure(self, mesh: Mesh) -> Floats:
        """factor |det J| w at each quadrature point."""
        measure = np.abs(kernels.determinants(mesh.points, self.cells.nodes, self.table))
        measure *= self.table.weights
        measure *= self.factors()
        return measure


@dataclass
class Conductivity:
    """sigma = across I + (along - across) a a^T in each cell. Without fibres, a follows the mesh's lines."""

    along: Floats | float
    across: Floats | float
    fibres: Floats | None = None


def stiffness(mesh: Mesh, terms: Sequence[tuple[Integrand, Conductivity]]) -> csr_array:
    """K_ij = integral of factor grad N_i . sigma grad N_j."""
    rows = _empty_rows(mesh, [integrand.cells for integrand, _ in terms])
    for integrand, conductivity in terms:
        cells = integrand.cells
        sigma = np.empty((len(cells), 2))
        sigma[:, 0], sigma[:, 1] = conductivity.along, conductivity.across
        fibres = np.empty((0 if conductivity.fibres is None else len(cells), 3))
        if conductivity.fibres is not None:
            fibres[:] = conductivity.fibres
        table = integrand.table
        if cells.kind.is_simplex and np.ndim(integrand.factor) < 2:
            table = tabulate(cells.kind, "centre")  # the gradients are constant
        kernels.add_stiffness(rows, mesh.points, cells.nodes, table, sigma, fibres, integrand.factors())
    return _finished(mesh, rows)


def mass(mesh: Mesh, integrands: Sequence[Integrand]) -> csr_array:
    """M_ij = integral of factor N_i N_j."""
    rows = _empty_rows(mesh, [integrand.cells for integrand in integrands])
    for integrand in integrands:
        kernels.add_mass(rows, integrand.cells.nodes, integrand.table, integrand.measure(mesh))
    return _finished(mesh, rows)


def load(mesh: Mesh, integrands: Sequence[Integrand]) -> Floats:
    """b_i = integral of factor N_i, over cells or facets. These are also the lumped masses."""
    vector = np.zeros(mesh.owned)
    for integrand in integrands:
        vector += summed_at_nodes(mesh, integrand.cells, integrand.measure(mesh) @ integrand.table.values)
    return vector


def summed_at_nodes(mesh: Mesh, cells: CellBlock, at_corners: Floats) -> Floats:
    """For each owned node, the sum of what the cells give to that corner."""
    weights = np.broadcast_to(at_corners, cells.nodes.shape).ravel()
    return np.bincount(cells.nodes.ravel(), weights, minlength=mesh.owned)[: mesh.owned].astype(float)


def centre_gradients(mesh: Mesh, cells: CellBlock) -> Floats:
    """The gradients of the shape functions in the middle of each cell: (cells, vertices, 3)."""
    return kernels.first_gradients(mesh.points, cells.nodes, tabulate(cells.kind, "centre"))


def quadrature_points(mesh: Mesh, integrand: Integrand) -> Iterator[Floats]:
    """For each point of the rule, its place in every cell."""
    corners = mesh.points[integrand.cells.nodes]
    return (np.einsum("v,cvx->cx", values, corners) for values in integrand.table.values)


def _empty_rows(mesh: Mesh, blocks: Sequence[CellBlock]) -> Rows:
    room = np.zeros(mesh.owned, dtype=np.int64)
    for block in blocks:
        touching = np.bincount(block.nodes.ravel(), minlength=mesh.owned)[: mesh.owned]
        room += touching * (block.nodes.shape[1] - 1) + (touching > 0)
    starts = np.cumsum(room) - room
    return Rows(starts, starts.copy(), np.empty(room.sum(), dtype=np.int32), np.empty(room.sum()))


def _finished(mesh: Mesh, rows: Rows) -> csr_array:
    values, columns, pointers = kernels.packed(rows)
    if pointers[-1] < 2**31:
        pointers = pointers.astype(np.int32)
    matrix = csr_array((values, columns, pointers), shape=(mesh.owned, len(mesh.points)))
    matrix.sort_indices()
    return matrix
