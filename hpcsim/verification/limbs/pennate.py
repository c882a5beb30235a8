"""The EMG of a unipennate slab under passive layers, from a cosine series with line sources.

Lengths are in cm, times in ms and conductivities in mS/cm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import jv

from hpcsim.support.arrays import Floats
from hpcsim.verification.limbs.units import Unit, one_way_job

_DECAY = 12  # the series end where a term has fallen by exp(-12) across the layers


@dataclass(frozen=True)
class PennateSlab:
    """An insulated slab of isotropic muscle, whose fibres rise along x from its deep face to the layers.

    A unit's centre is (x, y) at half the slab's height, and an electrode is (x, y) on the top layer.
    """

    size: tuple[float, float, float]
    pennation: float  # degrees
    sigma_e: float
    layers: Sequence[tuple[str, float, float]]  # the name, thickness and conductivity of each
    units: Sequence[Unit]
    electrodes: Sequence[tuple[float, float]]
    end: float

    def job(self, spacing: float) -> dict[str, Any]:
        """The settings of its job, on cells of this size."""
        top, angle = self.size[2] + sum(layer[1] for layer in self.layers), np.radians(self.pennation)
        through = np.array([(*unit.centre, self.size[2] / 2) for unit in self.units])
        electrodes = np.array([(*place, top) for place in self.electrodes])
        return one_way_job(self.units, through, electrodes, self.end) | {
            "mesh": {
                "shape": "slab",
                "size": [f"{side} cm" for side in self.size],
                "layers": [{"name": name, "thickness": f"{depth} cm"} for name, depth, _ in self.layers],
                "spacing": f"{spacing} cm",
            },
            "tissue": {
                "fibres": [float(np.cos(angle)), 0.0, float(np.sin(angle))],
                "sigma_i": self.units[0].table(through[0])["sigma_i"],
                "sigma_e": f"{self.sigma_e} mS/cm",
            },
            "body": {name: {"sigma": f"{sigma} mS/cm"} for name, _, sigma in self.layers},
        }

    def emg(self) -> Floats:
        """The potentials in mV against their mean, as (samples, electrodes).

        They solve div(sigma grad phi) = -sum f sigma_i V'', where sigma leaves out the fibres' f sigma_i.
        All fibres of a unit carry the same V, so its territory enters by its Fourier transform.
        """
        (length, width, height), angle = self.size, np.radians(self.pennation)
        highest = _DECAY / sum(layer[1] for layer in self.layers)
        kx, ky = (np.arange(0, highest, np.pi / side) for side in (length, width))
        k = np.hypot(kx[:, None], ky)
        k[0, 0] = 1  # any value: this term is the same at all electrodes
        x, y = np.array(self.electrodes).T
        along = np.where(kx, 2, 1)[:, None] / length * np.cos(np.outer(kx, x))
        across = np.where(ky, 2, 1)[:, None] / width * np.cos(np.outer(ky, y))
        total: Any = 0
        for unit in self.units:
            reach = np.array([(height / 2 * np.cos(angle) + unit.radius) / np.sin(angle), unit.radius])
            if (reach > unit.centre).any() or (reach + unit.centre > (length, width)).any():
                raise ValueError("the series needs territories whose fibres all span the slab's height")
            q = np.hypot(kx[:, None] / np.sin(angle), ky).clip(1e-6)
            territory = 4 * np.pi * unit.peak * jv(2, q * unit.radius) / q**2 * np.cos(ky * unit.centre[1])
            places, currents = unit.currents(height / np.sin(angle), self.end)
            z = places[:, None, None] * np.sin(angle)
            phases = np.cos(kx[:, None] * (unit.centre[0] + (z - height / 2) / np.tan(angle)))
            depths = (np.exp(k * (z - height)) + np.exp(-k * (z + height))) / (1 + np.exp(-2 * k * height))
            modes = phases * depths * territory * self._under_layers(k)
            total += currents @ ((modes @ across) * along).sum(axis=1)
        return total - total.mean(axis=1, keepdims=True)

    def _under_layers(self, k: Floats) -> Floats:
        """The potential on top of the muscle for a unit current density into the skin, with wavenumber k."""
        potential, current = np.ones_like(k), self.sigma_e * k * np.tanh(k * self.size[2])
        for _, thickness, sigma in self.layers:
            cosh, sinh = np.cosh(k * thickness), np.sinh(k * thickness)
            potential, current = (
                potential * cosh + current * sinh / (sigma * k),
                current * cosh + potential * sinh * sigma * k,
            )
        return 1 / current
