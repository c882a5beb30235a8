"""Distances from voxels to triangles. All coordinates are the indices of a grid of cubes."""

import numpy as np

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import inlined, kernel

Vector = tuple[float, float, float]
_BAND = 1.8  # voxels: every corner of a cube that the surface cuts
# Rays pass this far beside the voxels' centres, so that they meet no edge of a regular surface.
_ASIDE = (1.2345e-6, 2.7183e-6)


@inlined
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _on_segment(p: Vector, a: Vector, b: Vector) -> Vector:
    """The offset from p to the nearest point between a and b."""
    edge, start = _minus(b, a), _minus(a, p)
    t = min(max(-_dot(start, edge) / max(_dot(edge, edge), 1e-30), 0.0), 1.0)
    return start[0] + t * edge[0], start[1] + t * edge[1], start[2] + t * edge[2]


@inlined
def _on_triangle(p: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    """The offset from p to the nearest point of a triangle."""
    u, v, w = _minus(b, a), _minus(c, a), _minus(p, a)
    uu, uv, vv, wu, wv = _dot(u, u), _dot(u, v), _dot(v, v), _dot(w, u), _dot(w, v)
    area, s, t = uu * vv - uv * uv, vv * wu - uv * wv, uu * wv - uv * wu
    if s > 0 and t > 0 and s + t < area and area > 1e-12 * uu * vv:
        s, t = s / area, t / area
        return s * u[0] + t * v[0] - w[0], s * u[1] + t * v[1] - w[1], s * u[2] + t * v[2] - w[2]
    best = _on_segment(p, a, b)
    for other in (_on_segment(p, b, c), _on_segment(p, c, a)):
        if _dot(other, other) < _dot(best, best):
            best = other
    return best


@inlined
def _span(corners: Floats, n: int, axis: int, margin: float, size: int) -> tuple[int, int]:
    a, b, c = corners[n, 0, axis], corners[n, 1, axis], corners[n, 2, axis]
    return max(int(np.ceil(min(a, b, c) - margin)), 0), min(int(np.floor(max(a, b, c) + margin)) + 1, size)


@kernel
def nearest_in_band(corners: Floats, squares: Floats, feet: Floats) -> None:
    """Lowers the squared distances of the voxels near the triangles, and notes their nearest points."""
    for n in range(len(corners)):
        a = corners[n, 0, 0], corners[n, 0, 1], corners[n, 0, 2]
        b = corners[n, 1, 0], corners[n, 1, 1], corners[n, 1, 2]
        c = corners[n, 2, 0], corners[n, 2, 1], corners[n, 2, 2]
        for i in range(*_span(corners, n, 0, _BAND, squares.shape[0])):
            for j in range(*_span(corners, n, 1, _BAND, squares.shape[1])):
                for k in range(*_span(corners, n, 2, _BAND, squares.shape[2])):
                    offset = _on_triangle((float(i), float(j), float(k)), a, b, c)
                    if _dot(offset, offset) < squares[i, j, k]:
                        squares[i, j, k] = _dot(offset, offset)
                        feet[i, j, k, 0], feet[i, j, k, 1] = i + offset[0], j + offset[1]
                        feet[i, j, k, 2] = k + offset[2]


@inlined
def _sweep(size: int, step: int) -> range:
    return range(0 if step > 0 else size - 1, size if step > 0 else -1, step)


@kernel
def spread_feet(squares: Floats, feet: Floats) -> None:
    """Gives each voxel its neighbour's nearest point of the surface if that is nearer, in sweeps."""
    nx, ny, nz = squares.shape
    for sweep in (0, 7, 1, 6, 2, 5, 3, 4):
        di, dj, dk = 1 - 2 * (sweep & 1), 1 - (sweep & 2), 1 - (sweep & 4) // 2
        for i in _sweep(nx, di):
            for j in _sweep(ny, dj):
                for k in _sweep(nz, dk):
                    for p, q, r in ((i - di, j, k), (i, j - dj, k), (i, j, k - dk)):
                        if 0 <= p < nx and 0 <= q < ny and 0 <= r < nz and squares[p, q, r] < np.inf:
                            x, y, z = feet[p, q, r, 0], feet[p, q, r, 1], feet[p, q, r, 2]
                            square = (x - i) ** 2 + (y - j) ** 2 + (z - k) ** 2
                            if square < squares[i, j, k] - 1e-4:
                                squares[i, j, k] = square
                                feet[i, j, k, 0], feet[i, j, k, 1], feet[i, j, k, 2] = x, y, z


@kernel
def crossings(corners: Floats, shape: tuple[int, int, int]) -> np.ndarray:
    """The triangles between each voxel and the one before it along the last axis, modulo 256.

    A triangle counts as 1 or -1 by the way it faces, so that the sums along that axis are winding numbers.
    """
    counts = np.zeros(shape, np.uint8)
    for n in range(len(corners)):
        for i in range(*_span(corners, n, 0, 1e-3, shape[0])):
            for j in range(*_span(corners, n, 1, 1e-3, shape[1])):
                x, y = i + _ASIDE[0], j + _ASIDE[1]
                ax, bx, cx = corners[n, 0, 0] - x, corners[n, 1, 0] - x, corners[n, 2, 0] - x
                ay, by, cy = corners[n, 0, 1] - y, corners[n, 1, 1] - y, corners[n, 2, 1] - y
                u, v, w = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
                if (u > 0 and v > 0 and w > 0) or (u < 0 and v < 0 and w < 0):
                    z = (u * corners[n, 0, 2] + v * corners[n, 1, 2] + w * corners[n, 2, 2]) / (u + v + w)
                    if z <= shape[2] - 1:
                        counts[i, j, max(int(np.ceil(z)), 0)] += 1 if u > 0 else 255
    return counts
