"""A run of steady states, each followed by its impedance spectrum if one is wanted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.ions.continuation import Continuation, NewtonError, Point
from hpcsim.models.ions.equations import Rates
from hpcsim.models.ions.impedance import frequencies_of
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError

_PATIENCE = 10
# A closed cell takes up to this many steps, which begin at this many times its diffusion time and grow.
_MOST_STEPS, _FIRST_STEP, _GROWTH = 14, 10.0, 5.0


class Steady:
    """Steps through steady states, and is their `Progress`. A step is one state, or one frequency."""

    def __init__(self, job: IonsJob, continuation: Continuation) -> None:
        self._job, self._continuation, self._equations = job, continuation, continuation.equations
        self.frequencies = frequencies_of(job.impedance) if job.impedance else np.empty(0)
        self._stride = 1 + len(self.frequencies)
        self.seconds, self.cutoff = 0.0, None
        self.memory: dict[str, Floats] = {}
        self.shared: dict[str, NDArray[Any]] = {}

    def time(self, done: int) -> float:
        return float(-(-done // self._stride))

    def fraction(self, done: int) -> float:
        return done / (self._job.points * self._stride)

    def count(self, done: int) -> str:
        return f"{done}/{self._job.points * self._stride}"

    def where(self, done: int) -> str:
        frequency = self.frequency(done - 1) if done else None
        return f"steady state {self.time(done):g}" + ("" if frequency is None else f" at {frequency:.4g} Hz")

    def frequency(self, done: int) -> float | None:
        """The frequency in Hz of the step that follows, or None if that step is a steady state."""
        return float(self.frequencies[done % self._stride - 1]) if done % self._stride else None

    def advance(self, start: Point, done: int) -> Point:
        """Solves for the steady state that follows `done` steps, from the one before. Collective."""
        point = done // self._stride
        values = [
            e.target(e.control.values[min(point, len(e.control.values) - 1)])
            for e in self._equations.electrodes
        ]
        try:
            if self._job.is_closed or self._job.adsorbed:
                return self._solve_steady(start, np.array(values))
            return self._continuation.reach(start, np.array(values), _PATIENCE)
        except NewtonError as error:
            raise RunError(f"{error}; {self._continuation.advice}") from None

    def _solve_steady(self, point: Point, targets: Floats) -> Point:
        """Reaches a closed cell's steady state by ever longer time steps, since only those conserve its
        contents. The same holds for what is adsorbed.
        """
        equations, mesh = self._equations, self._equations.pattern.mesh
        extent = allreduce(
            mesh.comm,
            np.append(mesh.points.max(axis=0, initial=-np.inf), -mesh.points.min(axis=0, initial=np.inf)),
            "max",
        )
        size = equations.pattern.length_scale * float(np.linalg.norm(extent[:3] + extent[3:]))
        first = max(_FIRST_STEP * size**2 / equations.transport.slowest, float(bool(self._job.adsorbed)))
        for step in first * _GROWTH ** np.arange(_MOST_STEPS):
            equations.set_rates(Rates(1 / step, -point.x / step, -point.V / step))
            before, point = point, self._continuation.reach(point, targets, _PATIENCE)
            if equations.relative(point.x, point.x - before.x).max() < self._job.solver.tolerance:
                return point
        raise RunError(
            "this closed cell reaches no steady state; give it a boundary of type 'bulk', or a time.end"
        )
