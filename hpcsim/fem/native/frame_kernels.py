"""Vectors as tuples, and a cell's map at one point. `table` is a reference.Table."""

from typing import Any

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined


@inlined
def cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def plus(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def unit(a: Any) -> Any:
    """The vector scaled to length 1. A zero vector stays zero."""
    return plus((0.0, 0.0, 0.0), 1.0 / np.sqrt(dot(a, a) + 1e-300), a)


@inlined
def row_of(vectors: Floats, index: int) -> Any:
    return vectors[index, 0], vectors[index, 1], vectors[index, 2]


@inlined
def frame_at(points: Floats, nodes: Ints, cell: int, table: Any, q: int) -> Any:
    """The Jacobian's columns and determinant. Unit normals are the missing columns of a line or a surface."""
    a = b = c = (0.0, 0.0, 0.0)
    for index in range(table.active.shape[1]):
        vertex = table.active[q, index]
        node = nodes[cell, vertex]
        point = (points[node, 0], points[node, 1], points[node, 2])
        a = plus(a, table.gradients[q, vertex, 0], point)
        b = plus(b, table.gradients[q, vertex, 1], point)
        c = plus(c, table.gradients[q, vertex, 2], point)
    if table.dimension == 0:
        return a, b, c, 1.0
    if table.dimension == 1:
        b = unit(cross(a, (1.0, 0.0, 0.0) if abs(a[0]) < abs(a[1]) else (0.0, 1.0, 0.0)))
        return a, b, unit(cross(a, b)), np.sqrt(dot(a, a))
    if table.dimension == 2:
        normal = cross(a, b)
        return a, b, unit(normal), np.sqrt(dot(normal, normal))
    return a, b, c, dot(cross(a, b), c)


@inlined
def pushed(frame: Any, reference: Any) -> Any:
    """J^-T times a gradient or a normal in the reference cell."""
    a, b, c, determinant = frame
    vector = plus((0.0, 0.0, 0.0), reference[0] / determinant, cross(b, c))
    vector = plus(vector, reference[1] / determinant, cross(c, a))
    return plus(vector, reference[2] / determinant, cross(a, b))


@inlined
def gradient_of(frame: Any, table: Any, q: int, function: int) -> Any:
    slopes = table.gradients
    return pushed(frame, (slopes[q, function, 0], slopes[q, function, 1], slopes[q, function, 2]))
