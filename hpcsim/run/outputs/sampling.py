"""Samples of a trace at its own rate, interpolated linearly between steps."""

import math
from typing import Any

import numpy as np

from hpcsim.models.interface import Trace
from hpcsim.support.arrays import Floats

_ROUND_OFF = 1e-6  # of a step


class Sampler:
    """Reads a trace at the steps on both sides of each sample. `dt` and `end` are in ms.

    Those steps do not depend on the end, so an extended run gives the same bytes. `start` and `after` are
    collective, and return the new samples with their times in ms.
    """

    def __init__(self, trace: Trace, dt: float, end: float) -> None:
        self._trace, self._steps_per_sample = trace, 1 / (trace.rate * dt)
        self._last_sample = math.floor(end * trace.rate + _ROUND_OFF / self._steps_per_sample)
        self._next_sample = 0
        self._readings = np.zeros((2, len(trace.channels)))  # a step ago, and now

    def start(self, done: int, record: dict[str, Any] | None = None) -> list[tuple[float, Floats]]:
        """Begins sampling after `done` steps.

        `record` is from the checkpoint, if the trace is being continued.
        """
        if record is None:
            self._next_sample = math.ceil((done - _ROUND_OFF) / self._steps_per_sample)
        else:
            self._next_sample = math.floor((done + _ROUND_OFF) / self._steps_per_sample) + 1
        if record is not None and record["rate"] == self._trace.rate:
            self._next_sample, self._readings[:] = record["next_sample"], record["readings"]
        else:
            self._readings[:] = self._trace.read(done)
        return self._due(done)

    def after(self, done: int) -> list[tuple[float, Floats]]:
        """Returns the samples that are due after `done` steps. It has to be called after every step."""
        self._readings[0] = self._readings[1]
        if self._next_sample * self._steps_per_sample >= done + 1 - _ROUND_OFF:
            return []
        self._readings[1] = self._trace.read(done)
        return self._due(done)

    def _due(self, done: int) -> list[tuple[float, Floats]]:
        samples, (before, now) = [], self._readings
        while self._next_sample <= self._last_sample:
            behind = done - self._next_sample * self._steps_per_sample
            if behind < -_ROUND_OFF:
                break
            values = now.copy() if behind < _ROUND_OFF else now + behind * (before - now)
            samples.append((self._next_sample / self._trace.rate, values))
            self._next_sample += 1
        return samples

    def record(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {
            "rate": self._trace.rate,
            "next_sample": self._next_sample,
            "readings": self._readings.tolist(),
        }
