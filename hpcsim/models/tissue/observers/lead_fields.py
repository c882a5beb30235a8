"""EMG by reciprocity. A channel reads w . phi, where K phi = b. With K z = w, that is z . b."""

import numpy as np

from hpcsim.fem.probes import Probes
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.models.tissue.solvers.potential import StaticSolver
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError

_MOST_CHANNELS = 256  # unless the job asks, for each takes a solve and a vector


def can_spare_phi(job: TissueJob, is_on_lines: bool) -> bool:
    """Whether the electrodes alone would need an accurate phi in each step of a coupled run."""
    is_usual = (job.model, job.coupling, job.time.scheme) == ("multidomain", "two-way", "strang")
    return is_usual and is_on_lines and job.ecg is None


def wants_lead_fields(job: TissueJob, is_on_lines: bool) -> bool:
    channels = len(job.electrodes.channels)
    if job.solver.lead_fields is not None:
        return job.solver.lead_fields and channels > 0
    pays = can_spare_phi(job, is_on_lines) or job.coupling == "one-way"
    return pays and job.space.form in (None, "sipg") and 0 < channels <= _MOST_CHANNELS


class LeadFields:
    def __init__(self, solver: StaticSolver, electrodes: Probes, gauge: Floats | None) -> None:
        """`gauge` holds the weights of a mean of phi that every channel is relative to."""
        channels, owned = electrodes.weights.shape
        self._comm, self._fields = electrodes.comm, np.empty((owned, channels))
        for channel in range(channels):
            weights = electrodes.weights[[channel]].toarray()[0]
            try:
                self._fields[:, channel] = solver.response(weights if gauge is None else weights - gauge)
            except RunError as error:
                raise RunError(f"set-up, the lead field of channel {channel + 1}: {error}") from None
        self.read(np.zeros(owned))  # compiles

    def read(self, sources: Floats) -> Floats:
        return allreduce(self._comm, kernels.weighted_rows(sources, self._fields))
