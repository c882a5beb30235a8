"""The sum of a MUAP over its discharges."""

import math

import numpy as np
from numpy.typing import NDArray

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import kernel


@kernel
def add_discharges(
    emg: NDArray[np.float32], padded: NDArray[np.float32], places: Floats, speeds: Floats
) -> None:
    """Adds MUAP(speed (sample - place)) to `emg` for each discharge, by cubic interpolation.

    Both arrays are (samples, channels), and `padded` is the MUAP with two rows of zeros before and one after.
    """
    for index in range(len(places)):
        for sample in range(int(places[index]), len(emg)):
            at = speeds[index] * (sample - places[index])
            k = max(0, math.ceil(at))
            if k >= len(padded) - 3:
                break
            d = k - at
            w0, w1 = np.float32(-d * (1 - d) * (1 + d) / 6), np.float32(d * (1 + d) * (2 - d) / 2)
            w2, w3 = np.float32((1 - d) * (1 + d) * (2 - d) / 2), np.float32(-d * (1 - d) * (2 - d) / 6)
            out, p0, p1, p2, p3 = emg[sample], padded[k], padded[k + 1], padded[k + 2], padded[k + 3]
            for channel in range(len(out)):
                out[channel] += w0 * p0[channel] + w1 * p1[channel] + w2 * p2[channel] + w3 * p3[channel]
