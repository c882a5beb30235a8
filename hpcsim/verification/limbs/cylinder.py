"""The EMG of a layered cylinder with anisotropic muscle, from series along and around it.

Lengths are in cm, times in ms and conductivities in mS/cm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hpcsim.support.arrays import Floats, intervals
from hpcsim.verification.limbs.units import Unit, one_way_job

_ELEMENT, _ANGLES = 0.004, 2048
_DECAY = 12  # the series end where a term has fallen by exp(-12) between the fibres and the skin


class Shell(NamedTuple):
    """A region out to this radius. The fibres lie in the one that is called "muscle"."""

    name: str
    radius: float
    along: float
    across: float


@dataclass(frozen=True)
class Cylinder:
    """An insulated cylinder along its own x from 0, with fibres from end to end and electrodes on its skin.

    A unit's centre is its own (y, z). An electrode is x, and an angle in degrees from z towards y.
    """

    length: float
    shells: Sequence[Shell]  # from the axis out
    units: Sequence[Unit]
    electrodes: Sequence[tuple[float, float]]
    end: float
    tilt: tuple[float, float, float] = (0, 0, 0)  # degrees about x, then y, then z
    origin: tuple[float, float, float] = (0, 0, 0)

    @property
    def axes(self) -> Floats:
        """Its own x, y and z as rows."""
        return Rotation.from_euler("xyz", self.tilt, degrees=True).as_matrix().T

    def placed(self, points: Any) -> Floats:
        """Points in its own coordinates, in those of the job."""
        return np.asarray(points) @ self.axes + self.origin

    def job(self, mesh: dict[str, Any]) -> dict[str, Any]:
        """The settings of its job, with this table [mesh]."""
        x, angles = np.array(self.electrodes).T
        skin, angles = self.shells[-1].radius, np.radians(angles)
        electrodes = self.placed(np.column_stack([x, skin * np.sin(angles), skin * np.cos(angles)]))
        through = self.placed([(self.length / 2, *unit.centre) for unit in self.units])
        axis, body = self.axes[0].tolist(), dict[str, Any]()
        for name, _, along, across in self.shells:
            sigma = {"along": f"{along} mS/cm", "across": f"{across} mS/cm"}
            is_plain = along == across and name != "muscle"
            body[name] = {"sigma": sigma["along"]} if is_plain else {"sigma": sigma, "direction": axis}
        tissue = {"fibres": axis, "sigma_i": self.units[0].table(through[0])["sigma_i"]}
        tissue["sigma_e"] = body.pop("muscle")["sigma"]
        tables = {"mesh": mesh, "tissue": tissue, "body": body}
        return one_way_job(self.units, through, electrodes, self.end) | tables

    def emg(self) -> Floats:
        """The potentials in mV against their mean, as (samples, electrodes).

        They solve div(sigma grad phi) = -sum f sigma_i V'', where sigma leaves out the fibres' f sigma_i.
        """
        muscle = [shell.name for shell in self.shells].index("muscle")
        outermost = max(np.hypot(*unit.centre) + unit.radius for unit in self.units)
        skin = self.shells[-1].radius
        depth = max(skin - min(outermost, self.shells[muscle].radius), 0.1)
        k = np.arange(1, _DECAY / depth * self.length / np.pi) * np.pi / self.length
        m = np.arange(int(_DECAY / depth * skin))
        radii, widths, owners = self._elements()
        inside = owners == muscle
        leads = self._lead_fields(radii, widths, owners, k, m)[inside]
        x, angles = np.array(self.electrodes).T
        around = np.where(m, 2, 1)[:, None] * np.exp(1j * np.outer(m, np.radians(angles))) / (2 * np.pi)
        along = 2 / self.length * np.cos(np.outer(k, x))
        ring, r = 2 * np.pi * np.arange(_ANGLES) / _ANGLES, radii[inside, None]
        total: Any = 0
        for unit in self.units:
            squares = (r * np.sin(ring) - unit.centre[0]) ** 2 + (r * np.cos(ring) - unit.centre[1]) ** 2
            fractions = unit.peak * (1 - squares / unit.radius**2).clip(0)
            moments = np.fft.fft(fractions)[:, m] * r * widths[inside, None] * 2 * np.pi / _ANGLES
            gains = (np.einsum("rkm,rm->km", leads, moments) @ around).real * along
            places, currents = unit.currents(self.length, self.end)
            total += currents @ np.cos(np.outer(places, k)) @ gains
        return total - total.mean(axis=1, keepdims=True)

    def _elements(self) -> tuple[Floats, Floats, np.ndarray]:
        """The middle, the width and the shell of each element in the radius."""
        bounds = np.diff([0, *(shell.radius for shell in self.shells)])
        counts = np.array([intervals(thickness, _ELEMENT) for thickness in bounds])
        widths = (bounds / counts).repeat(counts)
        return widths.cumsum() - widths / 2, widths, np.arange(len(counts)).repeat(counts)

    def _lead_fields(self, radii: Floats, widths: Floats, owners: np.ndarray, k: Floats, m: Any) -> Floats:
        """g in each element, as (elements, k, m), for a unit current into the skin in that mode.

        It solves (r across g')' = (across m^2 / r + along k^2 r) g, with linear elements.
        """
        along, across = np.array([(shell.along, shell.across) for shell in self.shells])[owners].T
        ratios, admittance = np.empty((len(radii), len(k), len(m))), np.zeros((len(k), len(m)))
        for j, (r, h) in enumerate(zip(radii, widths, strict=True)):  # Gauss elimination, from the axis out
            stiffness, mass = across[j] * r / h, h * (across[j] * m**2 / r + along[j] * r * k[:, None] ** 2)
            diagonal, coupling = stiffness + mass / 3, stiffness - mass / 6
            ratios[j] = coupling / (admittance + diagonal)
            admittance = diagonal - coupling * ratios[j]
        inner = np.cumprod(ratios[::-1], axis=0)[::-1] / admittance
        return (inner + np.concatenate([inner[1:], [1 / admittance]])) / 2
