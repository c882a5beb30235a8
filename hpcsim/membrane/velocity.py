"""The conduction velocity of a cell model, from one short run of a cable.

In Cm dV/dt = (sigma_i / Am) d2V/dx2 - I_ion, the velocity is proportional to sqrt(sigma_i / Am). One run
with sigma_i / Am = 1 mS therefore serves all fibres. Lengths are in cm, and times in ms.
"""

import math

import numpy as np

from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.single import longest_step
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

# The cable is laid out in units of the front's foot, which is 1 / (Cm v) long and passes in 1 / (Cm v^2).
_LENGTH, _NODES, _STEPS_IN_FOOT, _STEPS = 96.0, 480, 20, 4000
# The wave is timed between these nodes, and started in the first tenth.
_NEAR, _FAR, _STARTED = _NODES // 2, 7 * _NODES // 8, _NODES // 10
# First guesses of the foot's time. A run is repeated if its guess was wrong by more than this factor.
_FEET, _MISFIT = (0.15, 1.5, 0.015), 2.5
_known: dict[tuple[str, ...], float | None] = {}


def wave_level(rest: float | Floats, threshold: float | Floats) -> Floats:
    """Gives the potential in mV that any action potential passes, even one that peaks below its threshold."""
    return np.asarray(rest + (threshold - rest) / 3)


def conduction_velocity(cell: Membrane, sigma_i: float, Am: float) -> float:
    """Gives the velocity in cm/ms of a fibre with sigma_i in mS/cm and Am in 1/cm, without an outer field.

    A cell model that carries no wave raises an InputError.
    """
    key = (
        cell.model.name,
        *map(repr, (cell.model.digest, cell.parameters, cell.Cm, _start_of(cell).tolist())),
    )
    if key not in _known:
        _known[key] = _unit_velocity(cell)
    if (velocity := _known[key]) is None:
        raise InputError(f"{cell.model.title} carries no wave along a fibre with these parameters")
    return velocity * math.sqrt(sigma_i / Am)


def _start_of(cell: Membrane) -> Floats:
    return np.append(cell.rest, cell.resting_gates)


def _unit_velocity(cell: Membrane) -> float | None:
    longest = longest_step(cell, 1.5, 0.015) if cell.model.digest else 0.025
    for foot in _FEET:
        if (velocity := _run(cell, foot, longest)) is not None:
            found = 1 / (cell.Cm * velocity**2)
            return velocity if 1 / _MISFIT < found / foot < _MISFIT else _run(cell, found, longest)
    return None


def _run(cell: Membrane, foot: float, longest: float) -> float | None:
    """The velocity on a cable that suits this foot, or None if no wave passes along it.

    Strang splitting takes the diffusion exactly, in the cosine modes of a sealed cable.
    """
    dt, spacing = foot / _STEPS_IN_FOOT, _LENGTH / _NODES * math.sqrt(foot / cell.Cm)
    decay = np.exp(-dt / cell.Cm * (np.pi * np.arange(_NODES + 1) / (_NODES * spacing)) ** 2)
    states = np.repeat(_start_of(cell)[:, None], _NODES, axis=1)
    V, gates, no_stimulus = states[0], states[1:], np.zeros(_NODES)
    V[:_STARTED] = cell.threshold
    level, substeps = float(wave_level(cell.rest, cell.threshold)), math.ceil(dt / longest)
    arrivals: list[float] = []
    for step in range(_STEPS):
        node = (_NEAR, _FAR)[len(arrivals)]
        before = V[node]
        if cell.advance(V, gates, 0, no_stimulus, 0.0, dt, substeps, step * dt):
            return None
        V[:] = np.fft.irfft(decay * np.fft.rfft(np.concatenate([V, V[::-1]])))[:_NODES]
        if step % _STEPS_IN_FOOT == 0 and V.max() < level:
            return None
        if before < level <= V[node]:
            if V[-1] >= level:  # the cells fire by themselves, all at once
                return None
            arrivals.append(dt * (step + (level - before) / (V[node] - before)))
            if len(arrivals) == 2:
                return float((_FAR - _NEAR) * spacing / (arrivals[1] - arrivals[0]))
    return None
