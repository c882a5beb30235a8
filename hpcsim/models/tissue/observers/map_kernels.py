"""The compiled loop that updates the activation and repolarisation maps in every step."""

import numpy as np

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import kernel


@kernel
def note_crossings(
    V: Floats,
    floors: Floats,
    thresholds: Floats,
    resets: Floats,
    memory: Floats,
    counts: Floats,
    beats: Floats,
    start: float,
    dt: float,
    left: float,
) -> None:
    """Updates the activation and repolarisation times with the step of `dt` ms from `start`.

    The rows of `memory` are V at `start`, the peak of a beat under way or else NaN, the two maps, and a row
    that is NaN unless V has yet to fall below its reset level. `counts` has each point's beats so far, and
    `beats` the two maps of the first few.

    A beat begins where V rises through the threshold after such a fall. It ends where the share `left` of its
    height above the floor remains.
    """
    before, peaks, activation, repolarisation = memory[0], memory[1], memory[2], memory[3]
    refractory = memory[4]
    for i in range(len(V)):
        if before[i] >= thresholds[i]:
            refractory[i] = 1.0
        elif before[i] < resets[i]:
            refractory[i] = np.nan
        if before[i] < thresholds[i] <= V[i] and np.isnan(refractory[i]):
            activation[i] = start + dt * (thresholds[i] - before[i]) / (V[i] - before[i])
            peaks[i], repolarisation[i] = V[i], np.nan
            counts[i] += 1
            if counts[i] <= len(beats):
                beats[int(counts[i]) - 1, 0, i] = activation[i]
        elif before[i] >= thresholds[i] and np.isnan(peaks[i]) and np.isnan(repolarisation[i]):
            peaks[i] = max(before[i], V[i])  # it began before the maps did
        elif V[i] > peaks[i]:
            peaks[i] = V[i]
        else:
            level = floors[i] + left * (peaks[i] - floors[i])
            if V[i] <= level < before[i]:
                repolarisation[i] = start + dt * (level - before[i]) / (V[i] - before[i])
                peaks[i] = np.nan
                if 1 <= counts[i] <= len(beats):
                    beats[int(counts[i]) - 1, 1, i] = repolarisation[i]
        before[i] = V[i]
