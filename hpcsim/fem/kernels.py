"""Integrals over cells. `table` is a reference.Table, and `rows` an assembly.Rows."""

from typing import Any

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel

# An entry this far below the cell's largest is round-off. Without them, stencils stay small.
_NEGLIGIBLE = 1e-11


@inlined
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _plus(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def _unit(a: Any) -> Any:
    return _plus((0.0, 0.0, 0.0), 1.0 / np.sqrt(_dot(a, a)), a)


@inlined
def _frame(points: Floats, nodes: Ints, cell: int, table: Any, q: int) -> Any:
    """The Jacobian's columns and determinant. A surface gets its unit normal as the third column."""
    a = b = c = (0.0, 0.0, 0.0)
    for index in range(table.active.shape[1]):
        vertex = table.active[q, index]
        node = nodes[cell, vertex]
        point = (points[node, 0], points[node, 1], points[node, 2])
        a = _plus(a, table.gradients[q, vertex, 0], point)
        b = _plus(b, table.gradients[q, vertex, 1], point)
        c = _plus(c, table.gradients[q, vertex, 2], point)
    if table.dimension == 1:
        return a, b, c, np.sqrt(_dot(a, a))
    if table.dimension == 2:
        normal = _cross(a, b)
        return a, b, _unit(normal), np.sqrt(_dot(normal, normal))
    return a, b, c, _dot(_cross(a, b), c)


@inlined
def _gradient(frame: Any, table: Any, q: int, vertex: int) -> Any:
    a, b, c, determinant = frame
    gradient = _plus((0.0, 0.0, 0.0), table.gradients[q, vertex, 0] / determinant, _cross(b, c))
    gradient = _plus(gradient, table.gradients[q, vertex, 1] / determinant, _cross(c, a))
    return _plus(gradient, table.gradients[q, vertex, 2] / determinant, _cross(a, b))


@inlined
def _add(rows: Any, row: int, column: int, value: float) -> None:
    if row < len(rows.ends):
        place = rows.starts[row]
        while place < rows.ends[row] and rows.columns[place] != column:
            place += 1
        if place == rows.ends[row]:
            rows.ends[row] += 1
            rows.columns[place] = column
            rows.values[place] = 0.0
        rows.values[place] += value


@kernel
def determinants(points: Floats, nodes: Ints, table: Any) -> Floats:
    """det J at each quadrature point. On a surface, its sign is that of the normal's z component."""
    result = np.empty((len(nodes), len(table.weights)))
    for cell in range(len(nodes)):
        for q in range(len(table.weights)):
            _, _, normal, determinant = _frame(points, nodes, cell, table, q)
            result[cell, q] = -determinant if table.dimension == 2 and normal[2] < 0 else determinant
    return result


@kernel
def first_gradients(points: Floats, nodes: Ints, table: Any) -> Floats:
    """The gradients of the shape functions at the first quadrature point: (cells, vertices, 3)."""
    result = np.empty((len(nodes), nodes.shape[1], 3))
    for cell in range(len(nodes)):
        frame = _frame(points, nodes, cell, table, 0)
        for vertex in range(nodes.shape[1]):
            x, y, z = _gradient(frame, table, 0, vertex)
            result[cell, vertex, 0], result[cell, vertex, 1], result[cell, vertex, 2] = x, y, z
    return result


@kernel
def add_stiffness(
    rows: Any, points: Floats, nodes: Ints, table: Any, sigma: Floats, fibres: Floats, factor: Floats
) -> None:
    """K_ij = integral of factor grad N_i . (across I + (along - across) a a^T) grad N_j.

    `sigma` holds along and across for each cell, and `factor` has one column or one for each point.
    The direction a is in `fibres`; if that is empty, it is the cell's last reference axis.
    """
    corners, active = nodes.shape[1], table.active.shape[1]
    local, gradients = np.empty((corners, corners)), np.empty((active, 4))
    for cell in range(len(nodes)):
        local[:] = 0.0
        for q in range(len(table.weights)):
            frame = _frame(points, nodes, cell, table, q)
            if len(fibres):
                fibre = (fibres[cell, 0], fibres[cell, 1], fibres[cell, 2])
            else:
                fibre = _unit(frame[2] if table.dimension == 3 else frame[1])
            weight = table.weights[q] * abs(frame[3]) * factor[cell, min(q, factor.shape[1] - 1)]
            across, excess = weight * sigma[cell, 1], weight * (sigma[cell, 0] - sigma[cell, 1])
            for i in range(active):
                mine = _gradient(frame, table, q, table.active[q, i])
                gradients[i, 0], gradients[i, 1], gradients[i, 2] = mine
                gradients[i, 3] = _dot(mine, fibre)
                for j in range(i):
                    local[table.active[q, i], table.active[q, j]] += (
                        across * _dot(mine, (gradients[j, 0], gradients[j, 1], gradients[j, 2]))
                        + excess * gradients[i, 3] * gradients[j, 3]
                    )
        largest = 0.0
        for i in range(corners):
            for j in range(i):
                largest = max(largest, abs(local[i, j]))
        # Diagonals come from the row sums, which keeps the constants in the null space.
        for i in range(corners):
            for j in range(i):
                if abs(local[i, j]) > _NEGLIGIBLE * largest:
                    _add(rows, nodes[cell, i], nodes[cell, j], local[i, j])
                    _add(rows, nodes[cell, j], nodes[cell, i], local[i, j])
                    local[i, i] -= local[i, j]
                    local[j, j] -= local[i, j]
        for i in range(corners):
            if local[i, i] != 0.0:
                _add(rows, nodes[cell, i], nodes[cell, i], local[i, i])


@kernel
def add_mass(rows: Any, nodes: Ints, table: Any, measure: Floats) -> None:
    """M_ij = sum over the quadrature points of measure N_i N_j."""
    for cell in range(len(nodes)):
        for i in range(nodes.shape[1]):
            for j in range(nodes.shape[1]):
                entry = 0.0
                for q in range(len(table.weights)):
                    entry += measure[cell, q] * table.values[q, i] * table.values[q, j]
                if entry != 0.0:
                    _add(rows, nodes[cell, i], nodes[cell, j], entry)


@kernel
def packed(rows: Any) -> tuple[Floats, Ints, Ints]:
    """The rows without their spare room, in CSR form."""
    pointers = np.zeros(len(rows.ends) + 1, dtype=np.int64)
    for row in range(len(rows.ends)):
        pointers[row + 1] = pointers[row] + rows.ends[row] - rows.starts[row]
    values, columns = np.empty(pointers[-1]), np.empty(pointers[-1], dtype=np.int32)
    for row in range(len(rows.ends)):
        for offset in range(rows.ends[row] - rows.starts[row]):
            values[pointers[row] + offset] = rows.values[rows.starts[row] + offset]
            columns[pointers[row] + offset] = rows.columns[rows.starts[row] + offset]
    return values, columns, pointers
