"""One sparsity pattern for all matrices of linear elements on a mesh, for those that are assembled often.

A matrix is then an array of values, and sums of matrices are sums of arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem.assembly.forms import mass
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.bases.reference import Table, tabulate
from hpcsim.fem.native import transport_kernels as kernels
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
    is_axisymmetric: bool
    upwind: Floats  # (cells, corners), or empty


class Pattern:
    """The owned rows. Within a row, entries are in the order of the global columns, as PETSc keeps them."""

    def __init__(self, mesh: Mesh, length_scale: float = 1.0, is_axisymmetric: bool = False) -> None:
        self.mesh, self._points, self._is_axisymmetric = mesh, length_scale * mesh.points, is_axisymmetric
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
        slots = kernels.find_slots(self.pointers, self.columns, block.nodes, self.mesh.rows)
        table = tabulate(block.kind, 2 if self._is_axisymmetric else "gauss")
        return Cells(self._points, block.nodes, slots, table, self._is_axisymmetric, np.empty((0, 0)))

    def zeros(self, *leading: int) -> Floats:
        """For kernels to add to: with a spare value at the end."""
        return np.zeros((*leading, self.size + 1))

    def assembled(self, kernel: Any, blocks: Sequence[Cells], *per_block: Sequence[Floats]) -> Floats:
        values = self.zeros()
        for cells, *arguments in zip(blocks, *per_block, strict=True):
            kernel(values, cells, *arguments)
        return values[:-1]

    def lumped(self, values: Floats) -> Floats:
        """Each row's sum, on its diagonal."""
        result = np.zeros_like(values)
        result[self.diagonal] = self.row_sums(values)
        return result

    def row_sums(self, values: Floats) -> Floats:
        return self.matrix(values) @ np.ones(len(self.mesh.points))

    def matrix(self, values: Floats) -> csr_array:
        """With columns for local nodes. It shares the pattern's arrays, so it is for products only."""
        return csr_array((values, self.nodes, self.pointers), shape=(self.mesh.owned, len(self.mesh.points)))

    def global_matrix(self, values: Floats) -> csr_array:
        shape = (self.mesh.owned, self.mesh.node_count)
        return csr_array((values, self.columns, self.pointers), shape=shape, copy=True)

    def slots_of_rows(self, is_chosen: Any) -> Ints:
        return np.flatnonzero(np.repeat(is_chosen, np.diff(self.pointers)))


def ones(blocks: Sequence[Cells]) -> list[Floats]:
    """The coefficient 1."""
    return [np.ones((1, cells.nodes.shape[1])) for cells in blocks]


def exact_for(block: CellBlock, cells: Cells, degree: int) -> Cells:
    """With a rule for integrands of this degree."""
    degree += cells.is_axisymmetric
    return cells if degree <= 2 else cells._replace(table=tabulate(block.kind, degree // 2 + 1))
