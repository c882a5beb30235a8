"""Steps in time by the backward differentiation formula of second order, with variable steps.

A step's error is estimated from its distance to the parabola through the three states before it. Steps end
on each corner of the electrodes' waveforms, and start again from there with tiny ones of backward Euler.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.ions.continuation import Continuation, NewtonError, Point
from hpcsim.models.ions.equations import Rates
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError

_FIRST = 1e-5  # a first step, as a share of the way to the next corner
_FEWEST_STEPS = 100
_SWEEP_STEP = 0.002  # V
_MOST_GROWTH = 2.0  # the formula is stable up to 1 + sqrt(2)
_MOST_RETRIES = 12
_NOW, _NEXT_STEP, _SINCE_CORNER, _STEPS = 0, 1, 2, slice(3, 5)


class Transient:
    """Steps an electrochemical cell through time by BDF2, and is the run's `Progress`."""

    def __init__(self, job: IonsJob, continuation: Continuation) -> None:
        self._time, self._continuation, self._equations = job.time, continuation, continuation.equations
        self._end, controls = job.end / 1e3, [electrode.control for electrode in self._equations.electrodes]
        corners = np.unique(np.concatenate([[0.0], *(control.times for control in controls)]))
        self._corners = np.append(corners[np.diff(corners, prepend=-1) > 1e-12 * corners], np.inf)
        self._stops = np.unique([*self._corners, self._end, *np.array(job.time.stops) / 1e3])
        sweeps = [
            np.abs(np.diff(c.values) / np.diff(c.times)).max()
            for c in controls
            if (c.kind, c.unit) == ("sweep", "V")
        ]
        usual = min([self._end / _FEWEST_STEPS, *(_SWEEP_STEP / rate for rate in sweeps)])
        self._longest = usual if job.time.step is None else job.time.step / 1e3
        fields, nodes = self._equations.solution.initial.shape
        # The two states before the present one, the latest first.
        self._past_x, self._past_V = np.zeros((2, fields, nodes)), np.zeros((2, len(controls)))
        self._clock = np.zeros(5)
        self.memory = {"past": self._past_x.reshape(2 * fields, nodes)}
        self.shared: dict[str, NDArray[Any]] = {
            "clock": self._clock,
            "past_potentials": self._past_V.reshape(-1),
        }

    @property
    def seconds(self) -> float:
        """The simulated time in s."""
        return float(self._clock[_NOW])

    def time(self, _done: int) -> float:
        return 1e3 * self.seconds

    def fraction(self, _done: int) -> float:
        return 1.0 if self.seconds > self._end * (1 - 1e-12) else self.seconds / self._end

    def count(self, done: int) -> str:
        return str(done)

    def where(self, _done: int) -> str:
        return f"t = {self.seconds:.6g} s"

    def frequency(self, _done: int) -> None:
        return None

    def advance(self, start: Point, _done: int) -> Point:
        """Takes one step, which is retried with a shorter length if it fails or is inaccurate. Collective."""
        clock, now, is_adaptive = self._clock, self.seconds, self._time.adaptive
        corner, stop = (
            times[np.searchsorted(times, now * (1 + 1e-12), "right")]
            for times in (self._corners, self._stops)
        )
        wanted = clock[_NEXT_STEP] if is_adaptive else self._longest
        if is_adaptive and not clock[_SINCE_CORNER]:
            wanted = _FIRST * min(corner - now, _FEWEST_STEPS * self._longest)
        for retries_left in reversed(range(_MOST_RETRIES)):
            wanted = min(max(wanted, 1e-11 * now), self._longest)
            count = np.ceil((stop - now) / wanted * (1 - 1e-9))
            step = (stop - now) / count if count <= 2 else wanted
            then = stop if count == 1 else now + step
            try:
                point, error = self._attempt(start, then)
            except NewtonError as failure:
                if not (is_adaptive and retries_left):
                    advice = self._continuation.advice + ("" if is_adaptive else ", or a shorter time.step")
                    raise RunError(f"{failure}, in a step of {step:.3g} s; {advice}") from None
                wanted = step / 8
                continue
            wanted = step * float(np.clip(0.9 / max(error, 1e-9) ** (1 / 3), 0.2, _MOST_GROWTH))
            if error <= 1:
                break
        else:
            raise RunError(f"even a step of {step:.3g} s misses time.tolerance; {self._continuation.advice}")
        if wanted < 1e-11 * now and error > 0.5:
            where = self._continuation.describe(point.V)
            raise RunError(f"the steps have shrunk to {step:.3g} s{where}; {self._continuation.advice}")
        for past, latest in ((self._past_x, start.x), (self._past_V, start.V)):
            past[1] = past[0]
            past[0] = latest
        since = 0 if then > corner * (1 - 1e-12) else clock[_SINCE_CORNER] + 1
        clock[:] = then, wanted, since, then - now, clock[_STEPS][0]
        return point

    def _attempt(self, start: Point, then: float) -> tuple[Point, float]:
        """The next state, and its error over the tolerance."""
        equations, since = self._equations, self._clock[_SINCE_CORNER]
        h, (h1, h2) = then - self.seconds, self._clock[_STEPS]
        xs, Vs = (start.x, *self._past_x), (start.V, *self._past_V)

        def combined(weights: tuple[float, ...]) -> tuple[Floats, Floats]:
            x, V = (sum(w * part for w, part in zip(weights, parts, strict=False)) for parts in (xs, Vs))
            return np.asarray(x), np.asarray(V)

        # What jumps at a corner has done so after a tiny first step. The state before that is of no use.
        if since >= 1 + self._time.adaptive:
            equations.set_rates(
                Rates(1 / h + 1 / (h + h1), *combined((-(h + h1) / (h * h1), h / (h1 * (h + h1)))))
            )
        else:
            equations.set_rates(Rates(1 / h, *combined((-1 / h,))))
        guess = start
        if since >= 3:
            far = h + h1 + h2
            parabola = (
                (h + h1) * far / (h1 * (h1 + h2)),
                -h * far / (h1 * h2),
                h * (h + h1) / (h2 * (h1 + h2)),
            )
            guess = Point(*combined(parabola), start.currents)
        targets = np.array(
            [electrode.target(electrode.control.before(then)) for electrode in equations.electrodes]
        )
        point = self._continuation.reach(guess, targets, patience=0 if self._time.adaptive and since else 3)
        if guess is start or not self._time.adaptive:
            return point, 0.0
        own = h * (h + h1) / (2 * h + h1)
        of_V = np.abs(point.V - guess.V) / np.maximum(
            np.abs(point.V - equations.resting), 1 / equations.solution.f
        )
        distance = max([*equations.relative(point.x, point.x - guess.x, least=1.0), *of_V])
        return point, distance * own / (own + far) / self._time.tolerance
