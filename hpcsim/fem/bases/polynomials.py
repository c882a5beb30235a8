"""Orthonormal polynomials, interpolation points and Gauss rules on the unit simplex."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from hpcsim.support.arrays import Floats, Ints


@functools.cache
def multi_indices(dimension: int, degree: int) -> Ints:
    """All multi-indices whose sum is at most `degree`, sorted by that sum."""
    every = itertools.product(range(degree + 1), repeat=dimension)
    return np.array(sorted((index for index in every if sum(index) <= degree), key=sum))


def _scaled_jacobi(degree: int, alpha: int, u: NDArray[Any], t: NDArray[Any]) -> NDArray[Any]:
    """Evaluates t^n P_n^(alpha, 0)(u / t). The recurrence never divides by t, which vanishes at a vertex."""
    before, value = np.zeros_like(u), np.ones_like(u)
    for n in range(1, degree + 1):
        s = 2 * n + alpha
        if n == 1:
            after = (alpha * t + s * u) / 2
        else:
            after = (s - 1) * (alpha**2 * t + s * (s - 2) * u) * value
            after -= 2 * (n + alpha - 1) * (n - 1) * s * t**2 * before
            after /= 2 * n * (n + alpha) * (s - 2)
        before, value = value, after
    return value


def dubiner(points: NDArray[Any], degree: int) -> NDArray[Any]:
    """The orthonormal basis as (points, functions); on a line it is Legendre's. On a triangle

    phi_ij = sqrt((2i + 1) (2i + 2j + 2)) (1 - y)^i P_i(2x / (1 - y) - 1) P_j^(2i + 1, 0)(2y - 1).
    """
    indices = multi_indices(points.shape[1], degree)
    values = np.ones((len(points), len(indices)), dtype=points.dtype)
    for axis in range(points.shape[1]):
        t = 1 - points[:, axis + 1 :].sum(axis=1)
        for column, index in enumerate(indices):
            alpha, n = 2 * index[:axis].sum() + axis, index[axis]
            factor = _scaled_jacobi(n, alpha, 2 * points[:, axis] - t, t)
            values[:, column] *= np.sqrt(2 * n + alpha + 1) * factor
    return values


def lobatto_point(index: tuple[int, ...]) -> Floats:
    """The barycentric coordinates of the interpolation point with this barycentric index.

    These are Isaac's recursive nodes (SIAM J Sci Comput 42:A4046, 2020). They are Gauss-Lobatto points on
    each edge, and symmetric, so that cells which share a face agree on its points.
    """
    degree = sum(index)
    if degree == 0 or len(index) == 1:
        return np.full(len(index), 1 / len(index))
    inner = roots_jacobi(degree - 1, 1, 1)[0] if degree > 1 else []
    weights = (np.array([-1, *inner, 1]) + 1)[degree - np.array(index)]
    on_faces = [np.insert(lobatto_point(index[:k] + index[k + 1 :]), k, 0.0) for k in range(len(index))]
    return weights @ on_faces / weights.sum()


def gauss_rule(dimension: int, count: int) -> tuple[Floats, Floats]:
    """The points and weights of a Gauss rule with `count` points an axis, exact to degree 2 count - 1."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for axis in range(dimension):
        roots, masses = roots_jacobi(count, axis, 0)
        heights = np.repeat((roots + 1) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - heights), heights])
        weights = np.outer(masses / 2 ** (axis + 1), weights).ravel()
    return points, weights
