"""Steps in time by the backward differentiation formula of second order, with variable steps.

A step's error is estimated from its distance to the parabola through the three states before it. Steps end
on each corner of the electrodes' waveforms, and start again from there with tiny ones of backward Euler.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.ions.continuation import Continuation, NewtonError, Point
from hpcsim.models.ions.cutoffs import AHEAD, BEHIND, REACHED, limits_of
from hpcsim.models.ions.equations import Rates
from hpcsim.models.ions.schedule import schedule_of
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, RunError

_FIRST = 1e-5  # a first step, as a share of the way to the next corner
_FEWEST_STEPS = 100
_MOST_GROWTH = 2.0  # the formula is stable up to 1 + sqrt(2)
_MOST_RETRIES = 12
_RUNAWAY = 1e-7  # steps below this share of the time follow a singularity
_NOW, _NEXT_STEP, _SINCE_CORNER, _STEPS = 0, 1, 2, slice(3, 5)


class Transient:
    """Steps an electrochemical cell through time by BDF2, and is the run's `Progress`."""

    def __init__(self, job: IonsJob, continuation: Continuation) -> None:
        self._time, self._continuation, self._equations = job.time, continuation, continuation.equations
        self._end, controls = job.end / 1e3, [electrode.control for electrode in self._equations.electrodes]
        self._corners, self._stops, self._longest = schedule_of(job)
        self._limits = limits_of(job, self._equations.electrodes)
        self._reached = np.zeros(2)  # which limit, counted from 1, and how
        fields, nodes = self._equations.solution.initial.shape
        # The present state and the two before it, of x and of V.
        self._states = np.zeros((3, fields, nodes)), np.zeros((3, len(controls)))
        self._past_x, self._past_V = (own[1:] for own in self._states)
        self._clock = np.zeros(5)
        self.memory = {"past": self._past_x.reshape(2 * fields, nodes)}
        self.shared: dict[str, NDArray[Any]] = {
            "clock": self._clock,
            "past_potentials": self._past_V.reshape(-1),
            "cutoff": self._reached,
        }

    @property
    def cutoff(self) -> str | None:
        """The limit that has ended the run, in words."""
        number, how = map(int, self._reached)
        return self._limits[number - 1].words[how] if number else None

    @property
    def seconds(self) -> float:
        """The simulated time in s."""
        return float(self._clock[_NOW])

    def time(self, _done: int) -> float:
        return 1e3 * self.seconds

    def fraction(self, _done: int) -> float:
        return 1.0 if self._reached[0] or self.seconds > self._end * (1 - 1e-12) else self.seconds / self._end

    def count(self, done: int) -> str:
        return str(done)

    def where(self, _done: int) -> str:
        return f"t = {self.seconds:.6g} s"

    def frequency(self, _done: int) -> None:
        return None

    def advance(self, start: Point, _done: int) -> Point:
        """Takes one step, and notes whether it has reached a cut-off. Collective."""
        self._states[0][0], self._states[1][0] = start.x, start.V
        is_first = not self.seconds
        try:
            point = self._step(start)
        except InputError as error:  # of a formula in t
            raise RunError(str(error)) from None
        except RunError:
            if not (ahead := self._limits_ahead(start)):
                raise
            self._reached[:], self._clock[_NOW] = (ahead[0], AHEAD), self.seconds * (1 + 1e-12)
            return start
        self._reached[0] = next((k for k, own in enumerate(self._limits, 1) if own.excess(point) >= -1), 0)
        self._reached[1] = BEHIND if is_first and self._time.adaptive else REACHED
        return point

    def _limits_ahead(self, point: Point) -> list[int]:
        """The limits towards which a potential is running away, as it does once its reactant is used up."""
        if not self._clock[_STEPS][0] < _RUNAWAY * self.seconds or self._clock[_SINCE_CORNER] < 3:
            return []
        moves = point.V - self._past_V[1]
        return [
            k
            for k, own in enumerate(self._limits, 1)
            if own.is_potential and own.sign * moves[own.electrode] > 0
        ]

    def _step(self, start: Point) -> Point:
        """Takes one step, which is retried shorter if it fails, is inaccurate or passes a cut-off."""
        clock, now, is_adaptive = self._clock, self.seconds, self._time.adaptive
        corner, stop = (
            float(times[times.searchsorted(now * (1 + 1e-12), "right")])
            for times in (self._corners, self._stops)
        )
        wanted = float(clock[_NEXT_STEP]) if is_adaptive else self._longest
        if is_adaptive and not clock[_SINCE_CORNER]:
            wanted = _FIRST * min(corner - now, _FEWEST_STEPS * self._longest)
        for retries_left in reversed(range(_MOST_RETRIES)):
            wanted = min(max(wanted, 1e-11 * now), self._longest)
            count = math.ceil((stop - now) / wanted * (1 - 1e-9))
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
            wanted = step * min(max(0.9 / max(error, 1e-9) ** (1 / 3), 0.2), _MOST_GROWTH)
            if error <= 1:
                share = self._share_within_limits(start, point)
                if share == 1 or not (is_adaptive and retries_left and clock[_SINCE_CORNER]):
                    break
                wanted = step * share
        else:
            raise RunError(f"even a step of {step:.3g} s misses time.tolerance; {self._continuation.advice}")
        if wanted < 1e-11 * now and error > 0.5:
            where = self._continuation.describe(point.V)
            raise RunError(f"the steps have shrunk to {step:.3g} s{where}; {self._continuation.advice}")
        for states in self._states:
            states[2] = states[1]
            states[1] = states[0]
        since = 0 if then > corner * (1 - 1e-12) else clock[_SINCE_CORNER] + 1
        clock[:] = then, wanted, since, then - now, clock[_STEPS][0]
        return point

    def _share_within_limits(self, start: Point, end: Point) -> float:
        """The share of a step that comes before any cut-off, by linear interpolation."""
        excesses = [(limit.excess(start), limit.excess(end)) for limit in self._limits]
        return min(
            [1.0, *(before / (before - after) for before, after in excesses if before < 0 and after > 1)]
        )

    def _combined(self, *weights: float) -> tuple[Floats, Floats]:
        """The sum of the last three states with these weights, as x and V."""
        (x, V), factors = self._states, np.array(weights)
        return (factors @ x.reshape(3, -1)).reshape(x.shape[1:]), factors @ V

    def _attempt(self, start: Point, then: float) -> tuple[Point, float]:
        """The next state, and its error over the tolerance."""
        equations, (now, _, since, h1, h2) = self._equations, self._clock.tolist()
        h = then - now
        equations.set_time(then)
        # What jumps at a corner has done so after a tiny first step. The state before that is of no use.
        if since >= 1 + self._time.adaptive:
            past = self._combined(-(h + h1) / (h * h1), h / (h1 * (h + h1)), 0.0)
            equations.set_rates(Rates(1 / h + 1 / (h + h1), *past))
        else:
            equations.set_rates(Rates(1 / h, *self._combined(-1 / h, 0.0, 0.0)))
        guess, far = start, h + h1 + h2
        if since >= 3:
            parabola = (
                (h + h1) * far / (h1 * (h1 + h2)),
                -h * far / (h1 * h2),
                h * (h + h1) / (h2 * (h1 + h2)),
            )
            guess = Point(*self._combined(*parabola), start.currents, start.resistances)
        targets = np.array(
            [electrode.target(electrode.control.before(then)) for electrode in equations.electrodes]
        )
        point = self._continuation.reach(guess, targets, patience=0 if self._time.adaptive and since else 3)
        if guess is start or not self._time.adaptive:
            return point, 0.0
        own, thermal = h * (h + h1) / (2 * h + h1), 1 / equations.solution.f
        triples = zip(point.V.tolist(), guess.V.tolist(), equations.resting.tolist(), strict=True)
        of_V = [abs(V - guessed) / max(abs(V - rest), thermal) for V, guessed, rest in triples]
        distance = max([*equations.relative(point.x, point.x - guess.x, least=1.0).tolist(), *of_V])
        return point, distance * own / (own + far) / self._time.tolerance
