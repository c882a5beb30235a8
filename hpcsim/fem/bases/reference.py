"""Linear shape functions and quadrature rules on the reference cells."""

import functools
from typing import Literal, NamedTuple

import numpy as np

from hpcsim.fem.bases.polynomials import gauss_rule
from hpcsim.mesh.cells import LINE, QUADRILATERAL, TRIANGLE, CellKind
from hpcsim.support.arrays import Floats, Ints, in_3d

# "nodal" integrates at the vertices, "centre" with one point, and "gauss" is exact for a linear mass matrix.
# A number asks for that many Gauss points along each axis.
Quadrature = Literal["nodal", "centre", "gauss"] | int


class Table(NamedTuple):
    """The shape functions at the points of a rule. Gradients always have three components."""

    dimension: int
    weights: Floats  # (points,)
    values: Floats  # (points, functions)
    gradients: Floats  # (points, functions, 3)
    active: Ints  # (points, n): the functions whose gradient is not zero there


def simplex_factors(kind: CellKind) -> list[list[int]]:
    """The reference axes of each of the simplices whose product is the cell."""
    if kind.is_simplex:
        return [list(range(kind.dimension))] if kind.dimension else []
    return [[0, 1], [2]] if kind.name == "wedge" else [[axis] for axis in range(kind.dimension)]


def shape_functions(kind: CellKind, points: Floats) -> tuple[Floats, Floats]:
    """The linear shape functions (points, vertices) and their reference gradients (points, vertices, 3)."""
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


@functools.cache
def rule(kind: CellKind, quadrature: Quadrature) -> tuple[Floats, Floats]:
    """The points and weights of a quadrature rule on the reference cell."""
    if isinstance(quadrature, int):
        points, weights = np.zeros((1, 0)), np.ones(1)
        for axes in simplex_factors(kind):
            more, masses = gauss_rule(len(axes), quadrature)
            points = np.hstack([np.repeat(points, len(more), axis=0), np.tile(more, (len(points), 1))])
            weights = np.outer(weights, masses).ravel()
        return points, weights
    points = np.array(kind.vertices, dtype=float)
    centre = points.mean(axis=0)
    if quadrature == "centre":
        points = centre[None]
    elif quadrature == "gauss":  # each vertex, drawn towards the centre
        for axes in simplex_factors(kind):
            points[:, axes] = centre[axes] + (points[:, axes] - centre[axes]) / np.sqrt(len(axes) + 2)
    return points, np.full(len(points), rule(kind, 1)[1][0] / len(points))


def table_at(kind: CellKind, points: Floats, weights: Floats) -> Table:
    active = np.tile(np.arange(len(kind.vertices)), (len(points), 1))
    return Table(kind.dimension, weights, *shape_functions(kind, points), active)


@functools.cache
def tabulate(kind: CellKind, quadrature: Quadrature) -> Table:
    """The linear shape functions at the points of a rule."""
    table = table_at(kind, *rule(kind, quadrature))
    return table._replace(active=np.array([np.flatnonzero(row.any(axis=1)) for row in table.gradients]))


@functools.cache
def face_rule(kind: CellKind, corners: tuple[int, ...], count: int) -> tuple[Floats, Floats, Floats]:
    """Points and weights on the face with these corners, and its outward normal, as long as its Jacobian."""
    if kind is LINE:
        return np.array([corners], dtype=float), np.ones(1), np.array([2.0 * corners[0] - 1, 0, 0])
    shape = {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}[len(corners)]
    on_face, weights = rule(shape, count)
    vertices = in_3d(kind.vertices)
    face = vertices[list(corners)]
    normal = np.cross(face[1] - face[0], (0, 0, 1) if shape is LINE else face[-1] - face[0])
    normal *= np.sign(normal @ (face[0] - vertices.mean(axis=0)))
    return shape_functions(shape, on_face)[0] @ face[:, : kind.dimension], weights, normal
