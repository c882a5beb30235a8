"""Terms of advection, drift and reaction on linear elements. `cells` is a pattern.Cells.

A matrix is its values on the mesh's one pattern. A coefficient is given at each cell's corners, or by one row
for all cells, and is interpolated between them. The test function of a node is T = N + cells.upwind.
"""

from typing import Any

import numpy as np

from hpcsim.fem.native.frame_kernels import dot, frame_at, gradient_of, plus, row_of
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel


@inlined
def _at_corners(table: Any, q: int, values: Floats, cell: int) -> float:
    value = 0.0
    for corner in range(values.shape[1]):
        value += table.values[q, corner] * values[min(cell, len(values) - 1), corner]
    return value


@inlined
def _at_nodes(cells: Any, cell: int, q: int, values: Floats) -> float:
    value = 0.0
    for corner in range(cells.nodes.shape[1]):
        value += cells.table.values[q, corner] * values[cells.nodes[cell, corner]]
    return value


@inlined
def _weighed(cells: Any, cell: int, q: int) -> Any:
    """The frame, and the measure of the point. That may be a ring or a sphere of radius x."""
    frame = frame_at(cells.points, cells.nodes, cell, cells.table, q)
    weight = cells.table.weights[q] * abs(frame[3])
    if cells.power:
        weight *= 2 * np.pi * cells.power * _at_nodes(cells, cell, q, cells.points[:, 0]) ** cells.power
    return frame, weight


@inlined
def _slopes(cells: Any, cell: int, q: int, slopes: Floats) -> float:
    """Sets grad N, and returns the measure."""
    frame, weight = _weighed(cells, cell, q)
    for i in range(len(slopes)):
        slopes[i, 0], slopes[i, 1], slopes[i, 2] = gradient_of(frame, cells.table, q, i)
    return weight


@inlined
def _test(cells: Any, cell: int, q: int, i: int) -> float:
    return cells.table.values[q, i] + (cells.upwind[cell, i] if len(cells.upwind) else 0.0)


@inlined
def _scatter(matrix: Floats, cells: Any, cell: int, local: Floats) -> None:
    for i in range(len(local)):
        for j in range(len(local)):
            matrix[cells.slots[cell, i, j]] += local[i, j]


@kernel
def find_slots(pointers: Ints, columns: Ints, nodes: Ints, rows: Ints) -> Ints:
    """Where each cell's entries lie among the values. Those of other ranks' rows go to a spare one."""
    slots = np.full((len(nodes), nodes.shape[1], nodes.shape[1]), len(columns), dtype=np.int32)
    for cell in range(len(nodes)):
        for i in range(nodes.shape[1]):
            if nodes[cell, i] < len(pointers) - 1:
                for place in range(pointers[nodes[cell, i]], pointers[nodes[cell, i] + 1]):
                    for j in range(nodes.shape[1]):
                        if columns[place] == rows[nodes[cell, j]]:
                            slots[cell, i, j] = place
    return slots


@kernel
def add_advection(matrix: Floats, cells: Any, velocity: Floats, potential: Floats) -> None:
    """C_ij = integral of T_i (v - grad potential) . grad N_j. `velocity` is (cells, corners, 3)."""
    size = cells.nodes.shape[1]
    local, slopes = np.empty((size, size)), np.empty((size, 3))
    for cell in range(len(cells.nodes)):
        local[:] = 0.0
        for q in range(len(cells.table.weights)):
            weight, v = _slopes(cells, cell, q, slopes), (0.0, 0.0, 0.0)
            for i in range(size):
                v = plus(v, cells.table.values[q, i], row_of(velocity[cell], i))
                v = plus(v, -potential[cells.nodes[cell, i]], row_of(slopes, i))
            for i in range(size):
                for j in range(size):
                    local[i, j] += weight * _test(cells, cell, q, i) * dot(v, row_of(slopes, j))
        _scatter(matrix, cells, cell, local)


@kernel
def add_drift(
    residual: Floats, by_c: Floats, by_U: Floats, cells: Any, w: Floats, c: Floats, U: Floats
) -> None:
    """r_i = integral of w c grad U . grad N_i for each species, and unless they are empty, its derivatives.

    All arrays but U begin with an axis for the species.
    """
    nodes, slots, shapes, weights = cells.nodes, cells.slots, cells.table.values, cells.table.weights
    size, species, has_slopes = nodes.shape[1], len(c), len(by_c) > 0
    # In a simplex all points share the gradients, and without an axis the measure too.
    together = len(weights) if size == cells.table.dimension + 1 and not cells.power else 1
    slopes, along, products = np.empty((size, 3)), np.empty(size), np.empty((size, size))
    moments, of_c, of_U = np.empty(size), np.empty((species, size, size)), np.empty((species, size, size))
    for cell in range(len(nodes)):
        if has_slopes:
            of_c[:], of_U[:] = 0.0, 0.0
        own = min(cell, w.shape[1] - 1)
        for first in range(0, len(weights), together):
            weight, field = _slopes(cells, cell, first, slopes), (0.0, 0.0, 0.0)
            for i in range(1, size):
                field = plus(field, U[nodes[cell, i]] - U[nodes[cell, 0]], row_of(slopes, i))
            for i in range(size):
                along[i] = dot(field, row_of(slopes, i))
                for j in range(size * has_slopes):
                    products[i, j] = dot(row_of(slopes, i), row_of(slopes, j))
            for s in range(species):
                for j in range(size):
                    moments[j] = 0.0
                for q in range(first, first + together):
                    mobility = 0.0
                    for j in range(size):
                        mobility += shapes[q, j] * w[s, own, j]
                    for j in range(size):
                        moments[j] += weight * mobility * shapes[q, j]
                amount = 0.0
                for j in range(size):
                    amount += moments[j] * c[s, nodes[cell, j]]
                for i in range(size):
                    residual[s, nodes[cell, i]] += amount * along[i]
                    for j in range(size * has_slopes):
                        of_c[s, i, j] += along[i] * moments[j]
                        of_U[s, i, j] += amount * products[i, j]
        for s in range(len(by_c)):
            for i in range(size):
                for j in range(size):
                    by_c[s, slots[cell, i, j]] += of_c[s, i, j]
                    by_U[s, slots[cell, i, j]] += of_U[s, i, j]


@kernel
def add_product(
    residual: Floats, by_a: Floats, by_b: Floats, cells: Any, k: Floats, a: Floats, b: Floats
) -> None:
    """r_i = integral of T_i k a b, and unless they are empty, its derivatives."""
    size = cells.nodes.shape[1]
    of_a, of_b = np.empty((size, size)), np.empty((size, size))
    for cell in range(len(cells.nodes)):
        of_a[:], of_b[:] = 0.0, 0.0
        for q in range(len(cells.table.weights)):
            weight = _weighed(cells, cell, q)[1] * _at_corners(cells.table, q, k, cell)
            first, second = _at_nodes(cells, cell, q, a), _at_nodes(cells, cell, q, b)
            for i in range(size):
                tested = weight * _test(cells, cell, q, i)
                residual[cells.nodes[cell, i]] += tested * first * second
                for j in range(size if len(by_a) else 0):
                    of_a[i, j] += tested * second * cells.table.values[q, j]
                    of_b[i, j] += tested * first * cells.table.values[q, j]
        if len(by_a):
            _scatter(by_a, cells, cell, of_a)
            _scatter(by_b, cells, cell, of_b)


@kernel
def add_differences(residual: Floats, pointers: Ints, nodes: Ints, matrix: Floats, c: Floats) -> None:
    """r += A c for an A whose rows sum to zero. In this form, what leaves one node enters another."""
    for row in range(len(residual)):
        for place in range(pointers[row], pointers[row + 1]):
            residual[row] += matrix[place] * (c[nodes[place]] - c[row])


@kernel
def add_products(
    residual: Floats,
    pointers: Ints,
    nodes: Ints,
    matrix: Floats,
    fields: Ints,
    factor: float,
    c: Floats,
    more: Floats,
) -> None:
    """r += A (factor c + more), in each of these fields' rows of the arrays."""
    for field in fields:
        for row in range(residual.shape[1]):
            for place in range(pointers[row], pointers[row + 1]):
                residual[field, row] += matrix[place] * (
                    factor * c[field, nodes[place]] + more[field, nodes[place]]
                )


@kernel
def largest_in_rows(first: Floats, second: Floats) -> Floats:
    """The largest size in each row of two arrays, as (2, rows). A row that has NaN gets infinity."""
    largest = np.zeros((2, len(first)))
    for k, array in enumerate((first, second)):
        for row in range(len(array)):
            for value in array[row]:
                if not abs(value) <= largest[k, row]:
                    largest[k, row] = np.inf if np.isnan(value) else abs(value)
    return largest
