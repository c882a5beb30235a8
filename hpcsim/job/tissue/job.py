"""A job of the multidomain, the bidomain or the monodomain."""

from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.section import Name, Point, at_most
from hpcsim.job.schema import DEFAULT_FRAMES, Job
from hpcsim.job.space import SpaceSection
from hpcsim.job.tissue.currents import BoundarySection, StimulusSection
from hpcsim.job.tissue.electrodes import ElectrodesSection, RecordingSection
from hpcsim.job.tissue.fibres import LONG_AXIS, Fibres
from hpcsim.job.tissue.limb import with_limb_defaults
from hpcsim.job.tissue.listed import FiringSection
from hpcsim.job.tissue.membrane import Cell, Cells
from hpcsim.job.tissue.numerics import TimeSection, TissueSolverSection
from hpcsim.job.tissue.outputs import Column, EcgSection, TissueOutput
from hpcsim.job.tissue.pools.control import Driven, stepped_discharges
from hpcsim.job.tissue.sections import (
    BodySection,
    MotorUnitSection,
    MuscleSection,
    PoolSection,
    TissueSection,
    with_conductivities_to_tune,
)
from hpcsim.job.tissue.stimulation import Contact, NerveSection, StimulatorSection
from hpcsim.support.limits import MOTOR_UNITS, PROBES, REGIONS, STIMULATORS, STIMULI

_DEFAULT_FIELDS = {
    "multidomain": ["phi", "Vm"],
    "bidomain": ["phi", "Vm", "activation", "repolarisation"],
    "monodomain": ["Vm", "activation", "repolarisation"],
}


class Pool(NamedTuple):
    """A pool with its muscle, whose name is empty for [pool], and the numbers of its units from 0."""

    muscle: str
    section: PoolSection
    units: range

    @property
    def key(self) -> str:
        """The dotted key of its table."""
        return f"muscles.{self.muscle}.pool" if self.muscle else "pool"

    def driven(self, end: float) -> Driven:
        """The discharges that its drive gives before `end` ms."""
        own = self.section
        if own.drive is None:
            return Driven([[] for _ in self.units])
        if own.fatigue or own.drive.target == "force":
            return stepped_discharges(own.fresh(), own.drive, own.seed, end, self.muscle)
        return Driven(own.recruitment.discharges(own.drive, own.units, own.seed, end, self.muscle))


class TissueJob(Job):
    """A checked job of the multidomain, the bidomain or the monodomain, in cm, ms, mV, uA, mS and uF."""

    model: Literal["multidomain", "bidomain", "monodomain"]
    coupling: Literal["two-way", "one-way"] = "two-way"
    weighting: Literal["conservative", "source"] = "conservative"
    space: SpaceSection = SpaceSection()
    tissue: TissueSection
    body: dict[str, BodySection] = Field(default_factory=dict)
    muscles: Annotated[dict[Name, MuscleSection], at_most(REGIONS)] = Field(default_factory=dict)
    motor_units: Annotated[list[MotorUnitSection], at_most(MOTOR_UNITS)] = Field(default_factory=list)
    pool: PoolSection | None = None
    firing: FiringSection | None = None
    boundaries: dict[str, BoundarySection] = Field(default_factory=dict)
    stimuli: Annotated[list[StimulusSection], at_most(STIMULI)] = Field(default_factory=list)
    stimulators: Annotated[dict[Column, StimulatorSection], at_most(STIMULATORS)] = Field(
        default_factory=dict
    )
    nerves: Annotated[dict[Name, NerveSection], at_most(STIMULATORS)] = Field(default_factory=dict)
    time: TimeSection
    solver: TissueSolverSection = Field(default_factory=TissueSolverSection)
    electrodes: ElectrodesSection = ElectrodesSection()
    recording: RecordingSection = RecordingSection()
    ecg: EcgSection | None = None
    probes: Annotated[dict[Column, Point], at_most(PROBES)] = Field(default_factory=dict)
    output: TissueOutput = Field(default_factory=TissueOutput)

    @property
    def cables_per_unit(self) -> int:
        """How many cables stand for a motor unit's fibres, unless each fibre is one."""
        # Near a pennate muscle's edges the lengths vary fast, which takes many. Only one-way ones are cheap.
        default = 384 if self.coupling == "one-way" else 192
        return self.space.cables if isinstance(self.space.cables, int) else default

    @property
    def has_cables(self) -> bool:
        """Whether the motor units are cables that pass through the cells, whatever the mesh's lines."""
        if self.space.compartments == "auto":
            return self.model == "multidomain" and (self.mesh.needs_mesher or bool(self.muscles))
        return self.space.compartments == "cables"

    @cached_property
    def tissues(self) -> dict[str, TissueSection]:
        """Each muscle's tissue by its name. Without [muscles] there is one, whose name is empty."""
        return {name: own.over(name, self.tissue) for name, own in self.muscles.items()} or {"": self.tissue}

    @property
    def pools(self) -> list[Pool]:
        """The pools, in the order in which their units are numbered after those of [[motor_units]]."""
        found, first = [], len(self.motor_units)
        for muscle, section in {
            "": self.pool,
            **{name: own.pool for name, own in self.muscles.items()},
        }.items():
            if section is not None:
                found.append(Pool(muscle, section, range(first, first + section.units)))
                first += section.units
        return found

    @property
    def unit_count(self) -> int:
        """The number of motor units: those of [[motor_units]], and then those of the pools."""
        return len(self.motor_units) + sum(pool.section.units for pool in self.pools)

    @property
    def contacts(self) -> dict[str, Contact]:
        """The pads and needles of all stimulators, by their dotted keys."""
        return {
            f"stimulators.{name}.{side}": contact
            for name, stimulator in self.stimulators.items()
            for side, contact in stimulator.contacts.items()
        }

    def muscles_of(self, nerve: NerveSection) -> list[str]:
        """The names in `tissues` of the muscles that a nerve supplies: those that it lists, or else all."""
        return nerve.muscles or list(self.tissues)

    def fixed_discharges(self) -> list[list[float]]:
        """Each motor unit's discharge times in ms that `fires_at` gives."""
        times = [unit.fires_at for unit in self.motor_units]
        for _, pool, _ in self.pools:
            times += [[time + k * pool.stagger for time in pool.fires_at] for k in range(pool.units)]
        return [sorted(set(own)) for own in times]

    def discharges(self) -> list[list[float]]:
        """Each motor unit's discharge times in ms, from `fires_at`, the drives and the firing file.

        Those of a drive and the file stop at the end of the last step.
        """
        times, end = [set(own) for own in self.fixed_discharges()], self.time.steps * self.time.step
        for pool, driven in zip(self.pools, self._driven, strict=True):
            for unit, more in zip(pool.units, driven.times, strict=True):
                times[unit].update(more)
        for number, own in enumerate(times, start=1):
            own.update(time for time in (self.firing.times(number, end) if self.firing else []) if time < end)
        return list(map(sorted, times))

    @cached_property
    def _driven(self) -> list[Driven]:
        return [pool.driven(self.time.steps * self.time.step) for pool in self.pools]

    def missed_targets(self) -> list[str]:
        """A warning for each pool whose force at full drive falls below its target."""
        return [
            f"{pool.key}.drive: the target cannot be met at {driven.missed_from / 1e3:.1f} s, "
            "for the fatigued muscle gives less even at full drive"
            for pool, driven in zip(self.pools, self._driven, strict=True)
            if driven.missed_from is not None
        ]

    def thresholds(self) -> list[float | None]:
        """The drive that recruits each motor unit, or None for a unit without a drive."""
        found: list[float | None] = [None] * len(self.motor_units)
        for _, pool, _ in self.pools:
            found += pool.recruitment.thresholds(pool.units).tolist() if pool.drive else [None] * pool.units
        return found

    def drive_facts(self) -> dict[str, Any]:
        """The corners of the drives, for a summary: `drive` is the first, and `drives` has the muscles'."""
        drives = {
            muscle: {"time_ms": (drive.start + drive.corners[0]).tolist(), "level": drive.corners[1].tolist()}
            | ({"target": "force"} if drive.target == "force" else {})
            for muscle, pool, _ in self.pools
            if (drive := pool.drive) is not None
        }
        return {"drive": next(iter(drives.values()), None)} | ({"drives": drives} if self.muscles else {})

    @property
    def sampling_rates(self) -> dict[str, float]:
        """The rates in kHz of the traces that the job records, by their keys."""
        rates = (
            {"electrodes.rate": self.electrodes.rate} if self.electrodes.channels or self.stimulators else {}
        )
        rates |= {"ecg.rate": self.ecg.rate} if self.ecg else {}
        return rates | ({"output.probe_rate": self.output.probe_rate} if self.probes else {})

    @property
    def sample_count(self) -> float:
        columns = {"electrodes.rate": self.electrodes.channels, "output.probe_rate": list(self.probes)}
        columns["ecg.rate"] = self.orders["ecg"]
        return sum(rate * self.end * (1 + len(columns[key])) for key, rate in self.sampling_rates.items())

    @property
    def has_potential(self) -> bool:
        """Whether the model has an extracellular potential, as all but the monodomain do."""
        return self.model != "monodomain"

    @property
    def cells(self) -> list[Cell]:
        """Every cell model that the job names."""
        choices = [tissue.membrane for tissue in self.tissues.values()]
        choices += [unit.membrane for unit in self.motor_units if unit.membrane]
        return [cell for choice in choices for cell in choice.by_region.values()]

    @property
    def end(self) -> float:
        return self.time.end

    @property
    def step(self) -> float:
        return self.time.step

    @property
    def length(self) -> str:
        return f"{self.time.steps:,} steps"

    @property
    def solver_prefix(self) -> str:
        if not self.has_potential:
            return "compartments_"
        return "static_" if self.coupling == "one-way" else f"{self.solver.method}_"

    @property
    def line_direction(self) -> tuple[float, ...] | None:
        return self.tissue.fibres.vector

    @property
    def axial_fields(self) -> list[str]:
        directions = [given for tissue in self.tissues.values() for given in (tissue.fibres, tissue.sheets)]
        return [given.field for given in directions if given and given.field]

    @property
    def orders(self) -> dict[str, list[str]]:
        leads = list(self.ecg.weights) if self.ecg else []
        pools = {"muscles": [pool.muscle for pool in self.pools]} if self.muscles else {}
        pools |= {"stimulators": list(self.stimulators)} if self.stimulators else {}
        return {"electrodes": list(self.electrodes.arrays), "probes": list(self.probes), "ecg": leads} | pools

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any) -> Any:
        return with_conductivities_to_tune(with_limb_defaults(given)) if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.output.default_to(_DEFAULT_FIELDS[self.model])
        stride = self.time.steps_in(self.time.end / DEFAULT_FRAMES)
        self.output.fill("every", float(f"{stride * self.time.step:.15g}"))
        if self.has_cables and "degree" not in self.space.model_fields_set:
            self.__dict__["space"] = self.space.model_copy(update={"degree": 2})
        if self.mesh.needs_mesher and self.tissue.fibres == Fibres():
            self.tissue.__dict__["fibres"] = LONG_AXIS
        self._fill_capacitances()
        self._fill_scheme()
        return self

    def _fill_capacitances(self) -> None:
        """Gives each missing Cm the capacitance of its cell model."""

        def own(key: str, cells: Cells) -> float:
            found = {cell.model.own_capacitance for cell in cells.by_region.values()}
            if len(found) > 1:
                raise ValueError(f"{key}.Cm: the regions' cell models differ in capacitance; give one")
            return found.pop()

        if self.tissue.Cm is None:
            self.tissue.fill("Cm", own("tissue", self.tissue.membrane))
            parts: dict[str, MotorUnitSection | MuscleSection] = {
                **{f"motor_units.{number}": unit for number, unit in enumerate(self.motor_units, start=1)},
                **{f"muscles.{name}": muscle for name, muscle in self.muscles.items()},
            }
            for key, part in parts.items():
                if part.membrane is not None and part.Cm is None:
                    value = own(key, part.membrane)
                    part.fill("Cm", None if value == self.tissue.Cm and not self.muscles else value)

    def _fill_scheme(self) -> None:
        time = self.time
        is_backward = time.scheme.endswith("implicit") or (time.scheme, self.model) == ("godunov", "bidomain")
        time.fill("theta", 1.0 if is_backward else 0.5)
        if time.scheme == "strang":
            time.fill("cell_step", "midpoint")
        elif time.scheme == "godunov":
            time.fill(
                "cell_step", "rush-larsen" if any(cell.model.is_stiff for cell in self.cells) else "euler"
            )
        if self.model == "monodomain":
            self.solver.fill("rtol", 1e-4)
        elif self.solver.method == "monolithic":
            self.solver.fill("rtol", 1e-7)
        else:
            self.solver.fill("rtol", 2e-3 if time.is_split else 1e-5)
