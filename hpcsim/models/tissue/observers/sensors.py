"""Probes of the membrane potential, and ECG leads."""

from typing import NamedTuple

import numpy as np

from hpcsim.fem.assembly.forms import stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.probes import Probes, locate
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import intracellular
from hpcsim.models.tissue.equations import Equations
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.errors import InputError, format_point


def _places(named: dict[str, list[float]]) -> Floats:
    return np.array([in_3d(point) for point in named.values()]).reshape(-1, 3)


class MembraneProbes:
    """Reads the motor units' mean, weighted by fraction, at the job's probes. Collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> None:
        layout, points = equations.layout, _places(job.probes)
        probes = locate(layout.space, points, anatomy.muscle, of_values=True)
        probes.refuse_strays([f"probes.{name}" for name in job.probes], points, "tissue")
        self._comm, self._weights = probes.comm, layout.probe_weights(probes)
        self._missing = 1 - allreduce(self._comm, self._weights.sum(axis=1))

    def read(self, values: Floats, elsewhere: float) -> Floats:
        """The mean of the compartments' `values` at each probe.

        `elsewhere` stands in where there is no unit.
        """
        return allreduce(self._comm, self._weights @ values) + self._missing * elsewhere


class Leads:
    """The ECG leads in mV, from phi at the electrodes. Collective.

    The monodomain has no phi, and takes that of an unbounded conductor around it (the pseudo-ECG):

    phi(x) = -1 / (4 pi sigma) integral of sigma_i grad V . grad(1 / |y - x|) dy.
    """

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> None:
        assert job.ecg is not None
        self._section, self._comm = job.ecg, anatomy.mesh.comm
        self.names, self._points = list(job.ecg.weights), _places(job.ecg.electrodes)
        self._matrix = np.array(
            [[lead.get(name, 0.0) for name in job.ecg.electrodes] for lead in job.ecg.weights.values()]
        )
        keys = [f"ecg.electrodes.{name}" for name in job.ecg.electrodes]
        self._probes: Probes = locate(
            anatomy.spaces.outer, self._points, None if job.has_potential else anatomy.muscle
        )
        if job.has_potential:
            self._probes.refuse_strays(keys, self._points, "body")
            return
        for key, point, gap, size in zip(
            keys, self._points, self._probes.gaps, self._probes.cell_sizes, strict=True
        ):
            if gap < size / 2:
                raise InputError(
                    f"{key}: {format_point(point)} has to lie half a cell or more outside the tissue"
                )
        self._weights = self._matrix @ self._lead_fields(job, anatomy, equations)

    def _lead_fields(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> Floats:
        space, muscle = (
            anatomy.spaces.inner,
            [Integrand(cells, equations.quadrature) for cells in anatomy.muscle],
        )
        matrix = together(self._comm, lambda: stiffness(space, intracellular(job, anatomy, 0, muscle)))
        matrix = matrix[equations.compartments.transfer.site_of]
        places, convert = (
            space.interpolated(space.mesh.points)[: space.owned],
            space.conversion(None, to_values=False),
        )
        depth = self._section.thickness if space.mesh.dimension == 2 else 1.0
        distances = (np.maximum(np.linalg.norm(places - point, axis=1), 1e-9) for point in self._points)
        fields = [matrix @ space.with_ghosts(convert(1 / distance)) for distance in distances]
        return -depth / (4 * np.pi * self._section.sigma) * np.array(fields)

    def from_potential(self, phi: Floats, gauge: float) -> Floats:
        return self._matrix @ (self._probes.read(phi) - gauge)

    def from_membranes(self, coefficients: Floats) -> Floats:
        return allreduce(self._comm, self._weights @ coefficients)


class Sensors(NamedTuple):
    """The probes and the ECG leads of a job, which are located before any matrix is built."""

    probes: MembraneProbes
    leads: Leads | None
