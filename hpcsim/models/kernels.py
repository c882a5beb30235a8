"""What the models work out at every unknown in every step."""

import numpy as np

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import kernel


@kernel
def note_crossings(
    V: Floats, rests: Floats, thresholds: Floats, memory: Floats, start: float, dt: float, left: float
) -> None:
    """The rows of `memory` are V at `start`, the peak of a beat under way or else NaN, and the two maps.

    A beat begins where V rises through the threshold. It ends where the share `left` of its height remains.
    """
    before, peaks, activation, repolarisation = memory[0], memory[1], memory[2], memory[3]
    for i in range(len(V)):
        if before[i] < thresholds[i] <= V[i]:
            activation[i] = start + dt * (thresholds[i] - before[i]) / (V[i] - before[i])
            peaks[i], repolarisation[i] = V[i], np.nan
        elif V[i] > peaks[i]:
            peaks[i] = V[i]
        else:
            level = rests[i] + left * (peaks[i] - rests[i])
            if V[i] <= level:
                repolarisation[i] = start + dt * (level - before[i]) / (V[i] - before[i])
                peaks[i] = np.nan
        before[i] = V[i]
