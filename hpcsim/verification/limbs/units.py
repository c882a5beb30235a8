"""A motor unit of the reference solutions, with a Hodgkin-Huxley cable of its own. It is in cm and ms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import dct, idct
from scipy.special import exprel

from hpcsim.support.arrays import Floats

SAMPLE = 0.1  # ms between the samples of the EMG
_SPACING, _STEPS_PER_SAMPLE = 0.01, 10


@dataclass(frozen=True)
class Unit:
    """A unit with a parabolic territory, which fires once. Its fields have a job's names and defaults."""

    centre: tuple[float, float]  # in the coordinates that its conductor names
    radius: float
    peak: float = 0.003
    at: float = 0.5
    fires_at: float = 0.0
    Am: float = 500.0
    Cm: float = 0.58
    sigma_i: float = 8.93
    width: float = 0.1
    current: float = 400.0
    duration: float = 0.2

    def table(self, through: Floats) -> dict[str, Any]:
        """Its entry of [[motor_units]], with the middle fibre through this point."""
        return {
            "Am": f"{self.Am} /cm",
            "Cm": f"{self.Cm} uF/cm^2",
            "sigma_i": {"along": f"{self.sigma_i} mS/cm", "across": "0 mS/cm"},
            "territory": {"through": _cm(through), "radius": f"{self.radius} cm", "peak": self.peak},
            "junction": {
                "at": self.at,
                "width": f"{self.width} cm",
                "current": f"{self.current} uA/cm^2",
                "duration": f"{self.duration} ms",
            },
            "fires_at": [f"{self.fires_at} ms"],
        }

    def currents(self, length: float, end: float) -> tuple[Floats, Floats]:
        """Places s along a sealed fibre, and sigma_i V'' ds in uA/cm^2 there, as (samples, places).

        Am (Cm dV/dt + I_ion - I_stim) = sigma_i V'' is solved by a cosine series in s, and by Richardson's
        extrapolation from two time steps.
        """
        count = int(np.ceil(length / _SPACING))
        places, k = (np.arange(count) + 0.5) * length / count, np.arange(count) * np.pi / length
        coarse, fine = (self._modes(places - self.at * length, k, end, n * _STEPS_PER_SAMPLE) for n in (1, 2))
        return places, idct(-self.sigma_i * k**2 * (4 * fine - coarse) / 3) * length / count

    def _modes(self, offsets: Floats, k: Floats, end: float, steps: int) -> Floats:
        """The cosine coefficients of V at each sample, by Strang splitting with the gates half a step off."""
        dt, modes = SAMPLE / steps, np.zeros((round(end / SAMPLE) + 1, len(k)))
        decay = np.exp(-self.sigma_i / (self.Am * self.Cm) * k**2 * dt / 2)
        pulse = self.current * np.exp(-(offsets**2) / (2 * self.width**2))
        u = np.zeros(len(k))  # V + 75 mV
        gates = _gating(u)[0]
        for step in range(steps * (len(modes) - 1)):
            steady, rate = _gating(u)
            m, h, n = gates = steady + (gates - steady) * np.exp(-dt * rate)
            sodium, potassium = 120 * m * m * m * h, 36 * (n * n) ** 2
            since = step * dt - self.fires_at
            share = max(min(since + dt, self.duration) - max(since, 0), 0) / dt
            total = sodium + potassium + 0.3
            target = (115 * sodium - 12 * potassium + 0.3 * 10.613 + share * pulse) / total
            u = idct(decay * dct(u))
            series = decay * dct(target + (u - target) * np.exp(-dt * total / self.Cm))
            u, modes[step // steps + 1] = idct(series), series
        return modes


def _gating(u: Floats) -> tuple[Floats, Floats]:
    """The steady values of m, h and n, and their rates in 1/ms, at u mV above rest."""
    alpha = np.array([1 / exprel(2.5 - u / 10), 0.07 * np.exp(-u / 20), 0.1 / exprel(1 - u / 10)])
    beta = np.array([4 * np.exp(-u / 18), 1 / (np.exp(3 - u / 10) + 1), 0.125 * np.exp(-u / 80)])
    return alpha / (alpha + beta), alpha + beta


def one_way_job(units: Sequence[Unit], through: Floats, electrodes: Floats, end: float) -> dict[str, Any]:
    """The tables that the references' jobs share: all but the mesh and its conductivities."""
    return {
        "model": "multidomain",
        "coupling": "one-way",
        "space": {"compartments": "cables"},
        "motor_units": [unit.table(point) for unit, point in zip(units, through, strict=True)],
        "time": {"end": f"{end} ms", "step": "0.01 ms"},
        "electrodes": {
            "rate": f"{1 / SAMPLE} kHz",
            "reference": "average",
            "points": [*map(_cm, electrodes)],
        },
        "output": {"fields": []},
    }


def _cm(point: Floats) -> list[str]:
    return [f"{value:.9f} cm" for value in point]
