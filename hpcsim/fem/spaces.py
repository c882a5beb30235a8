"""Continuous and discontinuous polynomials on a distributed mesh: their unknowns, and who owns them.

A function is given by its coefficients, or by its values at the elements' points, one for each unknown.
The two differ only in a discontinuous space.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from hpcsim.fem.bases.elements import Element, element
from hpcsim.fem.bases.reference import shape_functions
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.parallel.collective import offsets
from hpcsim.parallel.halo import Halo
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Floats, Ints, scrambled

# Up to degree 9 this is more than any cell has unknowns, and than the degree's cube.
_STRIDE = 1024


@dataclass
class Part:
    """Cells of one block that have the same element, with their unknowns."""

    which: Ints | slice  # of the cells that were asked for
    cells: CellBlock
    element: Element
    dofs: Ints  # (cells, functions): local unknowns


class Space:
    """Continuous linear elements, with an unknown for each node; also the base of the other spaces.

    The local unknowns are the owned ones, followed by the ghosts.
    """

    is_continuous = True

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.owned, self.count = mesh, mesh.owned, mesh.node_count
        self.degrees = dict.fromkeys(mesh.regions.values(), 1)  # by region
        self.ids = mesh.node_ids[: mesh.owned]  # the same on any rank count
        self.rows = mesh.rows  # of the local unknowns, in matrices and vectors
        self._halo = mesh.halo

    @property
    def is_linear(self) -> bool:
        """Whether the unknowns are the mesh's nodes."""
        return self.is_continuous and max(self.degrees.values()) == 1

    @property
    def block_sizes(self) -> list[int]:
        """The block sizes that a DG matrix allows: a cell's unknowns, or else its modes along the
        last axis.
        """
        bases = {part.element for part in self.parts([block.subset(slice(0)) for block in self.mesh.cells])}
        along = {basis.size if basis.kind.is_simplex else basis.degree + 1 for basis in bases}
        choices = [] if self.is_continuous else [{basis.size for basis in bases}, along]
        return list(dict.fromkeys(sizes.pop() for sizes in choices if len(sizes) == 1))

    def _dofs(self, cells: CellBlock, _element: Element) -> Ints:
        return cells.nodes

    def parts(self, blocks: Sequence[CellBlock]) -> Iterator[Part]:
        """Yields the cells of each block, split by their degree."""
        degrees = sorted(set(self.degrees.values()))
        for block in blocks:
            for degree in degrees:
                tags = [tag for tag, own in self.degrees.items() if own == degree]
                which = slice(None) if len(degrees) == 1 else np.flatnonzero(np.isin(block.tags, tags))
                cells, basis = block.subset(which), element(block.kind, degree, not self.is_continuous)
                yield Part(which, cells, basis, self._dofs(cells, basis))

    def with_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Extends the values of the owned unknowns by those of the ghosts. Collective."""
        return self._halo.with_ghosts(owned)

    def support(self, blocks: Sequence[CellBlock]) -> Ints:
        """The owned unknowns of these cells."""
        present = np.zeros(len(self.rows), dtype=bool)
        for part in self.parts(blocks):
            present[part.dofs] = True
        return np.flatnonzero(present[: self.owned]).astype(np.int32)

    def summed(self, cells: CellBlock, per_cell: Floats | float) -> Floats:
        """For each owned unknown, the sum of `per_cell` over those of these cells that have the unknown."""
        sums = np.zeros(self.owned)
        for part in self.parts([cells]):
            values = np.repeat(np.broadcast_to(per_cell, len(cells))[part.which], part.element.size)
            sums += np.bincount(part.dofs.ravel(), values, minlength=self.owned)[: self.owned]
        return sums

    def constant(self) -> Floats:
        """The owned coefficients of the function 1."""
        coefficients = self.conversion(None, to_values=False)(np.ones(self.owned))
        return np.where(np.abs(coefficients) > 1e-9, coefficients, 0.0)

    def interpolated(self, on_nodes: Floats) -> Floats:
        """Interpolates values linearly from the local nodes to the local unknowns' points."""
        if self.is_linear:
            return on_nodes
        values = np.zeros((len(self.rows), *on_nodes.shape[1:]))
        for part in self.parts(self.mesh.cells):
            weights = shape_functions(part.cells.kind, part.element.points)[0]
            values[part.dofs] = np.einsum("pv,cv...->cp...", weights, on_nodes[part.cells.nodes])
        return values

    def conversion(self, dofs: Ints | None, to_values: bool) -> Callable[[Floats], Floats]:
        """A function that turns coefficients into values at the points, or with `to_values` false back.

        It takes arrays over the owned unknowns `dofs`, which must be those of whole cells; None means all.
        """
        return lambda array: array


class LagrangeSpace(Space):
    """Continuous elements of a higher degree. Building the space is collective.

    An unknown belongs to the rank that owns the lowest node of its edge, face or cell.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        super().__init__(mesh)
        self.degrees = dict.fromkeys(self.degrees, degree)
        found = [self._identify(block, element(block.kind, degree)) for block in mesh.cells]
        keys, anchors, ids = (
            np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*found, strict=True)
        )
        # Cells are in the order of their ids, so an unknown takes its id from the lowest around it.
        keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(anchors[first], kind="stable")
        numbers = np.argsort(order).astype(np.int32)
        tables = np.split(numbers[inverse], np.cumsum([arrays[0].size for arrays in found])[:-1])
        self._tables = {
            block.kind: (block.ids, table.reshape(arrays[0].shape))
            for block, table, arrays in zip(mesh.cells, tables, found, strict=True)
        }
        anchors = anchors[first[order]]
        self.owned = int((anchors < mesh.owned).sum())
        self.ids = ids[first[order[: self.owned]]]
        starts = offsets(mesh.comm, self.owned)
        owners = (
            np.searchsorted(offsets(mesh.comm, mesh.owned), mesh.rows[anchors[self.owned :]], "right") - 1
        )
        route = Route(mesh.comm, owners)
        asked = route.send(keys[order[self.owned :]])
        ghosts = route.answer(starts[mesh.comm.rank] + numbers[np.searchsorted(keys, asked)])
        self.count = int(starts[-1])
        self.rows = np.concatenate([starts[mesh.comm.rank] + np.arange(self.owned), ghosts])
        self._halo = Halo(mesh.comm, self.owned, ghosts)

    def _identify(self, block: CellBlock, basis: Element) -> tuple[NDArray[np.uint64], Ints, Ints]:
        """For each point of each cell: a key that all cells there agree on, its lowest node, and an id."""
        assert block.ids is not None
        weights = shape_functions(block.kind, basis.lattice / basis.degree)[0]
        weights = np.rint(weights * basis.degree**3).astype(np.int64)
        keys, anchors = (
            np.empty((len(block), basis.size), np.uint64),
            np.empty((len(block), basis.size), np.int32),
        )
        for point, of_corners in enumerate(weights):
            nodes = block.nodes[:, of_corners > 0]
            node_ids = self.mesh.node_ids[nodes]
            keys[:, point] = scrambled(node_ids * _STRIDE + of_corners[of_corners > 0]).sum(axis=1)
            anchors[:, point] = nodes[np.arange(len(block)), node_ids.argmin(axis=1)]
        return keys, anchors, block.ids[:, None] * _STRIDE + np.arange(basis.size)

    def _dofs(self, cells: CellBlock, _element: Element) -> Ints:
        ids, table = self._tables[cells.kind]
        assert ids is not None and cells.ids is not None
        return table[np.searchsorted(ids, cells.ids)]


class BrokenSpace(Space):
    """Discontinuous elements, with a degree for each region. Building the space is collective.

    A cell's unknowns follow one another, on the rank that owns its first node.
    """

    is_continuous = False

    def __init__(self, mesh: Mesh, degrees: Mapping[int, int]) -> None:
        super().__init__(mesh)
        self.degrees = dict(degrees)
        self._cell_ids = _cell_ids(mesh.cells)
        self._firsts: Ints = np.zeros(len(self._cell_ids), dtype=np.int32)
        self._runs: list[tuple[int, Element]] = []
        ids, owners, size = [], [], 0
        node_starts = offsets(mesh.comm, mesh.owned)
        for is_owned in (True, False):
            for part in self.parts(mesh.cells):
                cells, width = (
                    part.cells.subset((part.cells.nodes[:, 0] < mesh.owned) == is_owned),
                    part.element.size,
                )
                self._firsts[self._positions(cells)] = size + width * np.arange(len(cells))
                ids.append((_cell_ids([cells])[:, None] * _STRIDE + np.arange(width)).ravel())
                owners.append(
                    np.repeat(np.searchsorted(node_starts, mesh.rows[cells.nodes[:, 0]], "right") - 1, width)
                )
                size += width * len(cells)
                if is_owned:
                    self._runs.append((size, part.element))
        self.owned = self._runs[-1][0]
        self.ids, ghost_ids = np.split(np.concatenate(ids), [self.owned])
        starts = offsets(mesh.comm, self.owned)
        route = Route(mesh.comm, np.concatenate(owners)[self.owned :])
        cell_ids, functions = np.divmod(route.send(ghost_ids), _STRIDE)
        asked = self._firsts[np.searchsorted(self._cell_ids, cell_ids)] + functions
        ghosts = route.answer(starts[mesh.comm.rank] + asked)
        self.count = int(starts[-1])
        self.rows = np.concatenate([starts[mesh.comm.rank] + np.arange(self.owned), ghosts])
        self._halo = Halo(mesh.comm, self.owned, ghosts)

    def _positions(self, cells: CellBlock) -> Ints:
        return np.searchsorted(self._cell_ids, _cell_ids([cells]))

    def _dofs(self, cells: CellBlock, basis: Element) -> Ints:
        return np.add.outer(self._firsts[self._positions(cells)], np.arange(basis.size, dtype=np.int32))

    def conversion(self, dofs: Ints | None, to_values: bool) -> Callable[[Floats], Floats]:
        runs = np.searchsorted(
            [end for end, _ in self._runs], np.arange(self.owned) if dofs is None else dofs, "right"
        )
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        bases = [self._runs[run][1] for run in runs[starts]]
        matrices = [(basis.to_values if to_values else basis.from_values).T.copy() for basis in bases]
        pieces = list(zip(starts, [*starts[1:], len(runs)], matrices, strict=False))

        def convert(array: Floats) -> Floats:
            result = np.empty_like(array)
            for start, end, matrix in pieces:
                shape = (-1, len(matrix))
                np.matmul(array[start:end].reshape(shape), matrix, out=result[start:end].reshape(shape))
            return result

        return convert


def _cell_ids(blocks: Sequence[CellBlock]) -> Ints:
    return np.concatenate([block.ids for block in blocks if block.ids is not None])


def continuous_space(mesh: Mesh, degree: int) -> Space:
    """The space of continuous elements of this degree. Collective."""
    return Space(mesh) if degree == 1 else LagrangeSpace(mesh, degree)


def embedding(source: Space, target: Space) -> csr_array:
    """The interpolation matrix from `source` to `target`, with owned rows and local columns.

    It is exact where `source` is a subspace of `target`.
    """
    is_open = np.arange(len(target.rows)) < target.owned
    entries = []
    for part in target.parts(target.mesh.cells):
        for inner in source.parts([part.cells]):
            local = part.element.from_values @ inner.element.values(part.element.points)
            local[np.abs(local) < 1e-13] = 0.0
            for dofs, weights in zip(part.dofs[inner.which].T, local, strict=True):
                rows, cells = np.unique(dofs, return_index=True)
                rows, cells, used = rows[is_open[rows]], cells[is_open[rows]], np.flatnonzero(weights)
                is_open[rows] = False
                columns = inner.dofs[cells][:, used].ravel()
                entries.append((np.tile(weights[used], len(rows)), np.repeat(rows, len(used)), columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape=(target.owned, len(source.rows))).tocsr()
