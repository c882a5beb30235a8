"""Pacing of single cells to a steady state, and their restitution. Times are in ms, and stimuli in A/F.

Each period has a stimulus from 1 to 1.5 ms. Cells are stepped by `AdaptiveCells`.
"""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from hpcsim.membrane.adaptive import LONGEST_STEP, AdaptiveCells
from hpcsim.membrane.compiled import Membrane, identity
from hpcsim.membrane.single import DURATION, START, Beat, chosen_stimulus, sample_times, stable_step
from hpcsim.membrane.velocity import reset_level
from hpcsim.support.arrays import Floats
from hpcsim.support.cache import cached
from hpcsim.support.errors import InputError
from hpcsim.support.limits import SINGLE_CELL_STEPS

# Cells are paced at twice their threshold, as in the laboratory. That is found with steps of at most this.
_MARGIN, _THRESHOLD_STEP = 2.0, 0.0125
_SHORTEST_PERIOD = 2.0
# A restitution curve tries so many diastolic intervals, down to this share of the longest.
_INTERVALS, _SHORTEST_SHARE = 40, 0.004
_SAMPLES = 300  # of a premature beat, after its upstroke


@dataclass(frozen=True)
class Pacing:
    """A number of beats, their period in ms, and their stimulus in A/F unless that is to be found."""

    beats: int
    period: float
    stimulus: float | None = None

    def mistake(self) -> str | None:
        """Why these beats cannot be paced, or None."""
        if self.period < _SHORTEST_PERIOD:
            return f"a period of {self.period:g} ms leaves no room for its stimulus; check the unit"
        excess = SINGLE_CELL_STEPS.excess(self.beats * max(self.period / LONGEST_STEP, 1000))
        return excess and f"{self.beats:,} beats of {self.period:g} ms are too many: at least {excess}"


class Paced(NamedTuple):
    """Cells at the end of their last period, with a column or an entry for each."""

    states: Floats
    missed: Floats  # the number of stimuli that started no action potential
    swings: Floats  # see AdaptiveCells


def pacing_stimulus(cell: Membrane, pacing: Pacing) -> float:
    """The given stimulus, or else twice the weakest that fires this cell from its starting state."""
    if pacing.stimulus is not None:
        return pacing.stimulus
    return float(
        cached(
            "stimulus",
            identity(cell),
            lambda: chosen_stimulus(cell, min(stable_step(cell), _THRESHOLD_STEP), _MARGIN),
        )
    )


def pace(cell: Membrane, pacing: Pacing, longest: float = LONGEST_STEP) -> Paced:
    """Paces a cell, or those of `Membrane.of_cells`, from its starting values."""
    start, stimulus = cell.starting_values(), pacing_stimulus(cell, pacing)
    start = start.reshape(len(start), -1)
    cells, thresholds, missed = (
        AdaptiveCells(cell, start[:-1], 0.0, longest),
        start[-1],
        np.zeros(len(start[0])),
    )
    for number in range(pacing.beats):
        began = number * pacing.period
        cells.advance(began + START)
        was_excited, cells.peaks = cells.states[0] > reset_level(start[0], thresholds), cells.states[0].copy()
        cells.advance(began + START + DURATION, stimulus)
        cells.advance(began + pacing.period)
        missed += was_excited | (cells.peaks <= thresholds)
    return Paced(cells.states, missed, cells.swings)


def prepaced(cell: Membrane, pacing: Pacing) -> Paced:
    """What `pace` gives, from the cache if it is there."""
    found = cached(
        "paced-cells", [identity(cell), astuple(pacing)], lambda: [x.tolist() for x in pace(cell, pacing)]
    )
    return Paced(*map(np.array, found))


def next_beat(
    cell: Membrane, states: Floats, time: float, stimulus: float, times: Floats, longest: float = LONGEST_STEP
) -> Beat:
    """One cell's beat from these states at `time`. It is sampled at `times`, which count from then."""
    cells, samples = AdaptiveCells(cell, states.reshape(-1, 1), time, longest), []
    for now in times:
        cells.advance(time + min(now, START))
        cells.advance(time + min(now, START + DURATION), stimulus)
        cells.advance(time + now)
        samples.append(cells.states[:, 0])
    found = np.transpose(samples)
    has_fired = found[0].max() > cell.threshold and found[0, 0] <= reset_level(cell.rest, cell.threshold)
    return Beat(times, found, stimulus, longest, bool(has_fired))


def restitution(cell: Membrane, last: Beat, time: float, longest: float = LONGEST_STEP) -> dict[str, Floats]:
    """The S1-S2 restitution after the beat `last`, which began at `time` and was sampled over a whole period.

    Its stimulus is repeated ever earlier, until the cell does not fire. The result is a table's columns.
    """
    rest, duration = float(last.states[0, 0]), last.duration
    if not last.has_fired or duration > last.times[-1] - 2 * START:
        raise InputError("the last beat did not fire, or did not repolarise within its period")
    intervals = duration + (last.times[-1] - duration) * np.geomspace(1, _SHORTEST_SHARE, _INTERVALS)
    # A premature beat begins at one of the samples.
    starts = np.unique(np.searchsorted(last.times, intervals - 1e-9))[::-1]
    upstroke = sample_times(min(5 * START, duration + START))
    times = np.append(upstroke, np.linspace(upstroke[-1], 2 * duration + START, _SAMPLES)[1:])
    rows = []
    for interval, states in zip(last.times[starts], last.states.T[starts], strict=True):
        beat = next_beat(cell, states, time + interval, last.stimulus, times, longest)
        if not beat.has_fired:
            break
        beat.rest = rest
        rows.append((interval, interval - duration, beat.duration, beat.peak))
    names = ("interval_ms", "diastolic_interval_ms", "APD90_ms", "peak_mV")
    return dict(zip(names, np.reshape(rows[::-1], (-1, len(names))).T, strict=True))
