"""Discharges step by step, for a pool that fatigues or that follows a target of force."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcsim.job.tissue.drive import Drive
from hpcsim.job.tissue.pools.state import PoolState
from hpcsim.support.arrays import Floats, Ints

_STEP = 10  # ms for which the drive is constant
_CORRECTION_MS = 40.0  # within which a lack of force is made up
_STEPS_PER_CURVE = 25  # after which a fatiguing pool's force is tabulated again
_DRIVES = np.linspace(0, 1, 97) ** 2  # closer where the thresholds are
_DRAWN = 64  # intervals at a time


@dataclass(frozen=True, eq=False)
class Driven:
    """Each unit's discharge times in ms, and the time from which full drive missed the target, if it did."""

    times: list[list[float]]
    missed_from: float | None = None


class ForceCurve:
    """A pool's mean force against its drive, as the pool is now."""

    def __init__(self, pool: PoolState) -> None:
        parts = pool.forces(_DRIVES[:, None])
        forces = parts.sum(axis=1)
        self.highest, self._forces = float(forces[-1]), forces + 1e-9 * _DRIVES  # strictly rising
        # A twitch's centre of area lies two contraction times after its discharge.
        lags = 2 * parts @ pool.contraction_times / np.maximum(forces, 1e-300)
        self._lags = np.where(forces > 0, lags, lags[np.argmax(forces > 0)])

    def drive_for(self, force: float) -> float:
        """The drive that gives this mean force, or 1 if none does."""
        return float(np.interp(force, self._forces, _DRIVES))

    def force_at(self, drive: float) -> float:
        """The mean force at this drive."""
        return float(np.interp(drive, _DRIVES, self._forces))

    def lag_at(self, force: float) -> float:
        """The mean delay in ms of this force after the discharges that cause it."""
        return float(np.interp(force, self._forces, self._lags))


class _Command(Protocol):
    """One way to choose the drive, step by step."""

    missed_from: float | None

    def drive(self, now: float, common: float, impulse: float) -> float:
        """The drive for the step from `now`, given the common input's factor and the last twitches' area."""


class _GivenDrive:
    """A `_Command` that takes the drive as the job gives it."""

    missed_from: float | None = None

    def __init__(self, given: Drive) -> None:
        self._start, self._corners = given.start, given.corners

    def at(self, time: float) -> float:
        return float(np.interp(time - self._start, *self._corners, left=0.0))

    def drive(self, now: float, common: float, impulse: float) -> float:
        return min(1.0, common * self.at(now + _STEP / 2))


class _ForceTarget:
    """Asks the force curve for the target one lag ahead, and for what the twitches so far have left owing.

    A twitch's whole area is known at its discharge, so this feedback has no delay and does not oscillate.
    """

    def __init__(self, given: Drive, pool: PoolState) -> None:
        self._target, self._pool, self._curve = _GivenDrive(given).at, pool, ForceCurve(pool)
        self._owed, self._steps, self._lag = 0.0, 0, self._curve.lag_at(self._target(given.start))
        # Single twitches may swing the account this far without counting as a drive at its limit.
        self._slack = 2 * float((pool.forces(1.0) / pool.rates(1.0)).max())
        self.missed_from: float | None = None

    def drive(self, now: float, common: float, impulse: float) -> float:
        self._steps += 1
        if self._pool.fatigues and self._steps % _STEPS_PER_CURVE == 0:
            self._curve = ForceCurve(self._pool)
        curve, present = self._curve, self._target(now)
        if self.missed_from is None and present > curve.highest + 1e-9:
            self.missed_from = now
        lag = curve.lag_at(present)
        wanted = self._target(now + lag + _STEP / 2)
        if common != 1:  # it moves the target, or the feedback would cancel it
            wanted = curve.force_at(common * curve.drive_for(wanted))
        most = _CORRECTION_MS * max(0.0, curve.highest - wanted) + self._slack
        owed = min(max(self._owed - impulse, -_CORRECTION_MS * wanted - self._slack), most) * (wanted > 0)
        self._owed, self._lag = owed + wanted * (_STEP + lag - self._lag), lag
        return curve.drive_for(wanted + owed / _CORRECTION_MS)


class _Intervals:
    """Each unit's random numbers, in the order in which `Recruitment.discharges` uses them."""

    def __init__(self, pool: PoolState, streams: list[np.random.PCG64]) -> None:
        self._leaps, self._streams = pool.recruitment.leaps, streams
        self.first_phases = np.array([stream.random_raw() + 0.5 for stream in streams]) / 2.0**64
        self._drawn, self._used = np.empty((len(streams), _DRAWN)), np.full(len(streams), _DRAWN)

    def next(self, units: Ints) -> Floats:
        for unit in units[self._used[units] == _DRAWN]:
            self._drawn[unit], self._used[unit] = self._leaps(self._streams[unit].random_raw(_DRAWN)), 0
        self._used[units] += 1
        return self._drawn[units, self._used[units] - 1]


def stepped_discharges(pool: PoolState, given: Drive, seed: int, end: float, muscle: str = "") -> Driven:
    """The discharges of a fresh pool before `end` ms. A later end only adds to them."""
    count, steps = len(pool.thresholds), math.ceil(max(0.0, end - given.start) / _STEP)
    command: _Command = _ForceTarget(given, pool) if given.target == "force" else _GivenDrive(given)
    intervals = _Intervals(pool, [given.stream(seed, unit, muscle) for unit in range(count)])
    common = given.common_factors(seed, muscle, steps * _STEP).reshape(steps, _STEP).mean(axis=1)
    remaining, impulse = intervals.first_phases, 0.0
    fired, when = [np.zeros(0, int)], [np.zeros(0)]
    for step in range(steps):
        now = given.start + step * _STEP
        drive, impulse = command.drive(now, common[step], impulse), 0.0
        if drive < pool.thresholds[0]:
            continue
        rates = pool.rates(drive)
        remaining -= _STEP * rates
        while len(units := np.flatnonzero(remaining < 0)):
            times = (now + _STEP + remaining[units] / rates[units]).round(4)
            peaks, contraction_times = pool.discharge(units, times)
            impulse += math.e * float((peaks * contraction_times).sum())
            remaining[units] += intervals.next(units)
            fired.append(units)
            when.append(times)
        pool.adapt(drive, _STEP)
    units, times = np.concatenate(fired), np.concatenate(when)
    parts = np.split(
        times[np.argsort(units, kind="stable")], np.bincount(units, minlength=count).cumsum()[:-1]
    )
    return Driven([own[own < end].tolist() for own in parts], command.missed_from)
