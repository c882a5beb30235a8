"""A pool's rates and forces, and how fatigue changes them (Potvin and Fuglevand, 2017).

With s from 0 for the first unit to 1 for the last, a unit loses 0.0225 180^(s - 1) NF of its fresh strength
a second, where NF is its normalised force. Its contraction time grows by 0.379 times the share that is lost.
Its rate R falls by 0.67 a (R - lowest_rate + 2 Hz) (1 - exp(-t / 22 s)) once it has been active for the time
t, where a rises with its threshold from 0 to 1. Nothing recovers at rest.
"""

import math

import numpy as np

from hpcsim.job.tissue.drive import Recruitment
from hpcsim.job.tissue.pools.force import TETANUS, Train, Twitch, gain, normalised_force
from hpcsim.support.arrays import Floats, Ints

_FASTEST_LOSS, _LOSS_RANGE, _TWITCH_SLOWING = 0.0225e-3, 180.0, 0.379  # the first is per ms
_ADAPTATION, _ADAPTATION_MS, _BELOW_LOWEST = 0.67, 22e3, 0.002  # the last is in kHz


class PoolState:
    """The units of one pool, fresh at first. Forces are shares of the fresh pool's mean force at full drive.

    Times are in ms and rates in kHz. Without `fatigues`, the units stay as they are.
    """

    def __init__(self, units: int, recruitment: Recruitment, twitch: Twitch, fatigues: bool) -> None:
        self.fatigues, self.recruitment, self.thresholds = (
            fatigues,
            recruitment,
            recruitment.thresholds(units),
        )
        self.capacities = np.ones(units)  # the share of its fresh strength that each unit has left
        ranks, spread = np.linspace(0, 1, units), np.ptp(self.thresholds)
        self._loss_rates = fatigues * _FASTEST_LOSS * _LOSS_RANGE ** (ranks - 1)
        by_threshold = (self.thresholds - self.thresholds[0]) / spread if spread else ranks
        self._full_adaptation, self._adaptation = fatigues * _ADAPTATION * by_threshold, np.zeros(units)
        self._peak_rates, self._last = recruitment.peak_rates(self.thresholds), np.full(units, -np.inf)
        self._fresh_times, self._strengths = twitch.contraction_times(units), twitch.peaks(units)
        self.maximal_force = float(self.forces(1.0).sum())  # in the units of `Twitch.peaks`, fused
        self._strengths /= self.maximal_force

    @property
    def contraction_times(self) -> Floats:
        """Each unit's contraction time."""
        return self._fresh_times * (1 + _TWITCH_SLOWING * (1 - self.capacities))

    def rates(self, drive: float | Floats) -> Floats:
        """Each unit's rate at this drive. A column of drives gives a row for each."""
        lowest, above = self.recruitment.lowest_rate, drive - self.thresholds
        rates = np.minimum(lowest + self.recruitment.slope * above, self._peak_rates)
        return (rates - self._adaptation * (rates - max(0.0, lowest - _BELOW_LOWEST))) * (above >= 0)

    def forces(self, drive: float | Floats) -> Floats:
        """Each unit's mean force when it discharges regularly at this drive, in the shape of `rates`."""
        shares = normalised_force(self.contraction_times * self.rates(drive))
        return self._strengths * self.capacities * shares

    def adapt(self, drive: float, duration: float) -> None:
        """Lets the rates of the units that this drive recruits adapt for a while."""
        share = -math.expm1(-duration / _ADAPTATION_MS) * (drive >= self.thresholds)
        self._adaptation += share * (self._full_adaptation - self._adaptation)

    def tire(self, units: Ints | slice, work: Floats) -> None:
        """Weakens these units by their work, which is the integral over time of their normalised force."""
        self.capacities[units] = np.maximum(0.0, self.capacities[units] - self._loss_rates[units] * work)

    def discharge(self, units: Ints, times: Floats) -> tuple[Floats, Floats]:
        """Fires each of these units once, and returns the peaks and contraction times of their twitches."""
        own = self.contraction_times[units]
        sizes = gain(own / (times - self._last[units])) / TETANUS
        peaks, self._last[units] = sizes * self._strengths[units] * self.capacities[units], times
        self.tire(units, math.e * own * sizes)
        return peaks, own

    def follow(self, discharges: list[Floats]) -> list[Train]:
        """Fires the units at these rising times, and returns their twitches."""
        counts = np.array(list(map(len, discharges)))
        starts, times = np.cumsum(counts) - counts, np.concatenate(discharges).astype(float)
        found = np.empty((3, len(times)))
        for index in range(counts.max()):
            units = np.flatnonzero(counts > index)
            places = starts[units] + index
            found[2, places] = self.capacities[units]
            found[:2, places] = self.discharge(units, times[places])
        return [Train(*part) for part in np.split(np.vstack([times, found]), starts[1:], axis=1)]
