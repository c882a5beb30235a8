"""Where waveforms and formulas in t make a time step end, and how long they let one be. Times are in s."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcsim.job.ions.boundaries import IonBoundary
from hpcsim.job.ions.job import IonsJob
from hpcsim.job.parsing.formulas import parts_in_time
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

_FEWEST_STEPS = 100
_SWEEP_STEP = 0.002  # V
_STEPS_ACROSS = 30  # for a formula to cover its range at its steepest; a sine then takes 94 a period
_SAMPLES = 100_003  # of a formula; a prime, so that they keep step with no round frequency
# A formula rests where its slope is below this share of its steepest, and is a pulse if it mostly rests.
_RESTING, _MOSTLY = 1e-3, 0.8


class Schedule(NamedTuple):
    """Steps end on the `stops`. At a corner, which is a stop too, they begin anew."""

    corners: Floats
    stops: Floats
    longest: float


def schedule_of(job: IonsJob) -> Schedule:
    """The schedule of a job in time. Raises an InputError for a formula without a value."""
    end = job.end / 1e3
    parts = [_of_electrode(f"boundaries.{name}", own, end) for name, own in job.electrodes.items()]
    for value in job.formulas_in_time:
        for part in parts_in_time(str(value.formula)):
            parts.append(_of_formula("", functools.partial(_in_seconds, part, value.time_scale), end, np.inf))
    corners = np.unique(np.concatenate([[0.0], *(part.corners for part in parts)]))
    corners = np.append(corners[np.diff(corners, prepend=-1) > 1e-12 * corners], np.inf)
    stops = np.unique(
        np.concatenate([corners, [end], np.array(job.time.stops) / 1e3, *(p.stops for p in parts)])
    )
    usual = min([end / _FEWEST_STEPS, *(part.longest for part in parts)])
    return Schedule(corners, stops, usual if job.time.step is None else job.time.step / 1e3)


def _in_seconds(part: Callable[[Floats], Floats], ms_per_unit: float, times: Floats) -> Floats:
    return part(1e3 * times / ms_per_unit)


def _of_electrode(key: str, electrode: IonBoundary, end: float) -> Schedule:
    control = electrode.control
    # An adsorbed couple's peak is 1 / n as wide, and diffusion does not smooth it.
    electrons = max([1, *(own.electrons for own in electrode.reactions if electrode.sites)])
    gaps, largest = np.diff(control.times), _SWEEP_STEP / electrons if control.unit == "V" else np.inf
    if control.kind == "file":  # its rows sample a curve, so only its jumps are corners
        return Schedule(control.times[1:][gaps == 0], control.times, np.inf)
    rate = np.abs(np.diff(control.values)[gaps > 0] / gaps[gaps > 0]).max(initial=0.0)
    jumps, stops, longest = np.empty(0), np.empty(0), largest / rate if rate else np.inf
    if control.formula is not None:
        jumps, stops, longest = _of_formula(key, control.formula.__call__, end, largest, rate)
    if control.periods is not None:
        stops = np.append(stops, control.periods.edges[:, 2])
    return Schedule(np.append(control.times, jumps), stops, longest)


def _of_formula(
    key: str, formula: Callable[[Floats], Floats], end: float, largest: float, ramp: float = 0.0
) -> Schedule:
    """Steps that end just before a formula's jumps, and let it change by at most `largest` on a `ramp`."""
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
    longest = largest / (steepest + ramp) if steepest + ramp else np.inf
    longest = min(longest, float(np.ptp(values[1:])) / _STEPS_ACROSS / steepest) if steepest else longest
    rests = changes <= _RESTING * steepest * end / _SAMPLES
    if ramp or not steepest or rests.mean() < _MOSTLY:
        return Schedule(low * (1 - 1e-13), np.empty(0), longest)
    stride = max(1, int(longest * _SAMPLES / end))
    return Schedule(low * (1 - 1e-13), times[1::stride][~rests[::stride]], np.inf)
