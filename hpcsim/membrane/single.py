"""One cell by itself: a stimulus that fires it, and a step that it can take."""

import math
from dataclasses import dataclass

import numpy as np

from hpcsim.membrane.compiled import Membrane
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError
from hpcsim.support.limits import SINGLE_CELL_ROWS, SINGLE_CELL_STEPS, SINGLE_CELL_VALUES

START, DURATION = 1.0, 0.5  # ms, of the stimulus
# Stimuli that are tried, in A/F, and how far above the weakest that fires the chosen one lies.
_LADDER, _MARGIN = np.geomspace(5, 400, 26), 1.3
# Samples are this far apart (ms) in and around the upstroke, and after it.
_FINE, _FINE_UNTIL, _COARSE = 0.025, 25.0, 0.1
_LONGEST, _SHORTEST_STEP = 3000.0, 5e-5
# A potential beyond this (mV) has run away, and is no action potential.
_RUNAWAY = 1000.0
# In a tissue, halving a cell's step may move its peak (mV) and its duration by this much.
STEP_MARGINS = (1.5, 0.015)
_stable_steps: dict[str, float] = {}


@dataclass
class Beat:
    """One cell's response to one stimulus, in ms and mV."""

    times: Floats
    states: Floats  # (states, samples), beginning with V
    stimulus: float  # A/F
    step: float
    has_fired: bool
    rest: float | None = None  # to which it repolarises, if that is not its first V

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
        rest = V[0] if self.rest is None else self.rest
        level = rest + 0.1 * (V[top] - rest)
        after = top + np.append(np.flatnonzero(V[top:] < level), len(V) - 1 - top)[0]
        return float(np.interp(-level, -V[after - 1 : after + 1], self.times[after - 1 : after + 1]) - START)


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
        is_on = START - 1e-9 < now < START + DURATION - 1e-9
        cell.advance(V, gates, 0, stimuli, cell.Cm * is_on, span, math.ceil(span / step - 1e-9), now)
        times.append(round(now + span, 9))
        samples.append(states.copy())
        peak = max(peak, V[0])
        if (
            end is None
            and last == _LONGEST
            and now > START + DURATION
            and V[0] < cell.rest + 0.1 * (peak - cell.rest)
        ):
            last = min(math.ceil(1.3 * now + 5), _LONGEST - 1)
    return np.array(times), np.array(samples)


def sample_times(end: float) -> Floats:
    """The times in ms at which a beat is sampled, from 0 to its end."""
    times = np.append(np.arange(0, _FINE_UNTIL - 1e-9, _FINE), np.arange(_FINE_UNTIL, end, _COARSE)).round(9)
    return np.append(times[times < end - 1e-9], end)


def chosen_stimulus(cell: Membrane, step: float, margin: float = _MARGIN) -> float:
    """A stimulus in A/F that is `margin` times the weakest after which V rises by itself, and through the
    threshold. It has two digits.
    """
    times, samples = _simulate(cell, _LADDER, max(step, _SHORTEST_STEP / 2), _FINE_UNTIL)
    after = samples[times > START + DURATION - 1e-9, 0]
    with np.errstate(all="ignore"):
        fires = after.max(axis=0, initial=-np.inf) > np.maximum(cell.threshold, after[:1].sum(axis=0) + 5)
        is_bounded = np.abs(after).max(axis=0, initial=0.0) < _RUNAWAY
    found = _MARGIN * _LADDER[len(_LADDER) // 2]
    if (fires & is_bounded).any():
        found = margin * _LADDER[fires & is_bounded][0]
    elif is_bounded.any():
        found = min(found, _LADDER[is_bounded][-1] / _MARGIN)
    return float(f"{found:.2g}")


def stable_step(cell: Membrane) -> float:
    """The longest step in ms for a model from a file. A built-in model is stable at a tissue's step."""
    if not cell.model.digest:
        return math.inf
    key = repr((cell.model.name, cell.scheme, cell.parameters, cell.initial, cell.Cm))
    if key not in _stable_steps:
        _stable_steps[key] = longest_step(cell, *STEP_MARGINS)
    return _stable_steps[key]


def refuse_excess(states: int, step: float | None, end: float | None, option: str = "--end") -> None:
    """Raises an InputError if a beat of this length and step (ms) is past a limit. Either may be unknown."""
    rows = (end or 0) / _COARSE
    SINGLE_CELL_ROWS.enforce(rows, option)
    SINGLE_CELL_VALUES.enforce(rows * (states + 1), option)
    if step is not None:
        length = end or _FINE_UNTIL
        SINGLE_CELL_STEPS.enforce(length / step, f"{length:g} ms (--end) in steps of {step:.3g} ms (--step)")


def needs_length(step: float) -> bool:
    """Tells whether a beat that lasts until it has repolarised may pass the limit with this step (ms)."""
    return SINGLE_CELL_STEPS.excess(_LONGEST / step) is not None


def beat(cell: Membrane, step: float, end: float | None = None, stimulus: float | None = None) -> Beat:
    """Stimulates the cell once (A/F), and follows it to the end (ms) or until it has repolarised."""
    if stimulus is None:
        stimulus = chosen_stimulus(cell, step)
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
