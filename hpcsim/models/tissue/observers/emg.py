"""The electrodes' potentials: read from phi, or by reciprocity from the sources of phi.

A channel reads w . phi, where K phi = b. With the lead field z from K z = w, that is z . b.
"""

from typing import Protocol

import numpy as np

from hpcsim.fem.probes import Probes
from hpcsim.job.tissue.electrodes import ElectrodesSection
from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.schemes import Scheme
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError


class Gauge:
    """The constant that is taken off phi: zero with a ground, and otherwise phi's mean over the body."""

    def __init__(self, anatomy: Anatomy, equations: Equations) -> None:
        self._comm, self.weights = anatomy.mesh.comm, None
        if anatomy.grounds.is_floating:
            volumes = equations.volumes()
            self.weights = volumes / allreduce(self._comm, volumes @ anatomy.spaces.outer.constant())

    def __call__(self, phi: Floats) -> float:
        """The constant in mV for this phi. Collective."""
        return 0.0 if self.weights is None else float(allreduce(self._comm, self.weights @ phi))


class Readout(Protocol):
    """One way to find the potential at the electrodes."""

    def read(self, done: int) -> Floats:
        """Each channel's potential in mV after `done` steps, on every rank. Collective."""


class PotentialReadout:
    """A `Readout` that interpolates phi at the electrodes."""

    def __init__(self, scheme: Scheme, electrodes: Probes, gauge: Gauge) -> None:
        self._scheme, self._electrodes, self._gauge = scheme, electrodes, gauge

    def read(self, done: int) -> Floats:
        phi = self._scheme.potential(done, remember=True)
        return self._electrodes.read(phi) - self._gauge(phi)


class LeadFields:
    """A `Readout` that solves for each channel's lead field once, so that a sample needs no solve.
    Collective.
    """

    def __init__(self, scheme: Scheme, electrodes: Probes, gauge: Gauge) -> None:
        channels, owned = electrodes.weights.shape
        self._scheme, self._comm, self._fields = scheme, electrodes.comm, np.empty((owned, channels))
        for channel in range(channels):
            weights = electrodes.weights[[channel]].toarray()[0]
            try:
                load = weights if gauge.weights is None else weights - gauge.weights
                self._fields[:, channel] = scheme.diffusion.static.response(load)
            except RunError as error:
                raise RunError(f"set-up, the lead field of channel {channel + 1}: {error}") from None
        kernels.weighted_rows(np.zeros(owned), self._fields)  # compiles

    def read(self, done: int) -> Floats:
        return allreduce(self._comm, kernels.weighted_rows(self._scheme.sources(done), self._fields))


def referenced(potentials: Floats, section: ElectrodesSection) -> Floats:
    """The potentials less that of the job's reference, in mV."""
    if section.reference == "none":
        return potentials
    if section.reference == "average":
        return potentials - potentials.mean()
    return potentials - potentials[int(section.reference[1:]) - 1]
