"""The conduction velocity of a cell model, from a short run of a cable.

In Cm dV/dt = (sigma_i / Am) d2V/dx2 - I_ion, the velocity is proportional to sqrt(sigma_i / Am). A cable
with sigma_i / Am = 1 mS therefore serves all fibres. Lengths are in cm, and times in ms.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsim.membrane.compiled import Membrane, identity
from hpcsim.membrane.single import stable_step
from hpcsim.support.arrays import Floats
from hpcsim.support.cache import cached, code_identity
from hpcsim.support.errors import InputError

# The cable is laid out in units of the front's foot, which is 1 / (Cm v) long and passes in 1 / (Cm v^2).
_LENGTH, _FINEST_SPACING, _FINEST_STEP, _LONGEST_RUN = 64.0, 1 / 6, 1 / 24, 200.0
_FEWEST_NODES = 64
# First guesses of the foot's time. A run is repeated if its guess was wrong by more than this factor.
_FEET, _MISFIT = (0.12, 1.2, 0.012), 2.5
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 12


class CableMethod(NamedTuple):
    """How a tissue solves its cables. A step in ms or a spacing in cm of zero stands for no error."""

    step: float = 0.0
    spacing: float = 0.0
    overlap: float = 0.0  # the share of a node's mass that goes to each neighbour
    theta: float = 0.5
    cell_steps: int = 2  # in one step: 2 for Strang's splitting, and 1 for Godunov's
    substeps: int = 1


def wave_level(rest: float | Floats, threshold: float | Floats) -> Floats:
    """Gives the potential in mV that an action potential passes even if it peaks below its threshold."""
    return np.asarray(rest + (threshold - rest) / 3)


def reset_level(rest: float | Floats, threshold: float | Floats) -> Floats:
    """The potential in mV below which a cell has to fall before it can begin another beat.

    An upstroke's notch, or a spike and dome, may pass the threshold twice within one beat.
    """
    return np.asarray((rest + threshold) / 2)


class Cable:
    """A fibre of one cell model, without an outer potential. One that carries no wave is an InputError."""

    def __init__(self, cell: Membrane) -> None:
        self._cell = cell
        key = [identity(cell), cell.scheme, cell.rest, cell.threshold, cell.resting_gates.tolist()]
        key += code_identity(Path(__file__).parent, "numba")
        self._longest, self._foot, self._velocity = cached("cable", key, self._measure)

    def _measure(self) -> list[float]:
        """The longest stable step, the time constant of the wave's foot, and its velocity."""
        cell, self._longest = self._cell, stable_step(self._cell)
        for foot in _FEET:
            self._foot = foot
            velocity = self._run(CableMethod())
            if velocity and not 1 / _MISFIT < cell.Cm * velocity**2 * self._foot < _MISFIT:
                self._foot = 1 / (cell.Cm * velocity**2)
                velocity = self._run(CableMethod())
            if velocity:
                return [self._longest, self._foot, velocity]
        raise InputError(f"{cell.model.title} carries no wave along a fibre")

    def velocity(self, sigma_i: float, Am: float) -> float:
        """Gives the exact velocity in cm/ms, for sigma_i in mS/cm and Am in 1/cm."""
        return self._velocity * math.sqrt(sigma_i / Am)

    def radius(self, velocity: float, sigma_i: float, method: CableMethod) -> float:
        """Finds the radius 2 / Am in cm of the fibre that has this velocity in cm/ms, when so discretised."""
        scale = velocity / self._velocity  # sqrt(sigma_i / Am)
        for _ in range(_MOST_ITERATIONS):
            if not (found := self._run(method._replace(spacing=method.spacing / scale))):
                break
            ratio = velocity / (found * scale)
            scale *= ratio**0.9  # a thicker fibre is also better resolved
            if abs(ratio - 1) < _TOLERANCE:
                return 2 * scale**2 / sigma_i
        raise InputError(f"a wave of {10 * velocity:g} m/s needs a shorter time.step or a finer spacing")

    def _run(self, method: CableMethod) -> float | None:
        """The velocity, or None if no wave passes. The diffusion is taken in the cable's cosine modes."""
        cell, width = self._cell, math.sqrt(self._foot / self._cell.Cm)
        dt = max(method.step, _FINEST_STEP * self._foot)
        spacing = max(method.spacing, _FINEST_SPACING * width)
        nodes = _FEWEST_NODES * math.ceil(_LENGTH * width / spacing / _FEWEST_NODES - 1e-9)
        waves = np.pi * np.arange(nodes + 1) / (nodes * spacing)
        bends = (waves * np.sinc(waves * method.spacing / (2 * np.pi))) ** 2
        rates = dt / cell.Cm * bends / (1 - method.overlap * bends * method.spacing**2)
        decay = (1 - (1 - method.theta) * rates) / (1 + method.theta * rates)
        substeps = method.cell_steps * max(method.substeps, math.ceil(dt / method.cell_steps / self._longest))

        states = np.repeat(np.append(cell.rest, cell.resting_gates)[:, None], nodes, axis=1)
        V, gates, no_stimulus = states[0], states[1:], np.zeros(nodes)
        V[: nodes // 8] = cell.threshold
        level, probes = float(wave_level(cell.rest, cell.threshold)), (nodes // 2, 7 * nodes // 8)
        arrivals: list[float] = []
        for step in range(math.ceil(_LONGEST_RUN * self._foot / dt * nodes * spacing / (_LENGTH * width))):
            node = probes[len(arrivals)]
            before = V[node]
            is_wild = cell.advance(V, gates, 0, no_stimulus, 0.0, dt, substeps, step * dt)
            V[:] = np.fft.irfft(decay * np.fft.rfft(np.concatenate([V, V[::-1]])))[:nodes]
            # The far end is depolarised first only if the cells fire by themselves.
            if is_wild or V.max() < level or V[-1] >= level:
                return None
            if before < level <= V[node]:
                arrivals.append(dt * (step + (level - before) / (V[node] - before)))
                if len(arrivals) == 2:
                    return float((probes[1] - probes[0]) * spacing / (arrivals[1] - arrivals[0]))
        return None
