"""How far fibres pass from a point."""

import numpy as np

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import kernel


@kernel
def distances(fibres: Floats, point: Floats, beyond: float) -> Floats:
    """The least distance of each polyline (fibres, points, 3), which goes straight on `beyond` its ends."""
    found, last = np.full(len(fibres), np.inf), fibres.shape[1] - 2
    for n in range(len(fibres)):
        for k in range(last + 1):
            along = length = square = 0.0
            for axis in range(3):
                edge, offset = fibres[n, k + 1, axis] - fibres[n, k, axis], point[axis] - fibres[n, k, axis]
                along, length, square = along + edge * offset, length + edge * edge, square + offset * offset
            length = np.sqrt(length) + 1e-30
            along /= length
            foot = min(max(along, -beyond if k == 0 else 0.0), length + (beyond if k == last else 0.0))
            found[n] = min(found[n], square + foot * (foot - 2 * along))
    return np.sqrt(np.maximum(found, 0.0))
