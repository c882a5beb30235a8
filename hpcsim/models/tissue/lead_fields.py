"""EMG by reciprocity. A channel reads w . phi, where K phi = b. With K z = w, that is z . b."""

import numpy as np

from hpcsim.fem.probes import Probes
from hpcsim.job.tissue_job import TissueJob
from hpcsim.linalg import kernels
from hpcsim.linalg.potential import StaticSolver
from hpcsim.support.arrays import Floats
from hpcsim.support.collective import total

_MOST_CHANNELS = 256  # unless the job asks, for each takes a solve and a vector


def wants_lead_fields(job: TissueJob, pays_when_coupled: bool) -> bool:
    channels = len(job.electrodes.channels)
    if job.solver.lead_fields is not None:
        return job.solver.lead_fields and channels > 0
    pays = pays_when_coupled or job.coupling == "one-way"
    return pays and job.space.form in (None, "sipg") and 0 < channels <= _MOST_CHANNELS


class LeadFields:
    def __init__(self, solver: StaticSolver, electrodes: Probes, gauge: Floats | None) -> None:
        """`gauge` holds the weights of a mean of phi that every channel is relative to."""
        channels, owned = electrodes.weights.shape
        self._comm, self._fields = electrodes.comm, np.empty((owned, channels))
        for channel in range(channels):
            weights = electrodes.weights[[channel]].toarray()[0]
            self._fields[:, channel] = solver.response(weights if gauge is None else weights - gauge)
        self.read(np.zeros(owned))  # compiles

    def read(self, sources: Floats) -> Floats:
        return total(self._comm, kernels.weighted_rows(sources, self._fields))
