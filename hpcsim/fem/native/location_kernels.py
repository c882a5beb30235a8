"""Finds the cells of many points, through a grid of bins.

Every kind of cell is the image of its reference cell under a map that is linear in each coordinate.
"""

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel

_NEWTON_STEPS, _CONVERGED = 10, 1e-7


@kernel
def fill_bins(lowest: Ints, highest: Ints, shape: Ints, places: Ints, cells: Ints) -> None:
    """Enters each cell in the bins between its two corners. With empty `cells` it only counts."""
    for cell in range(len(lowest)):
        for i in range(lowest[cell, 0], highest[cell, 0] + 1):
            for j in range(lowest[cell, 1], highest[cell, 1] + 1):
                for k in range(lowest[cell, 2], highest[cell, 2] + 1):
                    at = (i * shape[1] + j) * shape[2] + k
                    if len(cells):
                        cells[places[at]] = cell
                    places[at] += 1


@inlined
def _row(
    maps: Floats, cell: int, axis: int, u: float, v: float, w: float
) -> tuple[float, float, float, float]:
    """One coordinate of the map's value, and its derivatives.

    Coefficient 4a + 2b + c is that of u^a v^b w^c.
    """
    c0, c1 = maps[cell, 0, axis] + w * maps[cell, 1, axis], maps[cell, 2, axis] + w * maps[cell, 3, axis]
    c2, c3 = maps[cell, 4, axis] + w * maps[cell, 5, axis], maps[cell, 6, axis] + w * maps[cell, 7, axis]
    along_w = (
        maps[cell, 1, axis] + v * maps[cell, 3, axis] + u * (maps[cell, 5, axis] + v * maps[cell, 7, axis])
    )
    return c0 + v * c1 + u * (c2 + v * c3), c2 + v * c3, c1 + u * c3, along_w


@inlined
def _inverted(
    maps: Floats, cell: int, simplex: int, points: Floats, n: int
) -> tuple[float, float, float, float]:
    """A point's reference coordinates by Newton's method, and how far these lie outside the reference cell.

    The cell's first `simplex` axes form a simplex.
    """
    u = v = w = 0.25
    for _ in range(1 if simplex == 3 else _NEWTON_STEPS):
        x, a, b, c = _row(maps, cell, 0, u, v, w)
        y, d, e, f = _row(maps, cell, 1, u, v, w)
        z, g, h, i = _row(maps, cell, 2, u, v, w)
        x, y, z = points[n, 0] - x, points[n, 1] - y, points[n, 2] - z
        scale = 1 / (a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g))
        du = scale * (x * (e * i - f * h) + y * (c * h - b * i) + z * (b * f - c * e))
        dv = scale * (x * (f * g - d * i) + y * (a * i - c * g) + z * (c * d - a * f))
        dw = scale * (x * (d * h - e * g) + y * (b * g - a * h) + z * (a * e - b * d))
        u, v, w = u + du, v + dv, w + dw
        if simplex == 3 or abs(du) + abs(dv) + abs(dw) < _CONVERGED:
            if simplex == 3:
                beyond = max(u + v + w - 1, 0.0)
            elif simplex == 2:
                beyond = max(u + v - 1, 0.0) + max(w - 1, 0.0)
            else:
                beyond = max(u - 1, 0.0) + max(v - 1, 0.0) + max(w - 1, 0.0)
            return u, v, w, beyond + max(-u, 0.0) + max(-v, 0.0) + max(-w, 0.0)
    return u, v, w, np.inf


@kernel
def search(
    points: Floats,
    wanted: Ints,
    bins: Ints,
    starts: Ints,
    cells: Ints,
    boxes: Floats,
    maps: Floats,
    simplices: Ints,
    groups: Ints,
) -> tuple[Ints, Floats, Floats]:
    """For each point: the cell that it overshoots least, its reference coordinates there, and that overshoot.

    The cells of the point's bin are tried whose boxes hold it, and whose group it wants; -1 wants any.
    """
    found, places = np.full(len(points), -1), np.zeros((len(points), 3))
    overshoots = np.full(len(points), np.inf)
    for n in range(len(points)):
        for entry in range(starts[bins[n]], starts[bins[n] + 1]):
            cell = cells[entry]
            is_near = wanted[n] < 0 or wanted[n] == groups[cell]
            for axis in range(3):
                is_near &= boxes[cell, 0, axis] <= points[n, axis] <= boxes[cell, 1, axis]
            if is_near:
                u, v, w, overshoot = _inverted(maps, cell, simplices[cell], points, n)
                if overshoot < overshoots[n]:
                    found[n], overshoots[n], places[n, 0], places[n, 1], places[n, 2] = (
                        cell,
                        overshoot,
                        u,
                        v,
                        w,
                    )
                    if overshoot == 0:
                        break
    return found, places, overshoots
