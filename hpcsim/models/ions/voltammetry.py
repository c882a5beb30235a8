"""What a potentiostat reads in each period of square-wave, differential-pulse and AC voltammetry."""

from abc import ABC, abstractmethod

import numpy as np

from hpcsim.job.waveforms import Waveform
from hpcsim.support.arrays import Floats

_ROUND_OFF = 1e-11  # of a time
# What a period's growth of the fundamental's sine, and of its cosine, takes from each of the five integrals.
_LEAKAGE = np.array([[1 / 2, 0, 1 / 4, 0, -1 / 3], [0, -3 / 4, 0, 1 / 6, 0]]) / np.pi


class Readout(ABC):
    """Makes a row of voltammogram.csv from each period's currents. A checkpoint keeps its `memory`."""

    columns: tuple[str, ...]

    def __init__(self, control: Waveform) -> None:
        assert control.periods is not None
        self._kind, (self._edges, self._potentials) = control.kind, control.periods
        self.memory: Floats = np.zeros(11)

    def note(self, time: float, current: float) -> list[float] | None:
        """Takes the current in A/m^2 after a step that ends at this time in s, and may return a row."""
        period = int(self._edges[:, 2].searchsorted(time * (1 - _ROUND_OFF)))
        if period == len(self._edges):
            return None
        found = self._note(time, current, *self._edges[period])
        return None if found is None else [self._potentials[period], *found]

    @abstractmethod
    def _note(
        self, time: float, current: float, start: float, switch: float, end: float
    ) -> list[float] | None: ...


class Differences(Readout):
    """Samples the current at the ends of a period's two parts. The forward one is the pulse's."""

    columns = ("forward", "reverse", "net")

    def _note(
        self, time: float, current: float, start: float, switch: float, end: float
    ) -> list[float] | None:
        if time < switch * (1 + _ROUND_OFF):
            self.memory[0] = current
        if time < end * (1 - _ROUND_OFF):
            return None
        forward, reverse = (
            (self.memory[0], current) if self._kind == "square_wave" else (current, self.memory[0])
        )
        return [forward, reverse, forward - reverse]


class Harmonics(Readout):
    """Takes Fourier's integrals over each period by the trapezoidal rule.

    It removes what the trends of the mean and of the fundamental add to them.
    """

    columns = ("mean", "in_phase", "quadrature", "amplitude", "second_harmonic")

    def _note(
        self, time: float, current: float, start: float, switch: float, end: float
    ) -> list[float] | None:
        (before, last, first), sums = self.memory[:3], self.memory[3:8]
        self.memory[:2] = time, current
        if time < start * (1 + _ROUND_OFF):
            self.memory[2] = current
            return None
        phases = 2 * np.pi * (np.array([before, time]) - start) / (end - start)
        waves = np.array([[0.5, 0.5], np.sin(phases), np.cos(phases), np.sin(2 * phases), np.cos(2 * phases)])
        sums += waves @ [last, current] * (time - before) / (end - start)
        if time < end * (1 - _ROUND_OFF):
            return None
        found = sums + (current - first) / np.pi * np.array([0, 1, 0, 0.5, 0])
        growth = (found[1:3] - self.memory[8:10]) * self.memory[10]
        mean, sine, cosine, *second = found + growth @ _LEAKAGE
        self.memory[2], sums[:], self.memory[8:] = current, 0.0, (*found[1:3], 1.0)
        return [mean, sine, cosine, float(np.hypot(sine, cosine)), float(np.hypot(*second))]


def readout_for(control: Waveform) -> Readout:
    """The readout of a waveform that has periods."""
    return (Harmonics if control.kind == "ac" else Differences)(control)
