"""Integrals over cells and faces.

`table` is the reference.Table of a cell's map, and `basis` that of its element at the same points.
`rows` is a rows.Rows, `material` an integrands.Material, and a side an interior_penalty.Side.
"""

from typing import Any

import numpy as np

from hpcsim.fem.native.frame_kernels import dot, frame_at, gradient_of, plus, pushed, row_of, unit
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel

# An entry this far below the cell's largest is round-off. Without them, stencils stay small.
_NEGLIGIBLE = 1e-11
# The same for modal bases, where no row sum makes up for what is left out.
_ROUND_OFF = 1e-13


@inlined
def _axes(material: Any, cell: int, frame: Any, dimension: int) -> Any:
    """The unit vectors of the fibre and the sheet, made orthogonal. A line is its own fibre."""
    if dimension == 1:
        return unit(frame[0]), frame[1]
    fibre, sheet = frame[2] if dimension == 3 else frame[1], (0.0, 0.0, 0.0)
    if len(material.fibres):
        fibre = row_of(material.fibres, cell)
    if len(material.sheets):
        sheet = row_of(material.sheets, cell)
    fibre = unit(fibre)
    return fibre, unit(plus(sheet, -dot(sheet, fibre), fibre))


@inlined
def _conducted(sigma: Floats, cell: int, axes: Any, vector: Any) -> Any:
    """The current (across I + (along - across) a a^T + (sheet - across) s s^T) vector."""
    across = sigma[cell, 1]
    current = plus((0.0, 0.0, 0.0), across, vector)
    current = plus(current, (sigma[cell, 0] - across) * dot(axes[0], vector), axes[0])
    return plus(current, (sigma[cell, 2] - across) * dot(axes[1], vector), axes[1])


@inlined
def _add(rows: Any, row: int, column: int, value: float) -> None:
    if row < len(rows.ends):
        place = rows.starts[row]
        while place < rows.ends[row] and rows.columns[place] != column:
            place += 1
        if place == rows.ends[row]:
            if rows.is_fixed:
                return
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
            _, _, normal, determinant = frame_at(points, nodes, cell, table, q)
            result[cell, q] = -determinant if table.dimension == 2 and normal[2] < 0 else determinant
    return result


@kernel
def first_gradients(points: Floats, nodes: Ints, table: Any) -> Floats:
    """The gradients of the shape functions at the first quadrature point: (cells, vertices, 3)."""
    result = np.empty((len(nodes), nodes.shape[1], 3))
    for cell in range(len(nodes)):
        frame = frame_at(points, nodes, cell, table, 0)
        for vertex in range(nodes.shape[1]):
            x, y, z = gradient_of(frame, table, 0, vertex)
            result[cell, vertex, 0], result[cell, vertex, 1], result[cell, vertex, 2] = x, y, z
    return result


@kernel
def field_gradients(points: Floats, nodes: Ints, table: Any, basis: Any, coefficients: Floats) -> Floats:
    """The gradient of the function with these coefficients in each cell, as (cells, points, 3)."""
    result = np.empty((len(nodes), len(table.weights), 3))
    for cell in range(len(nodes)):
        for q in range(len(table.weights)):
            slope = (0.0, 0.0, 0.0)
            for i in range(coefficients.shape[1]):
                slope = plus(slope, coefficients[cell, i], row_of(basis.gradients[q], i))
            x, y, z = pushed(frame_at(points, nodes, cell, table, q), slope)
            result[cell, q, 0], result[cell, q, 1], result[cell, q, 2] = x, y, z
    return result


@kernel
def flux_moments(
    points: Floats, nodes: Ints, table: Any, basis: Any, material: Any, vectors: Floats
) -> Floats:
    """Each cell's integrals of grad N_i . sigma v, for a vector v that is given as (cells, points, 3)."""
    result = np.zeros((len(nodes), basis.values.shape[1]))
    for cell in range(len(nodes)):
        for q in range(len(table.weights)):
            frame = frame_at(points, nodes, cell, table, q)
            axes, weight = _axes(material, cell, frame, table.dimension), table.weights[q] * abs(frame[3])
            current = _conducted(material.sigma, cell, axes, row_of(vectors[cell], q))
            for i in range(result.shape[1]):
                result[cell, i] += weight * dot(gradient_of(frame, basis, q, i), current)
    return result


@kernel
def face_jacobians(points: Floats, nodes: Ints, table: Any, normal: Floats) -> Floats:
    """Area per reference area at each point of a face, by Nanson's formula."""
    result = np.empty((len(nodes), len(table.weights)))
    for cell in range(len(nodes)):
        for q in range(len(table.weights)):
            frame = frame_at(points, nodes, cell, table, q)
            outward = pushed(frame, (normal[0], normal[1], normal[2]))
            result[cell, q] = abs(frame[3]) * np.sqrt(dot(outward, outward))
    return result


@kernel
def add_stiffness(
    rows: Any,
    points: Floats,
    nodes: Ints,
    table: Any,
    dofs: Ints,
    basis: Any,
    material: Any,
    factor: Floats,
    is_nodal: bool,
) -> None:
    """Adds K_ij = integral of factor grad N_i .

    sigma grad N_j. `factor` is (cells, points), or empty for 1.
    """
    size, active = dofs.shape[1], basis.active.shape[1]
    local, currents = np.empty((size, size)), np.empty((active, 3))
    for cell in range(len(nodes)):
        local[:] = 0.0
        for q in range(len(table.weights)):
            frame = frame_at(points, nodes, cell, table, q)
            axes, weight = _axes(material, cell, frame, table.dimension), table.weights[q] * abs(frame[3])
            if len(factor):
                weight *= factor[cell, q]
            for i in range(active):
                mine = gradient_of(frame, basis, q, basis.active[q, i])
                currents[i, 0], currents[i, 1], currents[i, 2] = _conducted(material.sigma, cell, axes, mine)
                for j in range(i + 1):
                    local[basis.active[q, i], basis.active[q, j]] += weight * dot(mine, row_of(currents, j))
        largest = 0.0
        for i in range(size):
            for j in range(i):
                largest = max(largest, abs(local[i, j]))
            if is_nodal:
                local[i, i] = 0.0
            largest = max(largest, local[i, i])
        # A nodal basis takes its diagonals from the row sums, which keeps the constants in the null space.
        smallest = 0.0 if rows.is_fixed else (_NEGLIGIBLE if is_nodal else _ROUND_OFF) * largest
        for i in range(size):
            for j in range(i):
                if abs(local[i, j]) > smallest:
                    _add(rows, dofs[cell, i], dofs[cell, j], local[i, j])
                    _add(rows, dofs[cell, j], dofs[cell, i], local[i, j])
                    if is_nodal:
                        local[i, i] -= local[i, j]
                        local[j, j] -= local[i, j]
        for i in range(size):
            if local[i, i] != 0.0:
                _add(rows, dofs[cell, i], dofs[cell, i], local[i, i])


@inlined
def _normal_fluxes(points: Floats, side: Any, face: int, q: int, fluxes: Floats) -> Any:
    """Sets n . sigma grad N_i. Returns n . sigma n, the face's Jacobian, and that over the cell's."""
    frame = frame_at(points, side.nodes, face, side.table, q)
    outward = pushed(frame, (side.normal[0], side.normal[1], side.normal[2]))
    ratio, normal = np.sqrt(dot(outward, outward)), unit(outward)
    sigma = side.material.sigma
    current = _conducted(sigma, face, _axes(side.material, face, frame, side.table.dimension), normal)
    for i in range(len(fluxes)):
        fluxes[i] = dot(current, gradient_of(frame, side.basis, q, i))
    conductivity = dot(current, normal)
    return conductivity if conductivity > _ROUND_OFF * sigma[face, 0] else 0.0, ratio * abs(frame[3]), ratio


@kernel
def add_face_terms(rows: Any, points: Floats, mine: Any, theirs: Any, symmetry: float, is_wall: bool) -> None:
    """Adds the face terms of interior_penalty.py to the rows of the cells `mine`.

    Beyond a wall, u is zero.
    """
    size, other_size = mine.dofs.shape[1], 0 if is_wall else theirs.dofs.shape[1]
    local = np.empty((size, size + other_size))
    fluxes, jumps = np.empty(size + other_size), np.empty(size + other_size)
    for face in range(len(mine.nodes)):
        local[:] = 0.0
        for q in range(len(mine.table.weights)):
            here, area, ratio = _normal_fluxes(points, mine, face, q, fluxes[:size])
            there, _, other_ratio = _normal_fluxes(points, theirs, face, q, fluxes[size:])
            if here == 0.0 or there == 0.0:
                continue
            share = 1.0 if is_wall else there / (here + there)
            penalty = (
                share**2 * here * mine.trace * ratio + (1 - share) ** 2 * there * theirs.trace * other_ratio
            )
            for j in range(size):
                fluxes[j], jumps[j] = share * fluxes[j], mine.basis.values[q, j]
            for j in range(other_size):
                fluxes[size + j], jumps[size + j] = (share - 1) * fluxes[size + j], -theirs.basis.values[q, j]
            weight = area * mine.table.weights[q]
            for i in range(size):
                of_jump, of_flux = weight * (penalty * jumps[i] - symmetry * fluxes[i]), weight * jumps[i]
                for j in range(size + other_size):
                    local[i, j] += of_jump * jumps[j] - of_flux * fluxes[j]
        smallest = _ROUND_OFF * abs(local[0, 0])
        for i in range(size):
            row = mine.dofs[face, i]
            for j in range(size):
                if abs(local[i, j]) > smallest:
                    _add(rows, row, mine.dofs[face, j], local[i, j])
            for j in range(other_size):  # no other face has these columns
                if abs(local[i, size + j]) > smallest:
                    rows.columns[rows.ends[row]] = theirs.dofs[face, j]
                    rows.values[rows.ends[row]] = local[i, size + j]
                    rows.ends[row] += 1


@kernel
def add_mass(rows: Any, dofs: Ints, values: Floats, measure: Floats, upwind: Floats) -> None:
    """Adds M_ij = sum over the quadrature points of measure (N_i + upwind_i) N_j.

    `values` is (functions, points), and `upwind` is (cells, functions) or empty for none.
    """
    for cell in range(len(dofs)):
        smallest = _ROUND_OFF * measure[cell].sum()
        for i in range(dofs.shape[1]):
            shift = upwind[cell, i] if len(upwind) else 0.0
            for j in range(dofs.shape[1]):
                entry = 0.0
                for q in range(values.shape[1]):
                    entry += measure[cell, q] * (values[i, q] + shift) * values[j, q]
                if abs(entry) > smallest:
                    _add(rows, dofs[cell, i], dofs[cell, j], entry)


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
