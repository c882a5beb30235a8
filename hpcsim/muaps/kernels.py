"""The sum of a MUAP over its discharges."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.support.arrays import Ints
from hpcsim.support.jit import kernel

Singles = NDArray[np.float32]


@kernel
def stretch(padded: Singles, firsts: Ints, weights: Singles, out: Singles) -> None:
    """Sets out[:, 2 + n] to the sum over j of weights[n, j] padded[:, firsts[n] + j]."""
    for channel in range(len(padded)):
        row, new = padded[channel], out[channel, 2:]
        for n in range(len(firsts)):
            k = firsts[n]
            near = weights[n, 1] * row[k + 1] + weights[n, 2] * row[k + 2]
            new[n] = weights[n, 0] * row[k] + near + weights[n, 3] * row[k + 3]


@kernel
def add_discharges(emg: Singles, padded: Singles, firsts: Ints, weights: Singles) -> None:
    """Adds the sum over j of weights[n, j] padded[:, k + j] to emg[:, firsts[n] + k], for all n and k.

    One channel is done at a time, since that fits the processor's first cache.
    """
    for channel in range(len(emg)):
        row = padded[channel]
        for n in range(len(firsts)):
            out = emg[channel, firsts[n] :]
            w0, w1, w2, w3 = weights[n, 0], weights[n, 1], weights[n, 2], weights[n, 3]
            for k in range(len(row) - 3):
                out[k] += w0 * row[k] + w1 * row[k + 1] + w2 * row[k + 2] + w3 * row[k + 3]
