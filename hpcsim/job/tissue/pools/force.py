"""Isometric force as a sum of twitches (Fuglevand, Winter and Patla, 1993).

A discharge of unit i of n adds g P (t / T) exp(1 - t / T), with P = RP^(i / n) and T = TL RT^(-i / n).
The gain g depends on x = T / interval, so a regular train has the mean force e P x g(x).
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from hpcsim.job.parsing.quantities import Quantity
from hpcsim.job.parsing.section import Section
from hpcsim.support.arrays import Floats

_LINEAR_UP_TO, _SLOPE = 0.4, 0.3
TETANUS = math.e / _SLOPE  # the force of a fused train, in twitches
_TWITCH_LENGTH = 20  # contraction times, after which a twitch is below a millionth of its peak


class Twitch(Section):
    """[pool.twitch] gives RP as `range`, TL in ms as `longest_time`, and RT as `time_range`."""

    range: Annotated[float, Field(ge=1, le=1e6)] = 100.0
    longest_time: Annotated[float, Quantity("ms"), Field(ge=1, le=1000)] = 90.0
    time_range: Annotated[float, Field(ge=1, le=100)] = 3.0

    def peaks(self, units: int) -> Floats:
        """Each unit's twitch force P, in arbitrary units."""
        return self.range ** (np.arange(1, units + 1) / units)

    def contraction_times(self, units: int) -> Floats:
        """Each unit's time T from a discharge to its twitch's peak, in ms."""
        return self.longest_time * self.time_range ** -(np.arange(1, units + 1) / units)


def gain(x: Floats) -> Floats:
    """A twitch's gain, for x = contraction time / interval since the last discharge."""
    fused = np.maximum(x, _LINEAR_UP_TO)
    return np.where(x > _LINEAR_UP_TO, -np.expm1(-2 * fused * fused * fused) / (_SLOPE * fused), 1.0)


def normalised_force(x: Floats) -> Floats:
    """The mean force of a regular train as a share of a fused one's, for x = contraction time * rate."""
    return _SLOPE * x * gain(x)


@dataclass
class Train:
    """One unit's discharges in ms, each with its twitch, and the share of its strength that it had then."""

    times: Floats
    peaks: Floats
    contraction_times: Floats
    capacities: Floats


def summed_twitches(trains: list[Train], count: int) -> Floats:
    """The sum of the trains' twitches at 0, 1, ... count - 1 ms.

    Twitches of one contraction time are the response of one linear filter. Each is therefore shared between
    the two nearest of a few contraction times 1% apart, which is right to 0.002% of its peak.
    """
    from scipy.signal import lfilter

    times, peaks, own = (
        np.concatenate([getattr(train, name) for train in trains])
        for name in ("times", "peaks", "contraction_times")
    )
    force, firsts, places = np.zeros(count), np.ceil(times).astype(int), 100 * np.log(own)
    for node in np.unique([np.floor(places), np.ceil(places)]):
        T, near = math.exp(node / 100), np.flatnonzero((np.abs(places - node) < 1) & (firsts < count))
        if not len(near):
            continue
        first = firsts[near].min()
        length = min(count, firsts[near].max() + math.ceil(_TWITCH_LENGTH * T)) - first
        ages, decay = firsts[near] - times[near], math.exp(-1 / T)
        sizes = peaks[near] * (1 - np.abs(places[near] - node)) * np.exp(1 - ages / T) / T
        # k samples after its first, a twitch is size (age + k) decay^k.
        pulses = np.bincount(firsts[near] - first, sizes * ages, length + 1)
        pulses += np.bincount(firsts[near] - first + 1, sizes * (1 - ages) * decay, length + 1)
        force[first : first + length] += lfilter([1.0], [1.0, -2 * decay, decay**2], pulses[:length])
    return np.maximum(force, 0.0)  # against rounding
