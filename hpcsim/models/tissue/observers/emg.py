"""The electrodes' potentials: read from phi, or by reciprocity from the sources of phi.

A channel reads w . phi, where K phi = b. With the lead field z from K z = w, that is z . b.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from hpcsim.fem.probes import Probes
from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.compartments.embedded import EmbeddedCables
from hpcsim.models.tissue.compartments.shared_lines import SharedLines
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.observers.near_fields import NearFields
from hpcsim.models.tissue.schemes import Scheme
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import RunError


class Gauge:
    """The constant that is taken off phi: zero with a ground, and otherwise phi's mean over the body."""

    def __init__(self, anatomy: Anatomy, equations: Equations) -> None:
        self._comm, self.weights = anatomy.mesh.comm, None
        # How much of it each channel has: the sum of its weights, which is 0 for a difference.
        self.shares = anatomy.electrodes.read(anatomy.spaces.outer.constant()).round()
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

    def __init__(self, scheme: Scheme, electrodes: Probes, gauge: Gauge, near: NearFields | None) -> None:
        self._scheme, self._electrodes, self._gauge, self._near = scheme, electrodes, gauge, near

    def read(self, done: int) -> Floats:
        phi = self._scheme.potential(done, remember=True)
        potentials = self._electrodes.read(phi) - self._gauge.shares * self._gauge(phi)
        return potentials if self._near is None else potentials + self._near.read()


class LeadFields:
    """A `Readout` that solves for each channel's lead field once, so that a sample needs no solve.
    Collective.
    """

    def __init__(self, scheme: Scheme, electrodes: Probes, gauge: Gauge) -> None:
        channels, owned = electrodes.weights.shape
        self._scheme, self._comm, self._fields = scheme, electrodes.comm, np.empty((owned, channels))
        for channel, field in enumerate(lead_fields(scheme, electrodes, gauge)):
            self._fields[:, channel] = field
        kernels.weighted_rows(np.zeros(owned), self._fields)  # compiles

    def read(self, done: int) -> Floats:
        return allreduce(self._comm, kernels.weighted_rows(self._scheme.sources(done), self._fields))


class CableLeadFields:
    """A `Readout` that keeps the lead fields along embedded cables, and so knows each unit's part.
    Collective.

    A channel reads the sum over the cables' segments of -G dV dz, where G is a segment's conductance.
    `with_currents` also keeps the whole lead fields, for currents that are applied outside the cells.
    """

    def __init__(
        self,
        scheme: Scheme,
        electrodes: Probes,
        gauge: Gauge,
        cables: EmbeddedCables | SharedLines,
        with_currents: bool,
        near: NearFields | None,
    ) -> None:
        self._near = near
        (channels, owned), self._knots = electrodes.weights.shape, cables.knot_points
        self._scheme, self._comm = scheme, electrodes.comm
        self._starts = np.searchsorted(self._knots, cables.layout.starts)
        # Differences are taken first, so single precision loses nothing that matters.
        self._gains = np.empty((len(self._knots), channels), np.float32)
        self._fields = np.empty((owned * with_currents, channels))
        for channel, field in enumerate(lead_fields(scheme, electrodes, gauge)):
            self._gains[:, channel] = cables.gains(field)
            self._fields[:, channel] = field[: len(self._fields)]
        kernels.weighted_rows(np.zeros(0), self._gains)  # compiles

    def of_groups(self, group_of: Ints) -> Floats:
        """The potentials in mV of groups of units, as (groups, channels). A unit of group -1 is left out."""
        parts, V = np.zeros((group_of.max() + 1, self._gains.shape[1])), self._scheme.membranes.V
        for unit in self._scheme.awake:
            if group_of[unit] >= 0:
                own = slice(self._starts[unit], self._starts[unit + 1])
                parts[group_of[unit]] += kernels.weighted_rows(np.diff(V[self._knots[own]]), self._gains[own])
        if self._near is not None:
            self._near.add_to(parts, group_of)
        return allreduce(self._comm, parts)

    def read(self, done: int) -> Floats:
        (potentials,), applied = (
            self.of_groups(np.zeros(len(self._starts) - 1, int)),
            self._scheme.applied(done),
        )
        return potentials if applied is None else potentials + allreduce(self._comm, applied @ self._fields)


def lead_fields(scheme: Scheme, electrodes: Probes, gauge: Gauge) -> Iterator[Floats]:
    """Yields each channel's lead field in kohm, at the owned unknowns. Collective."""
    for channel in range(electrodes.weights.shape[0]):
        weights = electrodes.weights[[channel]].toarray()[0]
        try:
            yield scheme.diffusion.static.response(
                weights if gauge.weights is None else weights - gauge.shares[channel] * gauge.weights
            )
        except RunError as error:
            raise RunError(f"set-up, the lead field of channel {channel + 1}: {error}") from None
