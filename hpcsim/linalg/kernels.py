"""Symmetric tridiagonal matrices. `off[i]` joins unknowns i and i + 1, and is 0 at the end of a line."""

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import kernel


@kernel
def factorise(diagonal: Floats, off: Floats) -> None:
    """A = L diag(p) L^T in place: `diagonal` becomes 1 / p, and `off` the band of L."""
    fill = 0.0
    for i in range(len(diagonal)):
        diagonal[i] = 1.0 / (diagonal[i] - fill)
        fill = off[i] * off[i] * diagonal[i]
        off[i] *= diagonal[i]


@kernel
def substitute(inverse_pivots: Floats, lower: Floats, x: Floats) -> None:
    """x becomes A^-1 x."""
    carried = 0.0
    factor = 0.0
    for i in range(len(x)):
        carried = x[i] - factor * carried
        factor = lower[i]
        x[i] = carried * inverse_pivots[i]
    carried = 0.0
    for i in range(len(x) - 1, -1, -1):
        carried = x[i] - lower[i] * carried
        x[i] = carried


@kernel
def subtract_gathered_product(target: Floats, off: Floats, source: Floats, indices: Ints) -> None:
    """target -= K source[indices], for the K with this band whose rows sum to zero."""
    behind = 0.0
    for i in range(len(target)):
        ahead = off[i] * (source[indices[min(i + 1, len(target) - 1)]] - source[indices[i]])
        target[i] -= ahead - behind
        behind = ahead


@kernel
def add_product(target: Floats, indices: Ints, off: Floats, x: Floats) -> None:
    """target[indices[i]] += (K x)[i], for such a K."""
    behind = 0.0
    for i in range(len(x)):
        ahead = off[i] * (x[min(i + 1, len(x) - 1)] - x[i])
        target[indices[i]] += ahead - behind
        behind = ahead


@kernel
def relax(x: Floats, share: float, off: Floats, inverse_pivots: Floats, lower: Floats, work: Floats) -> None:
    """x -= share A^-1 K x, for such a K."""
    behind = carried = factor = 0.0
    for i in range(len(x)):
        ahead = off[i] * (x[min(i + 1, len(x) - 1)] - x[i])
        carried = (ahead - behind) - factor * carried
        behind, factor, work[i] = ahead, lower[i], carried * inverse_pivots[i]
    carried = 0.0
    for i in range(len(x) - 1, -1, -1):
        carried = work[i] - lower[i] * carried
        x[i] -= share * carried


@kernel
def weighted_rows(weights: Floats, rows: Floats) -> Floats:
    """weights @ rows, without reading a row whose weight is 0."""
    summed = np.zeros(rows.shape[1])
    for i in range(len(weights)):
        weight, row = weights[i], rows[i]
        if weight != 0.0:
            for j in range(len(summed)):
                summed[j] += weight * row[j]
    return summed
