"""A sparse matrix as runs: pieces of diagonals that cross WIDTH rows. They need no gather and few indices."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from hpcsim.linalg.native.vector_kernels import WIDTH, Vectors
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import kernel


@kernel
def find_runs(
    pointers: Ints, columns: Ints, entries: Floats, width: int, values: Floats, starts: Ints
) -> Ints:
    """Returns the first run of each group of rows. Fills in `values` and `starts`, unless they are empty.

    A run's start is its first column plus WIDTH, so that none is negative.
    """
    rows, count = len(pointers) - 1, 0
    firsts, run_at = np.zeros((rows + WIDTH - 1) // WIDTH + 1, np.int64), np.full(width + WIDTH, -1)
    for row in range(rows):
        group, lane = row // WIDTH, row % WIDTH
        for k in range(pointers[row], pointers[row + 1]):
            start = columns[k] - lane + WIDTH
            if run_at[start] < firsts[group]:
                run_at[start], count = count, count + 1
            if len(starts):
                starts[run_at[start]] = start
                values[WIDTH * run_at[start] + lane] += entries[k]
        firsts[group + 1] = count
    return firsts


@intrinsic
def _sum_runs(
    _context: Any, values: Any, starts: Any, x: Any, y: Any, _first: Any, _last: Any, _row: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, (first, last, row) = Vectors(context, builder, signature, arguments[:4]), arguments[4:]
        values, starts, x, y = vectors.arrays
        with vectors.summing(None, first, last) as run:
            entries = vectors.stream(values, builder.mul(run, run.type(WIDTH)))
            vectors.add_product(entries, vectors.load(x, builder.load(builder.gep(starts, [run]))))
        return vectors.store_sum(y, row)

    return types.none(values, starts, x, y, types.intp, types.intp, types.intp), generate


@kernel
def multiply(firsts: Ints, starts: Ints, values: Floats, diagonal: Floats, x: Floats, y: Floats) -> None:
    """Computes y = A x, where A is the runs plus any `diagonal`. x has WIDTH zeros at each end."""
    whole = len(y) // WIDTH
    for group in range(whole):
        _sum_runs(values, starts, x, y, firsts[group], firsts[group + 1], WIDTH * group)
    if len(y) % WIDTH:
        last = np.empty(WIDTH)
        _sum_runs(values, starts, x, last, firsts[whole], firsts[whole + 1], 0)
        for lane in range(len(y) % WIDTH):
            y[WIDTH * whole + lane] = last[lane]
    for row in range(len(diagonal)):
        y[row] += diagonal[row] * x[WIDTH + row]
