"""Fills LAPACK's storage of a banded matrix, in which entry (i, j) is band[j, 2 width + i - j]."""

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.jit import kernel


@kernel
def fill_equilibrated(band: Floats, rows: Ints, columns: Ints, values: Floats) -> Floats:
    """Stores these entries, with each row divided by its largest. Returns the rows' factors."""
    factors, middle = np.full(len(band), 1e-300), 2 * (band.shape[1] // 3)
    for k in range(len(values)):
        factors[rows[k]] = max(factors[rows[k]], abs(values[k]))
    for row in range(len(band)):
        factors[row] = 1 / factors[row]
        for place in range(band.shape[1]):
            band[row, place] = 0.0
    for k in range(len(values)):
        band[columns[k], middle + rows[k] - columns[k]] = values[k] * factors[rows[k]]
    return factors
