"""One fibre in a thin insulated slab, against a sum of mirror images. It is in cm, ms and mS/cm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcsim.parallel.collective import on_root
from hpcsim.support.arrays import Floats
from hpcsim.verification.bench import Bench, Settings, cm
from hpcsim.verification.findings import Finding, below, difference
from hpcsim.verification.limbs.units import Unit, one_way_job

# A territory this narrow holds one fibre, at its middle.
_PINPOINT = 1e-6
_IMAGES = 8  # periods to each side; the signals' differences between places fade exponentially with them


@dataclass(frozen=True)
class FibreInSlab:
    """A fibre along x through an insulated slab, with contacts beside it along y.

    The contacts are read against a point in the slab's far corner, which removes a closed box's constant.
    """

    size: tuple[float, float, float] = (2.0, 1.0, 0.2)
    fibre: tuple[float, float] = (0.3, 0.12)  # y and z
    sigma: tuple[float, float] = (4.0, 1.0)  # along and across
    station: float = 1.43  # the contacts' x
    distances: Sequence[float] = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
    end: float = 5.0

    @property
    def unit(self) -> Unit:
        """The motor unit of the one fibre."""
        return Unit(self.fibre, _PINPOINT)

    @property
    def contacts(self) -> Floats:
        """The contacts' places, and last that of their reference."""
        beside = [(self.station, self.fibre[0] + distance, self.fibre[1]) for distance in self.distances]
        return np.array([*beside, (self.station, 0.95 * self.size[1], self.size[2] / 2)])

    def job(self, spacing: float = 0.1, degree: int = 2) -> Settings:
        """The settings of its job, on cells of this size."""
        through = np.array([[self.size[0] / 2, *self.fibre]])
        job = one_way_job([self.unit], through, self.contacts, self.end)
        job["space"] |= {"cables": "fibres", "degree": degree}
        job["electrodes"]["reference"] = f"e{len(self.contacts)}"
        return job | {
            "mesh": {"shape": "slab", "size": cm(*self.size), "spacing": f"{spacing} cm"},
            "tissue": {
                "fibres": [1, 0, 0],
                "sigma_i": job["motor_units"][0]["sigma_i"],
                "sigma_e": {"along": f"{self.sigma[0]} mS/cm", "across": f"{self.sigma[1]} mS/cm"},
            },
        }

    def emg(self, top: float = 1.0, images: int = _IMAGES) -> Floats:
        """The contacts' potentials in mV, as (samples, contacts), against their reference."""
        potentials = self.potentials(self.contacts, top, images)
        return potentials[:, :-1] - potentials[:, -1:]

    def potentials(self, contacts: Floats, top: float = 1.0, images: int = _IMAGES) -> Floats:
        """The potentials in mV at these places, but for a constant, from so many periods of images.

        An image in the top face has the strength `top`. That is 1 for an insulator, and (s - t) / (s + t)
        under a half-space whose conductivity is t / s times the slab's in every direction.
        """
        unit, (along, across) = self.unit, self.sigma
        places, currents = unit.currents(self.size[0], self.end)
        step, periods = self.size[0] / len(places), np.arange(-images, images + 1)
        # Each current flows out of a length `step` of the fibre, or of its image in an end of the slab.
        ends = 2 * self.size[0] * periods[np.abs(periods) <= 2]
        x = np.concatenate([ends[:, None] + places, ends[:, None] - places][: 1 + (images > 0)])
        y, z = (
            np.concatenate([2 * side * periods + own, 2 * side * periods - own][: 1 + (images > 0)])
            for side, own in zip(self.size[1:], self.fibre, strict=True)
        )
        strengths, fields = np.resize(top ** np.abs(periods), len(z)), []
        for contact in contacts:
            radii = np.hypot(y[:, None] - contact[1], z - contact[2]) * np.sqrt(along / across)
            offsets = (x - contact[0])[:, :, None, None]
            means = np.arcsinh((offsets + step / 2) / radii) - np.arcsinh((offsets - step / 2) / radii)
            fields.append((means @ strengths).sum(axis=(0, 2)) / (4 * np.pi * across * step))
        return 4 * np.pi / unit.Am**2 * currents @ np.transpose(fields)


def errors(found: Floats, expected: Floats) -> list[float]:
    """Each contact's relative error over time. `found` has the reference's own channel last."""
    return [difference(*pair) for pair in zip(found.T[:-1], expected.T, strict=True)]


SLAB = FibreInSlab()


def in_a_thin_slab(bench: Bench, slab: FibreInSlab = SLAB) -> Iterator[Finding]:
    """The potential from 50 um to 2 mm away from a fibre, in a slab that is 2 mm thick. Collective."""
    found = bench.run(slab.job()).emg
    for distance, error in zip(slab.distances, errors(found, on_root(bench.comm, slab.emg)), strict=True):
        yield below(f"potential {10 * distance:g} mm away, against mirror images", error, 0.03)
