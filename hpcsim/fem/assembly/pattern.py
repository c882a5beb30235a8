"""One sparsity pattern for all matrices of linear elements on a mesh, for those that are assembled often.

A matrix is then an array of values, and sums of matrices are sums of arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem.assembly.forms import NONE, mass
from hpcsim.fem.assembly.integrands import Integrand, Material
from hpcsim.fem.assembly.rows import Rows
from hpcsim.fem.bases.reference import Table, tabulate
from hpcsim.fem.native import transport_kernels as kernels
from hpcsim.fem.native.cell_kernels import add_mass, add_stiffness, determinants
from hpcsim.fem.spaces import Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats, Ints


class Cells(NamedTuple):
    """Cells or facets of one kind, as the kernels take them."""

    points: Floats
    nodes: Ints
    slots: Ints
    table: Table
    power: int  # of the radius x in the measure: 1 about an axis, and 2 about a centre
    upwind: Floats  # (cells, corners), or empty


class Pattern:
    """The sparsity pattern of the owned rows, and the assembly of matrices on it.

    Within a row, entries are in the order of the global columns, as PETSc keeps them. The mesh's coordinates
    are multiplied by `length_scale`. With a `power`, x + `radius` is the distance from an axis or a centre.
    """

    def __init__(self, mesh: Mesh, length_scale: float = 1.0, power: int = 0, radius: float = 0.0) -> None:
        self.mesh, self._power = mesh, power
        self._points = length_scale * (mesh.points + np.array([radius, 0, 0]))
        self.length_scale = length_scale
        graph = mass(Space(mesh), [Integrand(cells, "centre") for cells in mesh.cells])
        rows = np.repeat(np.arange(mesh.owned, dtype=np.int32), np.diff(graph.indptr))
        self.pointers, self.nodes = graph.indptr, graph.indices
        if len(mesh.points) > mesh.owned:
            self.nodes = self.nodes[
                np.argsort(rows * np.int64(mesh.node_count) + mesh.rows[self.nodes], kind="stable")
            ]
        self.columns = mesh.rows[self.nodes]
        self.diagonal = np.flatnonzero(self.nodes == rows)
        self.size = len(self.nodes)

    def cells(self, block: CellBlock) -> Cells:
        """Prepares a block for the kernels, by finding where each cell's entries lie in the pattern."""
        slots = kernels.find_slots(self.pointers, self.columns, block.nodes, self.mesh.rows)
        table = tabulate(block.kind, 1 + self._power if self._power else "gauss")
        return Cells(self._points, block.nodes, slots, table, self._power, NONE)

    def zeros(self, *leading: int) -> Floats:
        """Zero values for a kernel to add to.

        A spare one at the end takes the entries of other ranks' rows.
        """
        return np.zeros((*leading, self.size + 1))

    def assembled(self, kernel: Any, blocks: Sequence[Cells], *per_block: Sequence[Floats]) -> Floats:
        """Runs a kernel on each block with that block's arguments, and returns the matrix's values."""
        values = self.zeros()
        for cells, *arguments in zip(blocks, *per_block, strict=True):
            kernel(values, cells, *arguments)
        return values[:-1]

    def stiffness(self, blocks: Sequence[Cells], coefficients: Sequence[Floats]) -> Floats:
        """Assembles K_ij = integral of D grad N_i . grad N_j.

        D is given at each cell's corners, or as one row for all cells.
        """
        rows = self._rows()
        for cells, D in zip(blocks, coefficients, strict=True):
            count, geometry = len(cells.nodes), (cells.points, cells.nodes, cells.table)
            isotropic = Material(np.ones((count, 3)), np.ones((count, 3)), np.empty((0, 3)))
            add_stiffness(rows, *geometry, cells.nodes, cells.table, isotropic, _at_points(cells, D), True)
        return rows.values

    def mass(self, blocks: Sequence[Cells], coefficients: Sequence[Floats]) -> Floats:
        """Assembles M_ij = integral of k (N_i + upwind_i) N_j over cells or facets. k is given like D."""
        rows = self._rows()
        for cells, k in zip(blocks, coefficients, strict=True):
            measure = np.abs(determinants(cells.points, cells.nodes, cells.table)) * cells.table.weights
            add_mass(
                rows, cells.nodes, cells.table.values.T.copy(), measure * _at_points(cells, k), cells.upwind
            )
        return rows.values

    def _rows(self) -> Rows:
        pointers = self.pointers.astype(np.int64)
        return Rows(pointers[:-1], pointers[1:], self.nodes, np.zeros(self.size), is_fixed=True)

    def lumped(self, values: Floats) -> Floats:
        """The lumped matrix, which has each row's sum on its diagonal."""
        result = np.zeros_like(values)
        result[self.diagonal] = self.row_sums(values)
        return result

    def row_sums(self, values: Floats) -> Floats:
        """The sum of each owned row of a matrix."""
        return self.matrix(values) @ np.ones(len(self.mesh.points))

    def matrix(self, values: Floats) -> csr_array:
        """The matrix with columns for local nodes.

        It shares the pattern's arrays, so use it only in products.
        """
        return csr_array((values, self.nodes, self.pointers), shape=(self.mesh.owned, len(self.mesh.points)))

    def global_matrix(self, values: Floats) -> csr_array:
        """A copy of the matrix with global column numbers, as PETSc takes it."""
        shape = (self.mesh.owned, self.mesh.node_count)
        return csr_array((values, self.columns, self.pointers), shape=shape, copy=True)

    def slots_of_rows(self, is_chosen: Any) -> Ints:
        """The positions, among a matrix's values, of all entries in the chosen rows."""
        return np.flatnonzero(np.repeat(is_chosen, np.diff(self.pointers)))


def _at_points(cells: Cells, at_corners: Floats) -> Floats:
    """A coefficient at the quadrature points. Each may stand for a ring or a sphere of radius x."""
    shapes = cells.table.values.T
    around = (2 * np.pi * cells.power or 1.0) * (cells.points[cells.nodes, 0] @ shapes) ** cells.power
    return around * (at_corners @ shapes)


def ones(blocks: Sequence[Cells]) -> list[Floats]:
    """The coefficient 1 for each block."""
    return [np.ones((1, cells.nodes.shape[1])) for cells in blocks]


def exact_for(block: CellBlock, cells: Cells, degree: int) -> Cells:
    """The cells with a quadrature rule that is exact for integrands of this degree."""
    degree += cells.power
    return cells if degree <= 2 else cells._replace(table=tabulate(block.kind, degree // 2 + 1))
