"""Cells by themselves, in steps whose length follows the error. Times are in ms.

A stretch of time is taken twice with the tissue's own second-order kernel: in n steps and in 2n. A third of
the difference estimates the error of the latter, and decides on the next step.
"""

import math

import numpy as np

from hpcsim.membrane.compiled import Membrane
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError

# The error of a stretch, as a share of the largest value that a state has had.
_TOLERANCE = 2e-4
_STEPS = 12  # n, which is enough to hide the cost of a call
_FIRST_STEP, _SHORTEST_STEP = 0.01, 1e-6
LONGEST_STEP = 1.0


class AdaptiveCells:
    """Steps `states`, which is (V and the gates, cells), with the same steps for all cells."""

    def __init__(
        self, cell: Membrane, states: Floats, time: float = 0.0, longest: float = LONGEST_STEP
    ) -> None:
        """The cell's scheme has to be "midpoint"."""
        self._cell, self._longest, self._step = cell, 2 * longest, min(_FIRST_STEP, 2 * longest)
        self.states, self.time = np.array(states, dtype=float, order="C"), time
        self._largest, self._ones = np.abs(self.states) + 1e-12, np.ones(states.shape[1])
        self._lowest = np.zeros_like(self.states)
        self.peaks = self.states[0].copy()  # of V, at the ends of the stretches

    @property
    def swings(self) -> Floats:
        """Each state's largest size if it has been negative, or else 0. Such a state may end near 0."""
        return self._largest.max(axis=1) * (self._lowest.min(axis=1) < 0)

    def advance(self, end: float, stimulus: float = 0.0) -> None:
        """Steps on to the time `end`, under a stimulus in A/F. A state that runs away raises a RunError."""
        with np.errstate(all="ignore"):
            while (left := end - self.time) > 1e-9:
                span = min(_STEPS * self._step, left)
                count = math.ceil(span / self._step - 1e-9)
                coarse, fine = (self._after(span, steps, stimulus) for steps in (count, 2 * count))
                largest = np.maximum(self._largest, np.abs(fine))
                error = float((np.abs(fine - coarse) / largest).max()) / (3 * _TOLERANCE)
                step, is_finite = span / count, math.isfinite(error)
                if error <= 1 or (is_finite and step <= _SHORTEST_STEP):
                    self.states, self.time = fine, end if span == left else self.time + span
                    self._largest = largest
                    np.minimum(self._lowest, fine, out=self._lowest)
                    np.maximum(self.peaks, fine[0], out=self.peaks)
                    if span == left and error < 0.5:  # a stretch that was cut short says little
                        self._step = max(self._step, min(1.2 * step, self._longest))
                        continue
                elif step <= _SHORTEST_STEP:
                    raise RunError(
                        f"{self._cell.model.title} runs away after {self.time:.6g} ms; check its parameters"
                    )
                factor = min(2.0, max(0.2, 0.85 * (error + 1e-9) ** (-1 / 3))) if is_finite else 0.2
                self._step = min(max(factor * step, _SHORTEST_STEP), self._longest)

    def _after(self, span: float, steps: int, stimulus: float) -> Floats:
        states, cell = self.states.copy(), self._cell
        if cell.advance(states[0], states[1:], 0, self._ones, stimulus * cell.Cm, span, steps, self.time):
            states[0] = np.nan
        return states
