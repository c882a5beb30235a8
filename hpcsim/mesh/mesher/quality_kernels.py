"""Raises the quality of the worst tetrahedra by small moves of their nodes."""

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel

_STEPS = 16


@inlined
def _quality(points: Floats, nodes: Ints, cell: int) -> float:
    a, b, c, d = nodes[cell, 0], nodes[cell, 1], nodes[cell, 2], nodes[cell, 3]
    volume, squares = 0.0, 0.0
    for x in range(3):
        y, z = (x + 1) % 3, (x + 2) % 3
        u, v, w = points[b, x] - points[a, x], points[c, x] - points[a, x], points[d, x] - points[a, x]
        squares += u * u + v * v + w * w + (u - v) ** 2 + (u - w) ** 2 + (v - w) ** 2
        volume += u * (
            (points[c, y] - points[a, y]) * (points[d, z] - points[a, z])
            - (points[c, z] - points[a, z]) * (points[d, y] - points[a, y])
        )
    return np.sqrt(2.0) * volume / (squares / 6 * np.sqrt(squares / 6))


@inlined
def _badness(points: Floats, nodes: Ints, cells: Ints, first: int, last: int) -> float:
    total = 0.0
    for k in range(first, last):
        total += 1 / max(_quality(points, nodes, cells[k]), 1e-30) ** 2
    return total


@kernel
def relax(
    points: Floats,
    nodes: Ints,
    starts: Ints,
    cells: Ints,
    chosen: Ints,
    steps: Floats,
    homes: Floats,
    leashes: Floats,
) -> None:
    """Lowers the sum of 1 / quality^2 over the cells around each chosen node, by a compass search.

    A node's cells are cells[starts[node] : starts[node + 1]], and `steps` holds its first step along each
    axis. It keeps |leashes[node] @ (point - homes[node])| below 1.
    """
    for node in chosen:
        first, last = starts[node], starts[node + 1]
        best, scale = _badness(points, nodes, cells, first, last), 1.0
        for _ in range(_STEPS):
            before = best
            for trial in range(6):
                axis = trial // 2
                old, strain = points[node, axis], 0.0
                points[node, axis] += (1 - 2 * (trial % 2)) * scale * steps[node, axis]
                for row in range(3):
                    part = 0.0
                    for x in range(3):
                        part += leashes[node, row, x] * (points[node, x] - homes[node, x])
                    strain += part * part
                found = _badness(points, nodes, cells, first, last) if strain < 1 else np.inf
                if found < best:
                    best = found
                else:
                    points[node, axis] = old
            if best > 0.98 * before:
                scale /= 2
                if scale < 0.1:
                    break
