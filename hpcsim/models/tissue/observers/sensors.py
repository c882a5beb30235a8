"""Probes of the membrane potential, and what else is placed before any matrix is built."""

from typing import NamedTuple

import numpy as np

from hpcsim.fem.probes import locate
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.observers.ecg import Leads
from hpcsim.models.tissue.observers.errors import Errors
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats, in_3d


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
        return self.from_sums(allreduce(self._comm, self.terms(values)), elsewhere)

    def terms(self, values: Floats) -> Floats:
        """This rank's terms of what `read` sums over the ranks. It needs no messages."""
        return self._weights @ values

    def from_sums(self, sums: Floats, elsewhere: float) -> Floats:
        """What `read` returns, from the sums of the `terms`. It needs no messages."""
        return sums + self._missing * elsewhere


class Sensors(NamedTuple):
    """The probes, the ECG leads and the exact solution of a job, which are checked before the assembly."""

    probes: MembraneProbes
    leads: Leads | None
    errors: Errors | None
