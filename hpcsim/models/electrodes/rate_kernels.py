"""The rates of reactions at points, with their derivatives. `directions` is a kinetics.Directions."""

from typing import Any

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel

# Beyond this the exponential is no rate of any reaction. It stays finite, so that Newton can come back.
_LARGEST_EXPONENT = 200.0


@inlined
def _power(c: float, order: float, trace: float) -> tuple[float, float]:
    """c^order and its slope. Below the `trace`, an order under 1 gives way to a law with a finite slope."""
    if order == 0:
        return 1.0, 0.0
    if order >= 1 and order == int(order):
        lower = c ** (int(order) - 1)
        return lower * c, order * lower
    size = abs(c) + trace
    if order < 0:
        return size**order, order * size ** (order - 1) * (1.0 if c >= 0 else -1.0)
    lower = size ** (order - 1)
    return lower * c, lower * (1 + (order - 1) * abs(c) / size)


@inlined
def _product(c: Floats, point: int, orders: Floats, traces: Floats, slopes: Floats) -> float:
    """Returns prod c^orders at one point, and sets its derivatives."""
    product = 1.0
    for j in range(len(orders)):
        value, slope = _power(c[j, point], orders[j], traces[j])
        for i in range(j):
            slopes[i] *= value
        slopes[j] = product * slope
        product *= value
    return product


@kernel
def power_law(c: Floats, orders: Floats, traces: Floats) -> tuple[Floats, Floats]:
    """prod c^orders at each point, and its derivatives as (species, points)."""
    products, by_c, slopes = np.empty(c.shape[1]), np.empty((len(orders), c.shape[1])), np.empty(len(orders))
    for point in range(c.shape[1]):
        products[point] = _product(c, point, orders, traces, slopes)
        for j in range(len(orders)):
            by_c[j, point] = slopes[j]
    return products, by_c


@kernel
def surface_rates(directions: Any, gains: Floats, c: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The sums over the directions of their `gains` times their rates, and the derivatives by c and by eta.

    A direction's rate is its constant times exp(slope (eta - offset) + sum g c) (free sites)^m prod c^orders.
    """
    (count, points), rows = c.shape, gains.shape[1]
    values, by_c, by_eta = np.zeros((rows, points)), np.zeros((rows, count, points)), np.zeros((rows, points))
    slopes = np.empty(count)
    for point in range(points):
        free = 1.0
        for j in range(count):
            free -= directions.is_adsorbed[j] * c[j, point]
        for d in range(len(gains)):
            exponent = directions.slopes[d] * (eta[point] - directions.offsets[d])
            for j in range(count):
                exponent += directions.interactions[d, j] * c[j, point]
            factor = directions.constants[d] * np.exp(min(exponent, _LARGEST_EXPONENT))
            room, by_room = _power(free, directions.sites[d], 1e-9)
            product = _product(c, point, directions.orders[d], directions.traces, slopes)
            rate = factor * room * product
            for j in range(count):
                slopes[j] = factor * (room * slopes[j] - by_room * directions.is_adsorbed[j] * product)
                slopes[j] += rate * directions.interactions[d, j]
            for i in range(rows):
                values[i, point] += gains[d, i] * rate
                by_eta[i, point] += gains[d, i] * rate * directions.slopes[d]
                for j in range(count):
                    by_c[i, j, point] += gains[d, i] * slopes[j]
    return values, by_c, by_eta


@kernel
def integrate(sums: Any, rows: Ints, columns: Ints, entries: Floats, values: Any, factor: float) -> None:
    """Adds a factor times a sparse matrix times each row of `values` to that row of `sums`."""
    for field in range(len(sums)):
        for k in range(len(entries)):
            sums[field, rows[k]] += factor * entries[k] * values[field, columns[k]]
