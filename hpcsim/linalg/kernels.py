"""Symmetric tridiagonal matrices. `off[i]` joins unknowns i and i + 1, and is 0 at the end of a line."""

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
def add_gathered(target: Floats, weights: Floats, source: Floats, indices: Ints) -> None:
    """target[i] += weights[i] source[indices[i]]."""
    for i in range(len(target)):
        target[i] += weights[i] * source[indices[i]]


@kernel
def add_product(target: Floats, indices: Ints, off: Floats, x: Floats) -> None:
    """target[indices[i]] += (K x)[i], for the K with this band whose rows sum to zero."""
    behind = 0.0
    for i in range(len(x)):
        ahead = off[i] * (x[min(i + 1, len(x) - 1)] - x[i])
        target[indices[i]] += ahead - behind
        behind = ahead
