"""One cell by itself: a stimulus that fires it, and a step that it can take."""

import math
from dataclasses import dataclass

import numpy as np

from hpcsim.membrane.compiled import Membrane
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError
from hpcsim.support.limits import SINGLE_CELL_ROWS, SINGLE_CELL_STEPS, SINGLE_CELL_VALUES

_START, _DURATION = 1.0, 0.5  # ms, of the stimulus
# Stimuli that are tried, in A/F, and how far above the weakest that fires the chosen one lies.
_LADDER, _MARGIN = np.geomspace(5, 400, 26), 1.3
# Samples are this far apart (ms) in and around the upstroke, and after it.
_FINE, _FINE_UNTIL, _COARSE = 0.025, 25.0, 0.1
_LONGEST, _SHORTEST_STEP = 3000.0, 5e-5
# A potential beyond this (mV) has run away, and is no action potential.
_RUNAWAY = 1000.0
# In a tissue, halving a cell's step may move its peak (mV) and its duration by this much.
STEP_MARGINS = (1.5, 0.015)


@dataclass
class Beat:
    """One cell's response to one stimulus, in ms and mV."""

    times: Floats
    states: Floats  # (states, samples), beginning with V
    stimulus: float  # A/F
    step: float
    has_fired: bool

    @property
    def peak(self) -> float:
        """The highest membrane potential, in mV."""
        return float(self.states[0].max())

    @property
    def duration(self) -> float:
        """The time in ms from the stimulus until V has fallen 90% of the way back (APD90), or else to the
        end.
        """
        V, top = self.states[0], int(self.states[0].argmax())
        level = V[0] + 0.1 * (V[top] - V[0])
        after = top + np.append(np.flatnonzero(V[top:] < level), len(V) - 1 - top)[0]
        return float(np.interp(-level, -V[after - 1 : after + 1], self.times[after - 1 : after + 1]) - _START)


def _simulate(cell: Membrane, stimuli: Floats, step: float, end: float | None) -> tuple[Floats, Floats]:
    """Returns the times, and the states as (samples, states, stimuli).

    Without an end it goes on until the cell with the first stimulus has repolarised.
    """
    states = np.ascontiguousarray(np.tile(np.append(cell.rest, cell.resting_gates)[:, None], len(stimuli)))
    V, gates, times, samples, peak = states[0], states[1:], [0.0], [states.copy()], cell.rest
    last = end or _LONGEST
    while times[-1] < last - 1e-9 and np.isfinite(V[0]):
        now = times[-1]
        span = min(_FINE if now < _FINE_UNTIL - 1e-9 else _COARSE, last - now)
        is_on = _START - 1e-9 < now < _START + _DURATION - 1e-9
        cell.advance(V, gates, 0, stimuli, cell.Cm * is_on, span, math.ceil(span / step - 1e-9), now)
        times.append(round(now + span, 9))
        samples.append(states.copy())
        peak = max(peak, V[0])
        if (
            end is None
            and last == _LONGEST
            and now > _START + _DURATION
            and V[0] < cell.rest + 0.1 * (peak - cell.rest)
        ):
            last = min(math.ceil(1.3 * now + 5), _LONGEST - 1)
    return np.array(times), np.array(samples)


def _chosen_stimulus(cell: Membrane, step: float) -> float:
    """A stimulus in A/F somewhat above the weakest after which V rises by itself, and through the
    threshold.
    """
    times, samples = _simulate(cell, _LADDER, step, _FINE_UNTIL)
    after = samples[times > _START + _DURATION - 1e-9, 0]
    with np.errstate(all="ignore"):
        fires = after.max(axis=0, initial=-np.inf) > np.maximum(cell.threshold, after[:1].sum(axis=0) + 5)
        is_bounded = np.abs(after).max(axis=0, initial=0.0) < _RUNAWAY
    if (fires & is_bounded).any():
        return float(_MARGIN * _LADDER[fires & is_bounded][0])
    middle = _MARGIN * _LADDER[len(_LADDER) // 2]
    return float(min(middle, _LADDER[is_bounded][-1] / _MARGIN) if is_bounded.any() else middle)


def refuse_excess(states: int, step: float | None, end: float | None) -> None:
    """Raises an InputError if a beat of this length and step (ms) is past a limit. Either may be unknown."""
    rows = (end or 0) / _COARSE
    SINGLE_CELL_ROWS.enforce(rows, "--end")
    SINGLE_CELL_VALUES.enforce(rows * (states + 1), "--end")
    if step is not None:
        length = end or _FINE_UNTIL
        SINGLE_CELL_STEPS.enforce(length / step, f"{length:g} ms (--end) in steps of {step:.3g} ms (--step)")


def needs_length(step: float) -> bool:
    """Tells whether a beat that lasts until it has repolarised may pass the limit with this step (ms)."""
    return SINGLE_CELL_STEPS.excess(_LONGEST / step) is not None


def beat(cell: Membrane, step: float, end: float | None = None, stimulus: float | None = None) -> Beat:
    """Stimulates the cell once (A/F), and follows it to the end (ms) or until it has repolarised."""
    if stimulus is None:
        stimulus = float(f"{_chosen_stimulus(cell, max(step, _SHORTEST_STEP / 2)):.2g}")
    times, samples = _simulate(cell, np.array([stimulus]), step, end)
    states = samples[:, :, 0].T
    return Beat(times, states, stimulus, step, bool(states[0].max() > cell.threshold))


def longest_step(cell: Membrane, millivolts: float, share: float, stimulus: float | None = None) -> float:
    """Finds the step (ms) whose halving moves a beat's peak and its duration by less than these margins."""
    step = _FINE
    while step > _SHORTEST_STEP:
        finer = beat(cell, step / 2, None, stimulus)
        if np.isfinite(finer.states).all():
            coarser = beat(cell, step, None, finer.stimulus)
            is_sound = np.isfinite(coarser.states).all() and abs(coarser.peak - finer.peak) < millivolts
            is_as_long = abs(coarser.duration - finer.duration) < share * finer.duration
            if is_sound and (is_as_long or not finer.has_fired):
                return step
        step /= 2
    raise RunError(
        f"{cell.model.title} is unstable even with steps of {2 * step:.1g} ms; check its parameters"
    )
