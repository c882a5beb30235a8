"""A sparse matrix of dense square blocks, each stored by columns."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcsim.linalg.native.vector_kernels import WIDTH, Vectors
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import kernel


@intrinsic
def _add_strip(
    _context: Any, values: Any, x: Any, sums: Any, _at: Any, _size: Any, _column: Any, _row: Any
) -> Any:
    """Adds WIDTH rows of a block times x. Lanes beyond the block read the next column, and go unused."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, (at, size, column, row) = Vectors(context, builder, signature, arguments[:3]), arguments[3:]
        values, x, sums = vectors.arrays
        with vectors.summing(vectors.load(sums, row), ir.Constant(size.type, 0), size) as j:
            entries = vectors.stream(values, builder.add(at, builder.mul(j, size)))
            vectors.add_product(entries, vectors.repeat(x, builder.add(column, j)))
        return vectors.store_sum(sums, row)

    return types.none(values, x, sums, *[types.intp] * 4), generate


@kernel
def multiply(
    rows: Ints, pointers: Ints, columns: Ints, values: Floats, size: int, x: Floats, y: Floats, keeps: bool
) -> None:
    """Computes y = A x, or y += A x, for the block rows in this order. With y as x it is a triangular solve.

    `values` ends with WIDTH spare entries.
    """
    sums = np.zeros(size + WIDTH)
    for i in range(len(rows)):
        for strip in range(0, size, WIDTH):
            for lane in range(WIDTH):
                sums[np.uint64(strip + lane)] = 0.0
        for k in range(pointers[i], pointers[i + 1]):
            for strip in range(0, size, WIDTH):
                _add_strip(values, x, sums, k * size * size + strip, size, columns[k] * size, strip)
        for lane in range(size):
            at = np.uint64(rows[i] * size + lane)
            y[at] = sums[lane] + (y[at] if keeps else 0.0)


@kernel
def depths(pointers: Ints, columns: Ints) -> Ints:
    """For each row, the longest chain of earlier rows that an elimination has to wait for."""
    found = np.zeros(len(pointers) - 1, np.int64)
    for i in range(len(found)):
        for k in range(pointers[i], pointers[i + 1]):
            if columns[k] < i:
                found[i] = max(found[i], found[columns[k]] + 1)
    return found
