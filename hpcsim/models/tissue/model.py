"""A tissue as the time loop sees it: its step, its state, and what can be recorded of it."""

import re
from typing import Any

import numpy as np

from hpcsim.fem.display import Display
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.interface import Crossings, EvenSteps, Group, Progress, Rows, State, Trace
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.equations import Discretisation
from hpcsim.models.tissue.observers import maps
from hpcsim.models.tissue.anatomy.electrodes import referenced
from hpcsim.models.tissue.observers.lead_fields import LeadFields
from hpcsim.models.tissue.observers.sensors import Leads, MembraneProbes
from hpcsim.models.tissue.schemes import Stepper
from hpcsim.parallel.collective import allreduce, on_any_rank
from hpcsim.support.arrays import Floats


class TissueModel:
    def __init__(
        self,
        job: TissueJob,
        anatomy: Anatomy,
        discretisation: Discretisation,
        stepper: Stepper,
        probes: MembraneProbes,
        leads: Leads | None,
        unit_facts: list[dict[str, Any]],
    ) -> None:
        """`unit_facts` is kept up to date on firings that start no action potential."""
        self._unit_facts = unit_facts
        self.mesh, self.display = anatomy.mesh, Display(anatomy.spaces.inner)
        self._job, self._anatomy, self._P = job, anatomy, discretisation.transfer
        self._stepper, self._membranes, self._probes = stepper, stepper.membranes, probes
        self._layout, self._volume_shares = discretisation.compartments, None
        if job.has_potential and anatomy.grounds.is_floating:
            volumes = discretisation.volumes()
            self._volume_shares = volumes / allreduce(
                self.mesh.comm, volumes @ anatomy.spaces.outer.constant()
            )
        self._lead_fields = None
        if stepper.diffusion.has_lead_fields:
            self._lead_fields = LeadFields(stepper.diffusion.static, anatomy.electrodes, self._volume_shares)
        self._variables = {
            name: unit
            for cell in job.cells
            for name, unit in cell.model.variables.items()
            if not re.fullmatch(r"phi|Vm(_\d+)?", name)
        }
        units = self._variables | dict.fromkeys(maps.NAMES, "ms")
        self.field_units = {name: units.get(name, "mV") for name in job.output.fields}
        has_maps = self.field_units.keys() & set(maps.NAMES)
        self._maps = (
            maps.Maps(discretisation.compartments, self._membranes, job.output.repolarisation_level)
            if has_maps
            else None
        )
        self.progress: Progress = EvenSteps(job.time.step, job.time.steps)
        self.tables: list[Trace | Crossings | Rows] = []
        if job.electrodes.channels:
            self.tables.append(Trace("emg", job.electrodes.channels, job.electrodes.rate, self.emg))
        if job.ecg is not None and leads is not None:
            self.tables.append(Trace("ecg", leads.names, job.ecg.rate, lambda done: self._ecg(leads, done)))
        if job.probes:
            levels = probes.read(self._membranes.at_each("threshold"), self._membranes.thresholds[0])
            rests = probes.read(self._membranes.at_each("rest"), self._membranes.rests[0])
            self.tables.append(Trace("probes", list(job.probes), job.output.probe_rate, self._probed))
            self.tables.append(
                Crossings(
                    "activation", list(job.probes), levels, maps.reset_level(rests, levels), self._probed
                )
            )

    @property
    def iterations(self) -> int:
        return self._stepper.diffusion.iterations

    def step(self, done: int) -> None:
        if self._maps is not None:
            self._maps.note_start()
        self._stepper.step(done)
        if self._maps is not None:
            self._stepper.current_membranes()
            self._maps.note_step(done * self._job.time.step, self._job.time.step)

    def _gauge(self, phi: Floats) -> float:
        """Without a ground, phi's mean over the body is taken as zero."""
        return (
            0.0
            if self._volume_shares is None
            else float(allreduce(self.mesh.comm, self._volume_shares @ phi))
        )

    def fire_only(self, unit: int) -> None:
        """The other units' junctions give no current from here on."""
        self._stepper.junctions.fire_only(unit)

    def is_excited(self, unit: int) -> bool:
        """Whether any of it is above the threshold."""
        V = self._membranes.V[self._layout.of(unit)]
        return on_any_rank(self.mesh.comm, V.max(initial=-np.inf) >= self._membranes.thresholds[unit])

    def emg(self, done: int) -> Floats:
        if self._lead_fields is not None:
            return referenced(self._lead_fields.read(self._stepper.sources(done)), self._job.electrodes)
        phi = self._stepper.potential(done, remember=True)
        return referenced(self._anatomy.electrodes.read(phi) - self._gauge(phi), self._job.electrodes)

    def _ecg(self, leads: Leads, done: int) -> Floats:
        if not self._job.has_potential:
            return leads.from_membranes(self._membranes.deviation())
        phi = self._stepper.potential(done, remember=True)
        return leads.from_potential(phi, self._gauge(phi))

    def _probed(self, _done: int) -> Floats:
        return self._probes.read(self._stepper.current_membranes().V, self._membranes.rests[0])

    def field(self, name: str, done: int) -> Floats:
        if name == "phi":
            phi = self._stepper.potential(done, remember=False)
            to_values = self._anatomy.spaces.inner.conversion(None, to_values=True)
            return to_values(self._P.embedded(phi)) - self._gauge(phi)
        if self._maps is not None and name in maps.NAMES:
            return self._maps.field(name)
        if name in self._variables:
            return self._stepper.current_membranes(with_gates=True).observed(name, done * self._job.time.step)
        return self._stepper.current_membranes().mean(
            None if name == "Vm" else int(name.removeprefix("Vm_")) - 1
        )

    def state(self) -> State:
        junctions, history = self._stepper.junctions, self._stepper.diffusion.history()
        junctions.share_answers()
        groups = self._stepper.current_membranes(with_gates=True).groups()
        ids = groups["compartments"].ids
        if history.nodes:
            groups["nodes"] = Group(self._anatomy.spaces.outer.ids, history.nodes, physical=False)
        if history.compartments:
            groups["compartment history"] = Group(ids, history.compartments, physical=False)
        if self._maps is not None:
            groups["maps"] = Group(ids, {"memory": self._maps.memory}, physical=False)
        resting = {} if self._stepper.resting is None else self._stepper.resting.shared()
        return State(groups, {**history.shared, **resting, "answered": junctions.answered})

    def notices(self, done: int) -> list[str]:
        cells, job = self._stepper.current_membranes(), self._job
        failed_discharges = self._stepper.junctions.failed_discharges(
            cells.V, cells.rests, cells.thresholds, done * job.time.step
        )
        for number, facts in enumerate(self._unit_facts):
            facts["unanswered_ms"] = [time for unit, time in failed_discharges if unit == number]
        found = [
            f"motor unit {k + 1}: the firing at {time:g} ms started no action potential"
            for k, time in failed_discharges
        ]
        if done == job.time.steps and job.stimuli and self._maps is not None:
            is_active = (
                np.isfinite(self._maps.field("activation")).any()
                or (cells.at_each("threshold") < cells.V).any()
            )
            found += [] if on_any_rank(self.mesh.comm, is_active) else ["the stimuli activated no tissue"]
        return found
