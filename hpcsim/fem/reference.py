"""Linear shape functions and quadrature rules on the reference cells."""

import functools
import itertools
from typing import Literal, NamedTuple

import numpy as np

from hpcsim.mesh.cells import CellKind
from hpcsim.support.arrays import Floats, Ints

# "nodal" integrates at the vertices, "centre" with one point, and "gauss" is exact for a mass matrix.
Quadrature = Literal["nodal", "centre", "gauss"]


class Table(NamedTuple):
    """The shape functions at the points of a rule. Gradients always have three components."""

    dimension: int
    weights: Floats  # (points,)
    values: Floats  # (points, vertices)
    gradients: Floats  # (points, vertices, 3)
    active: Ints  # (points, n): the vertices whose gradient is not zero there


def simplex_factors(kind: CellKind) -> list[list[int]]:
    """Every cell is a product of simplices. These are the reference axes of each."""
    if kind.is_simplex:
        return [list(range(kind.dimension))]
    return [[0, 1], [2]] if kind.name == "wedge" else [[axis] for axis in range(kind.dimension)]


def shape_functions(kind: CellKind, points: Floats) -> tuple[Floats, Floats]:
    """Values (points, vertices) and reference gradients (points, vertices, 3)."""
    vertices = np.array(kind.vertices, dtype=float)
    values, gradients = np.ones((len(points), len(vertices))), np.zeros((len(points), len(vertices), 3))
    for axes in simplex_factors(kind):
        at_origin = ~vertices[:, axes].any(axis=1)
        slopes = vertices[:, axes] - at_origin[:, None]
        barycentric = at_origin + points[:, axes] @ slopes.T
        gradients *= barycentric[:, :, None]
        gradients[:, :, axes] = values[:, :, None] * slopes
        values *= barycentric
    return values, gradients


def _points(kind: CellKind, quadrature: Quadrature) -> Floats:
    """Rules with equal weights. A Gauss point is a vertex drawn towards the centre."""
    vertices = np.array(kind.vertices, dtype=float)
    centre = vertices.mean(axis=0)
    if quadrature == "centre":
        return centre[None]
    if quadrature == "gauss":
        for axes in simplex_factors(kind):
            vertices[:, axes] = centre[axes] + (vertices[:, axes] - centre[axes]) / np.sqrt(len(axes) + 2)
    return vertices


@functools.cache
def tabulate(kind: CellKind, quadrature: Quadrature) -> Table:
    points = _points(kind, quadrature)
    counts = itertools.chain(*(range(1, len(axes) + 1) for axes in simplex_factors(kind)))
    volume = 1 / np.prod(list(counts))
    values, gradients = shape_functions(kind, points)
    active = np.array([np.flatnonzero(at_point.any(axis=1)) for at_point in gradients])
    return Table(kind.dimension, np.full(len(points), volume / len(points)), values, gradients, active)
