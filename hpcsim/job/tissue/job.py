"""A job of the multidomain, the bidomain or the monodomain, and its tables for time and solver."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.mesh import SpaceSection
from hpcsim.job.parsing.quantities import Duration
from hpcsim.job.parsing.section import READING, Count, Point, Section, at_most
from hpcsim.job.schema import DEFAULT_FRAMES, Job, SolverSection
from hpcsim.job.tissue.currents import BoundarySection, StimulusSection
from hpcsim.job.tissue.electrodes import ElectrodesSection, RecordingSection
from hpcsim.job.tissue.listed import FiringSection
from hpcsim.job.tissue.membrane import Cell, Cells
from hpcsim.job.tissue.outputs import Column, EcgSection, TissueOutput
from hpcsim.job.tissue.sections import BodySection, MotorUnitSection, PoolSection, TissueSection
from hpcsim.membrane.codegen.module import CellScheme
from hpcsim.support.limits import MOTOR_UNITS, PROBES, STEPS, STIMULI

_DEFAULT_FIELDS = {
    "multidomain": ["phi", "Vm"],
    "bidomain": ["phi", "Vm", "activation", "repolarisation"],
    "monodomain": ["Vm", "activation", "repolarisation"],
}


class TimeSection(Section):
    """The table [time] of a tissue job: the end and the step in ms, and the time-stepping scheme."""

    end: Duration
    step: Duration
    scheme: Literal["strang", "godunov", "theta", "semi-implicit", "quasi-implicit"] = "strang"
    theta: Annotated[float, Field(ge=0, le=1)] | None = None
    cell_step: CellScheme | None = None
    cell_substeps: Count = 1

    @property
    def is_split(self) -> bool:
        """Whether the cell models take steps of their own."""
        return self.scheme in ("strang", "godunov")

    @property
    def steps(self) -> int:
        """The number of time steps in the run."""
        return self.steps_in(self.end)

    def steps_in(self, duration: float) -> int:
        """The fewest steps that cover a duration."""
        return max(1, math.ceil(duration / self.step * (1 - 1e-12)))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.step > self.end:
            raise ValueError(f"'step' ({self.step:g} ms) is longer than 'end' ({self.end:g} ms)")
        if READING.get().needs_files and (excess := STEPS.excess(self.end / self.step * (1 - 1e-12))):
            raise ValueError(f"{excess}; check the units")
        if not self.is_split:
            self.check_keys(f"scheme '{self.scheme}'", refused=["cell_step"])
        if self.scheme.endswith("implicit") and self.theta not in (None, 1):
            raise ValueError(f"scheme '{self.scheme}' has theta = 1; scheme 'theta' takes others")
        if self.is_split and self.theta is not None and self.theta < 0.5:
            raise ValueError(f"scheme '{self.scheme}' needs a 'theta' of at least 0.5")
        return self


class TissueSolverSection(SolverSection):
    """The table [solver] of a tissue job, which chooses the linear solver and its tolerance."""

    method: Literal["schur", "monolithic"] = "schur"
    rtol: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_iterations: Count = 2000
    first_guess: Literal["projection", "last"] = "projection"
    lead_fields: bool | None = None
    skip_rest: bool = True


class TissueJob(Job):
    """A checked job of the multidomain, the bidomain or the monodomain, in cm, ms, mV, uA, mS and uF."""

    model: Literal["multidomain", "bidomain", "monodomain"]
    coupling: Literal["two-way", "one-way"] = "two-way"
    weighting: Literal["conservative", "source"] = "conservative"
    space: SpaceSection = SpaceSection()
    tissue: TissueSection
    body: dict[str, BodySection] = Field(default_factory=dict)
    motor_units: Annotated[list[MotorUnitSection], at_most(MOTOR_UNITS)] = Field(default_factory=list)
    pool: PoolSection | None = None
    firing: FiringSection | None = None
    boundaries: dict[str, BoundarySection] = Field(default_factory=dict)
    stimuli: Annotated[list[StimulusSection], at_most(STIMULI)] = Field(default_factory=list)
    time: TimeSection
    solver: TissueSolverSection = Field(default_factory=TissueSolverSection)
    electrodes: ElectrodesSection = ElectrodesSection()
    recording: RecordingSection = RecordingSection()
    ecg: EcgSection | None = None
    probes: Annotated[dict[Column, Point], at_most(PROBES)] = Field(default_factory=dict)
    output: TissueOutput = Field(default_factory=TissueOutput)

    @property
    def unit_count(self) -> int:
        """The number of motor units: those of [[motor_units]], and then those of the pool."""
        return len(self.motor_units) + (self.pool.units if self.pool else 0)

    def fixed_discharges(self) -> list[list[float]]:
        """Each motor unit's discharge times in ms that `fires_at` gives."""
        pool, times = self.pool, [unit.fires_at for unit in self.motor_units]
        if pool is not None:
            times += [[time + k * pool.stagger for time in pool.fires_at] for k in range(pool.units)]
        return [sorted(set(own)) for own in times]

    def discharges(self) -> list[list[float]]:
        """Each motor unit's discharge times in ms, from `fires_at`, the drive and the firing file.

        Those of the drive and the file stop at the end of the last step.
        """
        times, end = [set(own) for own in self.fixed_discharges()], self.time.steps * self.time.step
        if self.pool is not None and self.pool.drive is not None:
            driven = self.pool.recruitment.discharges(self.pool.drive, self.pool.units, self.pool.seed, end)
            for own, more in zip(times[len(self.motor_units) :], driven, strict=True):
                own.update(more)
        for number, own in enumerate(times, start=1):
            own.update(time for time in (self.firing.times(number, end) if self.firing else []) if time < end)
        return list(map(sorted, times))

    def thresholds(self) -> list[float | None]:
        """The drive that recruits each motor unit, or None for a unit without a drive."""
        if self.pool is None or self.pool.drive is None:
            return [None] * self.unit_count
        return [*[None] * len(self.motor_units), *self.pool.recruitment.thresholds(self.pool.units).tolist()]

    def drive_facts(self) -> dict[str, list[float]] | None:
        """The corners of the pool's drive, as a summary stores them, or None without a drive."""
        if self.pool is None or self.pool.drive is None:
            return None
        times, levels = self.pool.drive.corners
        return {"time_ms": (self.pool.drive.start + times).tolist(), "level": levels.tolist()}

    @property
    def sampling_rates(self) -> dict[str, float]:
        """The rates in kHz of the traces that the job records, by their keys."""
        rates = {"electrodes.rate": self.electrodes.rate} if self.electrodes.channels else {}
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
        choices = [self.tissue.membrane, *(unit.membrane for unit in self.motor_units if unit.membrane)]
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
        return [given.field for given in (self.tissue.fibres, self.tissue.sheets) if given and given.field]

    @property
    def orders(self) -> dict[str, list[str]]:
        leads = list(self.ecg.weights) if self.ecg else []
        return {"electrodes": list(self.electrodes.arrays), "probes": list(self.probes), "ecg": leads}

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.output.default_to(_DEFAULT_FIELDS[self.model])
        stride = self.time.steps_in(self.time.end / DEFAULT_FRAMES)
        self.output.fill("every", float(f"{stride * self.time.step:.15g}"))
        self._fill_scheme()
        self._fill_capacitances()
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
            for number, unit in enumerate(self.motor_units, start=1):
                if unit.membrane is not None and unit.Cm is None:
                    value = own(f"motor_units.{number}", unit.membrane)
                    unit.fill("Cm", None if value == self.tissue.Cm else value)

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
