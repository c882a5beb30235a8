"""Gauss-Seidel on a matrix whose entries off the diagonal are split into two sets of CSR rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import inlined, kernel

Rows = tuple[NDArray[np.uint64], NDArray[np.uint32], NDArray[Any]]  # pointers, columns, entries


@inlined
def _row_times(rows: Rows, row: int, x: Floats) -> float:
    """Two partial sums halve the time that each product waits for the one before."""
    pointers, columns, entries = rows
    k, last, one = pointers[row], pointers[row + 1], np.uint64(1)
    even = odd = 0.0
    while k + one < last:
        even += entries[k] * x[columns[k]]
        odd += entries[k + one] * x[columns[k + one]]
        k += one + one
    if k < last:
        even += entries[k] * x[columns[k]]
    return even + odd


@kernel
def sweep_both_ways(lower: Rows, upper: Rows, inverse_diagonal: Floats, b: Floats, x: Floats) -> None:
    """Improves x by a sweep of symmetric Gauss-Seidel, and overwrites b.

    `lower` includes other ranks' columns. The way back meets the same values there, and reuses their sums.
    """
    for row in range(len(b)):
        b[row] -= _row_times(lower, row, x)
        x[row] = (b[row] - _row_times(upper, row, x)) * inverse_diagonal[row]
    for row in range(len(b) - 1, -1, -1):
        x[row] = (b[row] - _row_times(upper, row, x)) * inverse_diagonal[row]
