"""The stimulators' potential as the tissue's steps and outputs meet it. Its methods are collective."""

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.interface import Trace
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.sources.applied import AppliedPotential
from hpcsim.models.tissue.stimulation.response import Response
from hpcsim.support.arrays import Floats


class StimulatorPotential(AppliedPotential):
    """The `AppliedPotential` of a job's stimulators."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations, response: Response) -> None:
        self._job, self._circuit, self._fields = job, response.circuit, response.fields
        self._transfer, electrodes = equations.compartments.transfer, anatomy.electrodes
        felt = [own.excites_fibres for own in job.stimulators.values() for _ in own.contacts]
        self._is_felt = np.repeat(felt, [len(contact.patches) for contact in anatomy.contacts])
        self._places = equations.layout.places(slice(None)) if any(felt) else None
        self._artefacts = self._fields.at(electrodes.places, electrodes.read)

    def acts_within(self, start: float, end: float) -> bool:
        return self._places is not None and self._circuit.quiet_until(max(start, 0.0)) < end - 1e-9

    def at_compartments(self, start: float, end: float) -> Floats | None:
        if self._places is None or not self.acts_within(start, end):
            return None
        (currents,) = self._circuit.mean_currents(np.array([start, end]))
        return self._fields.of(self._is_felt * currents, self._places, self._transfer.times)

    def on_mesh(self, time: float) -> Floats:
        return self._circuit.currents(time) @ self._fields.on_mesh

    def at_electrodes(self, time: float) -> Floats:
        return self._artefacts @ self._circuit.currents(time)

    def tables(self) -> list[Trace]:
        job = self._job
        columns = [f"{name}_{unit}" for name in job.stimulators for unit in ("mA", "V")]

        def read(done: int) -> Floats:
            return self._circuit.readings(done * job.time.step).ravel()

        return [Trace("stimulators", columns, job.electrodes.rate, read)]
