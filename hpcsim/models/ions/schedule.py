"""Where the electrodes' waveforms make a time step end, and how long they let one be. Times are in s."""

from typing import NamedTuple

import numpy as np

from hpcsim.job.ions.boundaries import IonBoundary
from hpcsim.job.ions.job import IonsJob
from hpcsim.job.waveforms import Formula
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

_FEWEST_STEPS = 100
_SWEEP_STEP = 0.002  # V
_STEPS_ACROSS = 30  # for a formula to cover its range at its steepest; a sine then takes 94 a period
_SAMPLES = 100_003  # of a formula; a prime, so that they keep step with no round frequency


class Schedule(NamedTuple):
    """Steps end on the `stops`. At a corner, which is a stop too, they begin anew."""

    corners: Floats
    stops: Floats
    longest: float


def schedule_of(job: IonsJob) -> Schedule:
    """The schedule of a job in time. Raises an InputError for a formula without a value."""
    end = job.end / 1e3
    parts = [_of_electrode(f"boundaries.{name}", own, end) for name, own in job.electrodes.items()]
    corners = np.unique(np.concatenate([[0.0], *(part.corners for part in parts)]))
    corners = np.append(corners[np.diff(corners, prepend=-1) > 1e-12 * corners], np.inf)
    stops = np.unique(
        np.concatenate([corners, [end], np.array(job.time.stops) / 1e3, *(p.stops for p in parts)])
    )
    usual = min([end / _FEWEST_STEPS, *(part.longest for part in parts)])
    return Schedule(corners, stops, usual if job.time.step is None else job.time.step / 1e3)


def _of_electrode(key: str, electrode: IonBoundary, end: float) -> Schedule:
    control = electrode.control
    gaps, longest, corners, stops = np.diff(control.times), np.inf, control.times, np.empty(0)
    rate = np.abs(np.diff(control.values)[gaps > 0] / gaps[gaps > 0]).max(initial=0.0)
    if control.kind == "file":  # its rows sample a curve, so only its jumps are corners
        corners, stops = control.times[1:][gaps == 0], control.times
    if control.formula is not None:
        jumps, steepest, span = _survey(key, control.formula, end)
        corners, rate = np.append(corners, jumps), rate + steepest
        longest = span / _STEPS_ACROSS / steepest if steepest else np.inf
    if control.periods is not None:
        stops = control.periods.edges[:, 2]
    if control.unit == "V" and rate and control.kind != "file":
        # An adsorbed couple's peak is 1 / n as wide, and diffusion does not smooth it.
        electrons = max([1, *(own.electrons for own in electrode.reactions if electrode.sites)])
        longest = min(longest, _SWEEP_STEP / electrons / rate)
    return Schedule(corners, stops, longest)


def _survey(key: str, formula: Formula, end: float) -> tuple[Floats, float, float]:
    """The times just before a formula's jumps, its greatest slope apart from those, and its range."""
    times = np.linspace(0, end, _SAMPLES + 1)
    values = np.broadcast_to(formula(times), times.shape)
    for time in times[1:][~np.isfinite(values[1:])][:1]:
        raise InputError(f"{key}: the formula has no value at t = {time:.4g} s")
    changes = np.abs(np.diff(values[1:], prepend=values[1]))
    padded = np.pad(changes, 1)
    sudden = np.flatnonzero(changes > 4 * np.maximum(padded[:-2], padded[2:]) + 1e-6 * np.ptp(values[1:]))
    low, high = times[sudden], times[sudden + 1]
    for _ in range(60 * bool(len(sudden))):
        middle = (low + high) / 2
        is_before = np.abs(formula(middle) - formula(low)) < np.abs(formula(high) - formula(middle))
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    changes[sudden] = 0.0
    # A formula such as sqrt(t) is steep only for a moment, which the control of the error covers.
    steepest = float(np.quantile(changes, 0.999)) * _SAMPLES / end
    return low * (1 - 1e-13), steepest, float(np.ptp(values[1:]))
