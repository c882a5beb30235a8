"""A tissue as the time loop sees it: its step, its state, and what can be recorded of it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.display import Display
from hpcsim.job.tissue.job import TissueJob
from hpcsim.membrane.velocity import reset_level, wave_level
from hpcsim.models.interface import Crossings, EvenSteps, Group, Progress, Rows, State, Trace
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.compartments.embedded import EmbeddedCables
from hpcsim.models.tissue.compartments.shared_lines import SharedLines
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.observers import maps
from hpcsim.models.tissue.observers.direct import DirectExcitation
from hpcsim.models.tissue.observers.emg import (
    CableLeadFields,
    Gauge,
    LeadFields,
    PotentialReadout,
    Readout,
)
from hpcsim.models.tissue.observers.fibres import FibreDisplay
from hpcsim.models.tissue.observers.near_fields import NearFields
from hpcsim.models.tissue.observers.sensors import Sensors
from hpcsim.models.tissue.schemes import Scheme
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import allreduce_max, on_any_rank
from hpcsim.support.arrays import Bools, Floats, Ints


class TissueModel:
    """A `Model` of muscle or heart. It keeps the failed discharges in `unit_facts` up to date."""

    def __init__(
        self,
        job: TissueJob,
        anatomy: Anatomy,
        equations: Equations,
        strategy: Strategy,
        scheme: Scheme,
        sensors: Sensors,
        fibres: FibreDisplay | None,
        unit_facts: list[dict[str, Any]],
        warnings: list[str],
    ) -> None:
        self._warnings = warnings  # of what was found while it was built
        self._job, self._anatomy, self._equations, self._unit_facts = job, anatomy, equations, unit_facts
        self._scheme, self._membranes, self._sensors = scheme, scheme.membranes, sensors
        self.mesh, self.display = anatomy.mesh, Display(anatomy.spaces.inner)
        self.progress: Progress = EvenSteps(job.time.step, job.time.steps)
        if job.has_potential:
            self._gauge = Gauge(anatomy, equations)
        self._fibres, self._readout = fibres, None if strategy.emg == "none" else self._readout_for(strategy)
        self._variables = {
            name: unit
            for cell in job.cells
            for name, unit in cell.model.variables.items()
            if not re.fullmatch(r"phi|Vm(_\d+)?", name)
        }
        units = self._variables | dict.fromkeys(maps.NAMES, "ms")
        self.field_units = {name: units.get(name, "mV") for name in job.output.fields}
        self._maps, self._done = None, 0
        self._at_probes: Floats | None = None  # the sums of their terms, once a step has been taken
        if self.field_units.keys() & set(maps.NAMES) or job.output.beats:
            level, beats = job.output.repolarisation_level, job.output.beats or 0
            self._maps = maps.Maps(equations.layout, self._membranes, level, beats)
        self.tables, self._direct = self._tables(), DirectExcitation(scheme, self.are_excited, job.unit_count)

    def _readout_for(self, strategy: Strategy) -> Readout:
        job, compartments, near = self._job, self._equations.compartments, None
        if job.space.cables == "fibres" and self._anatomy.electrodes.within:
            assert isinstance(compartments, EmbeddedCables)
            near = NearFields(self._scheme, self._anatomy, compartments)
        shared = self._scheme, self._anatomy.electrodes if near is None else near.electrodes, self._gauge
        if strategy.emg == "potential":
            return PotentialReadout(*shared, near)
        if isinstance(compartments, EmbeddedCables | SharedLines):
            return CableLeadFields(*shared, compartments, bool(job.stimuli or job.boundaries), near)
        return LeadFields(*shared)

    @property
    def tells_units_apart(self) -> bool:
        """Whether `emg_of` can give the potentials of single motor units."""
        return isinstance(self._readout, CableLeadFields)

    def _tables(self) -> list[Trace | Crossings | Rows]:
        job, membranes, probes = self._job, self._membranes, self._sensors.probes
        tables: list[Trace | Crossings | Rows] = []
        if job.electrodes.channels:
            tables.append(Trace("emg", job.electrodes.channels, job.electrodes.rate, self.emg))
        muscles = list(dict.fromkeys(unit.muscle for unit in self._anatomy.units))
        if len(muscles) > 1 and self.tells_units_apart:
            group_of = np.array([muscles.index(unit.muscle) for unit in self._anatomy.units])
            headings = [re.sub(r'[\s,"]', "_", muscle) for muscle in muscles]
            columns = [f"{muscle}.{channel}" for muscle in headings for channel in job.electrodes.channels]
            tables.append(
                Trace("muscles", columns, job.electrodes.rate, lambda _: self.emg_of(group_of).ravel())
            )
        tables += self._scheme.outside.tables()
        if job.ecg is not None:
            tables.append(Trace("ecg", list(job.ecg.weights), job.ecg.rate, self._ecg))
        if job.probes:
            levels = probes.read(membranes.at_each("threshold"), membranes.thresholds[0])
            resets = reset_level(probes.read(membranes.at_each("rest"), membranes.rests[0]), levels)
            tables.append(Trace("probes", list(job.probes), job.output.probe_rate, self._probed))
            tables.append(Crossings("activation", list(job.probes), levels, resets, self._probed))
        if self._sensors.errors is not None:
            tables.append(self._sensors.errors.table(lambda: self._done, self._in_own_space))
        return tables

    @property
    def iterations(self) -> dict[str, int]:
        return self._scheme.diffusion.iterations()

    def step(self, done: int) -> Floats:
        if self._maps is not None:
            self._maps.note_start()
        self._scheme.step(done)
        cells = self._scheme.current_membranes() if self._job.probes else self._membranes
        return np.append(self._sensors.probes.terms(cells.V), cells.has_run_away)

    def end_step(self, done: int, sums: Floats) -> None:
        if sums[-1]:
            self._membranes.refuse_runaway()
        self._done, self._at_probes = done + 1, sums[:-1]
        self._direct.note((done + 1) * self._job.time.step)
        if self._maps is not None:
            self._scheme.current_membranes()
            self._maps.note_step(done * self._job.time.step, self._job.time.step)

    def fire_only(self, units: list[int]) -> None:
        """Switches off the junctions of all motor units but these, counted from 0."""
        self._scheme.junctions.fire_only(units)

    def are_excited(self, units: list[int]) -> Bools:
        """For each of these units, whether any part of it is strongly depolarised. Collective."""
        V, layout = self._membranes.V, self._equations.layout
        highest = allreduce_max(self.mesh.comm, [V[layout.of(unit)].max(initial=-np.inf) for unit in units])
        return highest >= wave_level(self._membranes.rests, self._membranes.thresholds)[units]

    def have_fired(self, units: list[int]) -> Bools:
        """For each of these units, whether a discharge has started a wave that travels. Collective."""
        return self._scheme.junctions.have_answered(units)

    def emg(self, done: int) -> Floats:
        """Each channel's potential in mV, against the job's reference. Collective."""
        assert self._readout is not None
        return self._job.electrodes.referenced(
            self._readout.read(done) + self._scheme.outside.at_electrodes(done * self._job.time.step)
        )

    def emg_of(self, group_of: Ints) -> Floats:
        """The part of the EMG that each group of units makes, as (groups, channels). Collective.

        `group_of` has each unit's group, or -1 for none.
        """
        assert isinstance(self._readout, CableLeadFields)
        return self._job.electrodes.referenced(self._readout.of_groups(group_of))

    def _potential(self, done: int, remember: bool) -> Floats:
        return self._scheme.potential(done, remember) + self._scheme.outside.on_mesh(
            done * self._job.time.step
        )

    def _ecg(self, done: int) -> Floats:
        assert self._sensors.leads is not None
        if not self._job.has_potential:
            return self._sensors.leads.from_membranes(self._membranes.deviation())
        phi = self._potential(done, remember=True)
        return self._sensors.leads.from_potential(phi, self._gauge(phi))

    def _probed(self, _done: int) -> Floats:
        probes, rest = self._sensors.probes, self._membranes.rests[0]
        if self._at_probes is None:
            return probes.read(self._scheme.current_membranes().V, rest)
        return probes.from_sums(self._at_probes, rest)

    def _in_own_space(self, name: str, done: int) -> Floats:
        """A field's values, with those of phi at the points of its own space."""
        if name != "phi":
            return self.field(name, done)
        return self._anatomy.spaces.outer.conversion(None, to_values=True)(self._potential(done, False))

    def field(self, name: str, done: int) -> Floats:
        if name == "phi":
            phi = self._potential(done, remember=False)
            inner, transfer = self._anatomy.spaces.inner, self._equations.compartments.transfer
            shown = phi if inner is self._anatomy.spaces.outer else transfer.at_sites(phi)
            return inner.conversion(None, to_values=True)(shown) - self._gauge(phi)
        if self._maps is not None and name in maps.NAMES:
            return self._maps.field(name)
        if name in self._variables:
            return self._scheme.current_membranes(with_gates=True).observed(name, done * self._job.time.step)
        unit = None if name == "Vm" else int(name.removeprefix("Vm_")) - 1
        return self._scheme.current_membranes().mean(unit)

    def beat_fields(self) -> Iterator[tuple[str, Floats]]:
        return iter(()) if self._maps is None else self._maps.of_beats()

    def fibre_fields(self) -> dict[str, NDArray[Any]]:
        if self._fibres is None or "Vm" not in self.field_units:
            return {}
        return {"Vm": self._fibres.ordered(self._scheme.current_membranes().V)}

    def state(self) -> State:
        junctions, history = self._scheme.junctions, self._scheme.diffusion.history()
        junctions.share_answers()
        groups = self._scheme.current_membranes(with_gates=True).groups()
        ids = groups["compartments"].ids
        if history.nodes:
            groups["nodes"] = Group(self._anatomy.spaces.outer.ids, history.nodes, physical=False)
        if history.compartments:
            groups["compartment history"] = Group(ids, history.compartments, physical=False)
        if self._maps is not None:
            groups["maps"] = Group(ids, self._maps.arrays(), physical=False)
        resting = {} if self._scheme.resting is None else self._scheme.resting.shared()
        return State(
            groups, {**history.shared, **resting, **self._direct.shared(), "answered": junctions.answered}
        )

    def notices(self, done: int) -> list[str]:
        cells, job = self._scheme.current_membranes(), self._job
        time = done * job.time.step
        failed = self._scheme.junctions.failed_discharges(cells.V, cells.rests, cells.thresholds, time)
        for number, facts in enumerate(self._unit_facts):
            facts["unanswered_ms"] = [time for unit, time in failed if unit == number]
        found = self._warnings + [
            f"motor unit {k + 1}: the firing at {time:g} ms started no action potential" for k, time in failed
        ]
        found += self._direct.notices() if done == job.time.steps else []
        if done == job.time.steps and job.stimuli and self._maps is not None:
            is_active = (
                np.isfinite(self._maps.field("activation")).any()
                or (cells.at_each("threshold") < cells.V).any()
            )
            found += [] if on_any_rank(self.mesh.comm, is_active) else ["the stimuli activated no tissue"]
        kept = job.output.beats
        if (
            kept
            and self._maps is not None
            and (most := self._maps.most_beats()) > kept
            and done == job.time.steps
        ):
            found.append(
                f"output.beats: some tissue had {most} beats, and the maps of the first {kept} are kept"
            )
        return found
