"""Streamlines of a direction on voxels, by the midpoint rule. Lengths are in cm.

A `frame` is a grid's origin in its first row, and below it the matrix that takes an offset to an index.
A `field` is the tuple that `FibreField` makes: the frame, the flow and the sheet, and the frame and
values of the walls.
"""

from typing import Any

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel

Vector = tuple[float, float, float]
STEP = 0.1
_NONE = (0.0, 0.0, 0.0)
_BELOW = 1e-3  # a sliding fibre stays this far under the surface
_LEAVING = 0.1  # the sine of the angle above which a fibre leaves through an end
_STALLED = 0.25  # of a step


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _moved(p: Vector, length: float, d: Vector) -> Vector:
    return p[0] + length * d[0], p[1] + length * d[1], p[2] + length * d[2]


@inlined
def _unit(a: Vector) -> Vector:
    return _moved(_NONE, 1 / np.sqrt(max(_dot(a, a), 1e-60)), a)


@inlined
def _index(frame: Floats, count: int, p: Vector, axis: int) -> tuple[int, float]:
    x = (p[0] - frame[0, 0]) * frame[1, axis] + (p[1] - frame[0, 1]) * frame[2, axis]
    x += (p[2] - frame[0, 2]) * frame[3, axis]
    x = min(x, count - 1.0) if x > 0 else 0.0
    low = min(int(x), count - 2)
    return low, x - low


@inlined
def _cell(frame: Floats, values: Any, p: Vector) -> tuple[int, int, int, float, float, float]:
    i, u = _index(frame, values.shape[0], p, 0)
    j, v = _index(frame, values.shape[1], p, 1)
    k, w = _index(frame, values.shape[2], p, 2)
    return i, j, k, u, v, w


@kernel
def _distance(frame: Floats, values: Any, p: Vector) -> float:
    i, j, k, u, v, w = _cell(frame, values, p)
    total = 0.0
    for a in range(2):
        for b in range(2):
            line = (1 - w) * values[i + a, j + b, k] + w * values[i + a, j + b, k + 1]
            total += (u if a else 1 - u) * (v if b else 1 - v) * line
    return total


@kernel
def _aligned(frame: Floats, values: Any, p: Vector, like: Vector) -> tuple[Vector, float]:
    """Interpolates a direction and a number, each voxel with the sign that agrees with `like`.

    If that is zero, the nearest voxel sets the sign.
    """
    i, j, k, u, v, w = _cell(frame, values, p)
    if _dot(like, like) == 0:
        a, b, c = i + int(u > 0.5), j + int(v > 0.5), k + int(w > 0.5)
        like = (
            np.float64(values[a, b, c, 0]),
            np.float64(values[a, b, c, 1]),
            np.float64(values[a, b, c, 2]),
        )
    total, number = _NONE, 0.0
    for a in range(i, i + 2):
        for b in range(j, j + 2):
            for c in range(k, k + 2):
                d = (
                    np.float64(values[a, b, c, 0]),
                    np.float64(values[a, b, c, 1]),
                    np.float64(values[a, b, c, 2]),
                )
                weight = (u if a > i else 1 - u) * (v if b > j else 1 - v) * (w if c > k else 1 - w)
                weight = weight if _dot(d, like) >= 0 else -weight
                total, number = _moved(total, weight, d), number + weight * values[a, b, c, 3]
    return total, number


@inlined
def _heading(field: Any, p: Vector, along: Vector, across: Vector) -> tuple[Vector, Vector, Vector]:
    """The direction, and its parts along and across a sheet, which continue the given ones."""
    along = _aligned(field[0], field[1], p, along)[0]
    if field[2].size:
        unsigned = _dot(across, across) == 0
        across, height = _aligned(field[0], field[2], p, across)
        if unsigned and height < 0:
            across = _moved(_NONE, -1.0, across)
    return _unit(_moved(along, 1.0, across)), along, across


@inlined
def _outside(field: Any, p: Vector, across: Vector) -> bool:
    """Whether a point lies beyond the walls, or behind the sheet."""
    if _distance(field[3], field[4], p) > 0:
        return True
    return field[2].size > 0 and _aligned(field[0], field[2], p, across)[1] < 0


@inlined
def _normal(frame: Floats, values: Any, p: Vector) -> Vector:
    e = 0.02
    x = _distance(frame, values, (p[0] + e, p[1], p[2])) - _distance(frame, values, (p[0] - e, p[1], p[2]))
    y = _distance(frame, values, (p[0], p[1] + e, p[2])) - _distance(frame, values, (p[0], p[1] - e, p[2]))
    z = _distance(frame, values, (p[0], p[1], p[2] + e)) - _distance(frame, values, (p[0], p[1], p[2] - e))
    return _unit((x, y, z))


@inlined
def _slid(field: Any, p: Vector, d: Vector) -> tuple[Vector, bool]:
    """The end of a step from p that is pushed back under the surface, and whether the fibre goes on."""
    q = _moved(p, STEP, d)
    at_end = _aligned(field[0], field[1], q, d)[1] > 0.5
    if at_end and _dot(_normal(field[3], field[4], q), d) > _LEAVING:
        return q, False
    for _ in range(6):
        height = _distance(field[3], field[4], q)
        if height <= 0:
            return q, _dot(_moved(q, -1.0, p), d) > _STALLED * STEP
        q = _moved(q, -height - _BELOW, _normal(field[3], field[4], q))
    return q, False


@kernel
def _follow(
    field: Any, slides: bool, p: Vector, along: Vector, across: Vector, sign: float, path: Floats
) -> int:
    """Writes the points after p up to the fibre's end, or until `path` is full, and returns their number."""
    squeezed = 0.0
    for count in range(len(path)):
        d, along, across = _heading(field, p, along, across)
        d = _moved(_NONE, sign, _heading(field, _moved(p, sign * STEP / 2, d), along, across)[0])
        q, goes_on = _moved(p, STEP, d), True
        if _outside(field, q, across):
            goes_on = False
            if slides:
                q, goes_on = _slid(field, p, d)
        if not goes_on:
            low, high = 0.0, STEP
            for _ in range(12):
                middle = (low + high) / 2
                low, high = (low, middle) if _outside(field, _moved(p, middle, d), across) else (middle, high)
            q = _moved(p, low, d)
        if not slides:
            more = STEP * _aligned(field[0], field[1], _moved(p, STEP / 2, d), d)[1]
            if squeezed + more >= 1:
                length = min(STEP * (1 - squeezed) / more, _dot(_moved(q, -1.0, p), d))
                q, goes_on = _moved(p, length, d), False
            squeezed = max(squeezed + more, 0.0)
        p = q
        path[count, 0], path[count, 1], path[count, 2] = p
        if not goes_on:
            return count + 1
    return len(path)


@kernel
def _enter(field: Any, seed: Vector, reach: float) -> tuple[bool, Vector, Vector, Vector]:
    """Carries a seed both ways until it is inside. Returns whether it is, where, and the heading's parts."""
    d, along, across = _heading(field, seed, _NONE, _NONE)
    found, best = not _outside(field, seed, across), (seed, along, across)
    for sign in (1.0, -1.0):
        p, a, c, gone = seed, along, across, 0.0
        while gone < reach and _outside(field, p, c):
            step = min(STEP / 4, reach - gone)
            d, a, c = _heading(field, p, a, c)
            p = _moved(p, sign * step, _heading(field, _moved(p, sign * step / 2, d), a, c)[0])
            gone += STEP / 4
        if not _outside(field, p, c):
            found, best, reach = True, (p, a, c), min(reach, gone)
    return found, best[0], best[1], best[2]


@kernel
def trace(
    field: Any, slides: bool, seeds: Floats, reach: float, most: int, points: Floats, counts: Ints
) -> int:
    """Writes fibres of at most `most` steps each way while there is room, and returns how many it wrote."""
    used = 0
    for n in range(len(seeds)):
        if used + 2 * most + 1 > len(points):
            return n
        found, p, along, across = _enter(field, (seeds[n, 0], seeds[n, 1], seeds[n, 2]), reach)
        counts[n] = 0
        if found:
            points[used, 0], points[used, 1], points[used, 2] = p
            back = _follow(field, slides, p, along, across, -1.0, points[used + 1 : used + 1 + most])
            for i in range((back + 1) // 2):
                for axis in range(3):
                    first, last = used + i, used + back - i
                    points[first, axis], points[last, axis] = points[last, axis], points[first, axis]
            rest = points[used + back + 1 : used + back + 1 + most]
            counts[n] = back + 1 + _follow(field, slides, p, along, across, 1.0, rest)
            used += counts[n]
    return len(seeds)


@kernel
def headings(field: Any, points: Floats, out: Floats) -> None:
    """Writes the direction at each point."""
    for n in range(len(points)):
        out[n, 0], out[n, 1], out[n, 2] = _heading(
            field, (points[n, 0], points[n, 1], points[n, 2]), _NONE, _NONE
        )[0]


@kernel
def arc_lengths(points: Floats, starts: Ints, out: Floats) -> None:
    """Writes each point's distance from the start of its polyline."""
    for n in range(len(starts) - 1):
        for i in range(starts[n] + 1, starts[n + 1]):
            d = (
                points[i, 0] - points[i - 1, 0],
                points[i, 1] - points[i - 1, 1],
                points[i, 2] - points[i - 1, 2],
            )
            out[i] = out[i - 1] + np.sqrt(_dot(d, d))


@kernel
def resample(points: Floats, starts: Ints, arcs: Floats, counts: Ints, out: Floats) -> None:
    """Writes evenly spaced points of each polyline. A single one is its middle."""
    row = 0
    for n in range(len(counts)):
        i, last = starts[n], starts[n + 1] - 1
        for k in range(counts[n]):
            arc = arcs[last] * (k / (counts[n] - 1) if counts[n] > 1 else 0.5)
            while i + 1 < last and arcs[i + 1] < arc:
                i += 1
            share = (arc - arcs[i]) / max(arcs[i + 1] - arcs[i], 1e-30)
            for axis in range(3):
                out[row, axis] = points[i, axis] + share * (points[i + 1, axis] - points[i, axis])
            row += 1
