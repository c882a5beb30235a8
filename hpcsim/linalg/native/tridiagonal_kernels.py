"""Symmetric tridiagonal matrices. `off[i]` joins unknowns i and i + 1, and is 0 at the end of a line."""

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import inlined, kernel


@kernel
def factorise(diagonal: Floats, off: Floats) -> None:
    """Factorises A = L diag(p) L^T in place: `diagonal` becomes 1 / p, and `off` the band of L."""
    fill = 0.0
    for i in range(len(diagonal)):
        diagonal[i] = 1.0 / (diagonal[i] - fill)
        fill = off[i] * off[i] * diagonal[i]
        off[i] *= diagonal[i]


@inlined
def _quarters(lower: Floats) -> tuple[int, int, int]:
    """Three starts of lines, which cut the unknowns about evenly."""
    size = len(lower)
    a, b, c = size // 4, size // 2, 3 * size // 4
    while a > 0 and lower[a - 1] != 0.0:
        a -= 1
    while b > 0 and lower[b - 1] != 0.0:
        b -= 1
    while c > 0 and lower[c - 1] != 0.0:
        c -= 1
    return a, b, c


@inlined
def _forwards(lower: Floats, x: Floats, i: int, carried: float) -> float:
    at = np.uint64(i)
    x[at] -= carried
    return lower[at] * x[at]


@inlined
def _backwards(inverse_pivots: Floats, lower: Floats, x: Floats, i: int, carried: float) -> float:
    at = np.uint64(i)
    x[at] = carried = x[at] * inverse_pivots[at] - lower[at] * carried
    return carried


@kernel
def substitute(inverse_pivots: Floats, lower: Floats, x: Floats) -> None:
    """Overwrites x with A^-1 x. Each unknown waits for its neighbour, so four quarters are interleaved."""
    (a, b, c), size = _quarters(lower), len(x)
    common = min(a, b - a, c - b, size - c)
    p = q = r = s = 0.0
    for i in range(common):
        p, q = _forwards(lower, x, i, p), _forwards(lower, x, a + i, q)
        r, s = _forwards(lower, x, b + i, r), _forwards(lower, x, c + i, s)
    for first, last, carried in ((0, a, p), (a, b, q), (b, c, r), (c, size, s)):
        for i in range(first + common, last):
            carried = _forwards(lower, x, i, carried)
    p = q = r = s = 0.0
    for i in range(1, common + 1):
        p, q = _backwards(inverse_pivots, lower, x, a - i, p), _backwards(inverse_pivots, lower, x, b - i, q)
        r, s = (
            _backwards(inverse_pivots, lower, x, c - i, r),
            _backwards(inverse_pivots, lower, x, size - i, s),
        )
    for first, last, carried in ((0, a, p), (a, b, q), (b, c, r), (c, size, s)):
        for i in range(last - common - 1, first - 1, -1):
            carried = _backwards(inverse_pivots, lower, x, i, carried)


@kernel
def subtract_product(base: Floats, off: Floats, source: Floats, indices: Ints, target: Floats) -> None:
    """Sets target = base - K source[indices], for the K with the band `off` whose rows sum to zero.

    An empty `base` stands for zero.
    """
    behind, here, has_base = 0.0, source[indices[0]] if len(indices) else 0.0, len(base) > 0
    for i in range(len(target)):
        there = source[np.uint64(indices[np.uint64(min(i + 1, len(target) - 1))])]
        ahead = off[i] * (there - here)
        target[i] = (base[i] if has_base else 0.0) - (ahead - behind)
        behind, here = ahead, there


@kernel
def add_product(target: Floats, indices: Ints, off: Floats, x: Floats, factor: float) -> None:
    """Adds factor (K x)[i] to target[indices[i]], for the K with the band `off` whose rows sum to zero."""
    behind = 0.0
    for i in range(len(x)):
        ahead = factor * off[i] * (x[np.uint64(min(i + 1, len(x) - 1))] - x[i])
        target[np.uint64(indices[i])] += ahead - behind
        behind = ahead


@kernel
def relax(x: Floats, share: float, off: Floats, inverse_pivots: Floats, lower: Floats, work: Floats) -> None:
    """Subtracts share A^-1 K x from x, for the K with the band `off` whose rows sum to zero."""
    size, change = len(x), work[: len(x)]
    if size > 1:
        change[0], change[size - 1] = off[0] * (x[1] - x[0]), off[size - 2] * (x[size - 2] - x[size - 1])
        for i in range(size - 2):
            change[i + 1] = off[i + 1] * (x[i + 2] - x[i + 1]) - off[i] * (x[i + 1] - x[i])
        substitute(inverse_pivots, lower, change)
        for i in range(size):
            x[i] -= share * change[i]


@kernel
def weighted_rows(weights: Floats, rows: Floats) -> Floats:
    """Returns weights @ rows, without reading a row whose weight is 0."""
    summed = np.zeros(rows.shape[1])
    for i in range(len(weights)):
        weight, row = weights[i], rows[i]
        if weight != 0.0:
            for j in range(len(summed)):
                summed[j] += weight * row[j]
    return summed


@kernel
def restrict(fine: Floats, left: Ints, shares: Floats, coarse: Floats) -> None:
    """Sets coarse = P^T fine, line by line. Node i lies `shares[i]` of the way from `left[i]` to the next."""
    length, kept = len(left), left[-1] + 2
    for line in range(len(fine) // length):
        values, sums, at = fine[line * length :], coarse[line * kept :], 0
        here = ahead = 0.0
        for i in range(length):
            if left[i] != at:
                sums[at], here, ahead, at = here, ahead, 0.0, at + 1
            part = shares[i] * values[i]
            here, ahead = here + (values[i] - part), ahead + part
        sums[at], sums[at + 1] = here, ahead


@kernel
def add_interpolated(coarse: Floats, left: Ints, shares: Floats, fine: Floats) -> None:
    """Adds P coarse to `fine`, with the P of `restrict`."""
    length, kept = len(left), left[-1] + 2
    for line in range(len(fine) // length):
        values, known = fine[line * length :], coarse[line * kept :]
        for i in range(length):
            low, high = known[np.uint64(left[i])], known[np.uint64(left[i] + 1)]
            values[i] += low + shares[i] * (high - low)
