"""Polynomial bases of any degree on the reference cells."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.bases.polynomials import dubiner, lobatto_point, multi_indices
from hpcsim.fem.bases.reference import Quadrature, Table, rule, shape_functions, simplex_factors, tabulate
from hpcsim.mesh.cells import CellKind
from hpcsim.support.arrays import Floats, Ints

_COMPLEX_STEP = 1e-30


class Element:
    """A polynomial basis of one degree on a reference cell.

    A modal basis is orthonormal: Dubiner's on a simplex, and products of those on other cells. A nodal basis
    is Lagrange's at `points`. Both kinds have these points, which begin with the vertices.
    """

    def __init__(self, kind: CellKind, degree: int, is_modal: bool) -> None:
        self.kind, self.degree, self.is_modal = kind, degree, is_modal
        self.lattice = _lattice(kind, degree)
        self.size = len(self.lattice)
        self.points = np.zeros(self.lattice.shape)
        for axes in simplex_factors(kind):
            indices = [(degree - sum(index), *index) for index in self.lattice[:, axes].tolist()]
            places = {index: lobatto_point(index)[1:] for index in set(indices)}
            self.points[:, axes] = [places[index] for index in indices]
        vandermonde, identity = _orthonormal(kind, degree, self.points), np.eye(self.size)
        inverse = np.linalg.inv(vandermonde)
        self._in_modes = identity if is_modal else inverse
        # Between the coefficients and the values at the points.
        self.to_values: Floats = vandermonde if is_modal else identity
        self.from_values: Floats = inverse if is_modal else identity
        self._tables: dict[Quadrature, Table] = {}

    @property
    def is_linear_nodal(self) -> bool:
        return self.degree == 1 and not self.is_modal

    @property
    def quadrature(self) -> Quadrature:
        """A rule that is exact for the mass matrix."""
        return "gauss" if self.degree == 1 else self.degree + 1

    def values(self, points: Floats) -> Floats:
        """The basis functions at these reference points, as (points, functions)."""
        if self.is_linear_nodal:
            return shape_functions(self.kind, points)[0]
        return _orthonormal(self.kind, self.degree, points) @ self._in_modes

    def gradients(self, points: Floats) -> Floats:
        """The reference gradients as (points, functions, 3), by a complex step, which is exact to
        round-off.
        """
        gradients = np.zeros((len(points), self.size, 3))
        for axis, direction in enumerate(np.eye(self.kind.dimension)):
            stepped = _orthonormal(self.kind, self.degree, points + 1j * _COMPLEX_STEP * direction)
            gradients[:, :, axis] = stepped.imag / _COMPLEX_STEP @ self._in_modes
        return gradients

    def table_at(self, points: Floats, weights: Floats) -> Table:
        active = np.tile(np.arange(self.size), (len(points), 1))
        return Table(self.kind.dimension, weights, self.values(points), self.gradients(points), active)

    def table(self, quadrature: Quadrature) -> Table:
        """The basis functions and their gradients at the points of a rule."""
        if self.is_linear_nodal:
            return tabulate(self.kind, quadrature)
        if quadrature not in self._tables:
            self._tables[quadrature] = self.table_at(*rule(self.kind, quadrature))
        return self._tables[quadrature]

    def subcells(self) -> Ints:
        """Linear cells of the same kind between the points, as (cells, vertices)."""
        number = {tuple(index): k for k, index in enumerate(self.lattice.tolist())}
        factors, vertices = simplex_factors(self.kind), np.array(self.kind.vertices)
        cells = []
        for simplices in itertools.product(*(_subsimplices(len(axes), self.degree) for axes in factors)):
            corners = np.zeros_like(vertices)
            for axes, simplex in zip(factors, simplices, strict=True):
                corners[:, axes] = simplex[vertices[:, axes] @ np.arange(1, len(axes) + 1)]
            cells.append([number[tuple(corner)] for corner in corners.tolist()])
        return np.array(cells)


@functools.cache
def element(kind: CellKind, degree: int, is_modal: bool = False) -> Element:
    """The Element of this kind and degree, which is built only once."""
    return Element(kind, degree, is_modal)


def _orthonormal(kind: CellKind, degree: int, points: NDArray[Any]) -> NDArray[Any]:
    values = np.ones((len(points), 1))
    for axes in simplex_factors(kind):
        factor = dubiner(points[:, axes], degree)
        width = values.shape[1] * factor.shape[1]
        values = (values[:, :, None] * factor[:, None, :]).reshape(len(points), width)
    return values


def _lattice(kind: CellKind, degree: int) -> Ints:
    """The points' whole-number coordinates, if they were evenly spaced in a cell of this side."""
    factors = [multi_indices(len(axes), degree).tolist() for axes in simplex_factors(kind)]
    every = [tuple(itertools.chain(*parts)) for parts in itertools.product(*factors)]
    vertices = [tuple(degree * x for x in vertex) for vertex in kind.vertices]
    return np.array(vertices + [index for index in every if index not in vertices])


def _subsimplices(dimension: int, degree: int) -> list[Ints]:
    """Freudenthal's subdivision of a simplex: paths of unit steps in the coordinates y_k = x_k + x_(k+1) +
    ...
    """
    found = []
    for start in itertools.product(range(degree), repeat=dimension):
        for steps in itertools.permutations(np.eye(dimension, dtype=int)):
            simplex = -np.diff(np.cumsum([np.array(start), *steps], axis=0), axis=1, append=0)
            if (simplex >= 0).all():
                if np.linalg.det(simplex[1:] - simplex[0]) < 0:
                    simplex[:2] = simplex[1::-1].copy()
                found.append(simplex)
    return found
