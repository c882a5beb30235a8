"""A job of ion transport."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.ions.boundaries import IonBoundary
from hpcsim.job.ions.electrolyte import ElectrolyteSection
from hpcsim.job.ions.reactions import ElectrodeReaction, ReactionSection
from hpcsim.job.ions.species import SpeciesName, SpeciesSection
from hpcsim.job.parsing.quantities import Duration, Quantity
from hpcsim.job.parsing.section import Count, Name, Point, Section, at_most
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.schema import DEFAULT_FRAMES, Job, OutputSection, SolverSection
from hpcsim.job.tissue.outputs import Column
from hpcsim.support.limits import PROBES, REACTIONS, SPECIES

Frequency = Annotated[float, Quantity("Hz")]


class IonsTime(Section):
    """The table [time] of an ions job, which asks for steady states or a course in time. Times are in ms."""

    steady: bool = False
    end: Duration | None = None
    step: Duration | None = None
    adaptive: bool = True
    tolerance: Annotated[float, Field(ge=1e-9, le=0.1)] = 1e-4
    stops: list[Duration] = Field(default_factory=list)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.steady:
            self.check_keys("a steady run", refused=["end", "step", "stops"])
        elif not self.adaptive:
            self.check_keys("adaptive = false", ["step"])
        return self


class IonsSpace(Section):
    """The table [space] of an ions job, which chooses the mass matrix."""

    mass: Literal["consistent", "lumped"] = "consistent"


class IonsSolverSection(SolverSection):
    """The table [solver] of an ions job: the linear solver, and the limits of Newton's method."""

    method: Literal["auto", "direct", "fieldsplit"] = "auto"
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-6
    max_iterations: Count = 25


class ImpedanceSection(Section):
    """The table [impedance]: the electrode whose spectrum is computed, and the frequencies in Hz."""

    electrode: Name
    frequencies: Annotated[list[Frequency], Field(min_length=1)]
    per_decade: Annotated[int, Field(ge=1, le=1000)] | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.per_decade is not None and len(self.frequencies) != 2:
            raise ValueError("with 'per_decade', 'frequencies' holds the first and the last")
        return self


class IonsJob(Job):
    """A checked job with model = "ions". Its mesh is in cm, its run times in ms, and its chemistry in SI."""

    model: Literal["ions"]
    space: IonsSpace = IonsSpace()
    electrolyte: ElectrolyteSection = Field(default_factory=ElectrolyteSection)
    species: Annotated[dict[SpeciesName, SpeciesSection], Field(min_length=1), at_most(SPECIES)]
    reactions: Annotated[list[ReactionSection], at_most(REACTIONS)] = Field(default_factory=list)
    boundaries: dict[Column, IonBoundary] = Field(default_factory=dict)
    time: IonsTime = Field(default_factory=IonsTime)
    impedance: ImpedanceSection | None = None
    solver: IonsSolverSection = Field(default_factory=IonsSolverSection)
    probes: Annotated[dict[Column, Point], at_most(PROBES)] = Field(default_factory=dict)
    output: OutputSection = Field(default_factory=OutputSection)

    @property
    def electrodes(self) -> dict[str, IonBoundary]:
        """The boundaries that are electrodes, by name."""
        return {name: boundary for name, boundary in self.boundaries.items() if boundary.type == "electrode"}

    @property
    def dissolved(self) -> dict[str, SpeciesSection]:
        """The species that live in the solution."""
        return {name: species for name, species in self.species.items() if not species.is_adsorbed}

    @property
    def adsorbed(self) -> dict[str, SpeciesSection]:
        """The species that live on the electrodes' sites."""
        return {name: species for name, species in self.species.items() if species.is_adsorbed}

    def reactions_at(self, electrode: IonBoundary) -> list[ElectrodeReaction]:
        """An electrode's reactions, and if it has sites, the species' adsorptions as further ones."""
        exchanges = [
            {"reduced": {own.of: 1}, "oxidised": {name: 1}, "electrons": 0}
            | {"k_ox": f"{own.K * own.k_desorption!r} m^3/mol/s", "k_red": f"{own.k_desorption!r} 1/s"}
            for name, species in self.species.items()
            if electrode.sites and (own := species.adsorption) is not None
        ]
        return [*electrode.reactions, *map(ElectrodeReaction.model_validate, exchanges)]

    @property
    def formulas_in_time(self) -> list[Varying]:
        """Those of the velocity's parts and of the boundaries' fluxes that are formulas in t."""
        values = [flux for boundary in self.boundaries.values() for flux in (boundary.fluxes or {}).values()]
        values += self.electrolyte.velocity.components if self.electrolyte.velocity else []
        return [value for value in values if value.depends_on_time]

    @property
    def changes_with_time(self) -> bool:
        """Whether the velocity or a boundary's flux is a formula in t."""
        return bool(self.formulas_in_time)

    @property
    def has_potential(self) -> bool:
        """Whether the solution's potential U is an unknown, which it is unless the electrolyte is
        supported.
        """
        return self.electrolyte.charge != "supported"

    @property
    def field_names(self) -> list[str]:
        """The fields that can be written: each species, and U if it is an unknown."""
        return [*self.species, *["U"] * self.has_potential]

    @property
    def is_closed(self) -> bool:
        """Whether no boundary fixes the concentrations, as the bulk or an inlet does."""
        return not any(boundary.type in ("bulk", "inlet") for boundary in self.boundaries.values())

    @property
    def points(self) -> int:
        """The number of steady states that the electrodes' lists ask for."""
        return max((len(electrode.control.values) for electrode in self.electrodes.values()), default=1)

    @property
    def end(self) -> float:
        return self.time.end or 0.0

    @property
    def frame_interval(self) -> float | None:
        return 1.0 if self.time.steady else self.output.every

    @property
    def frame_count(self) -> int:
        return (self.points + 1) * bool(self.output.fields) if self.time.steady else super().frame_count

    @property
    def length(self) -> str:
        if self.time.steady:
            return f"{self.points} steady state{'s' * (self.points > 1)}"
        return f"up to {self.end / 1e3:g} s"

    @property
    def solver_prefix(self) -> str:
        return "ions_"

    @property
    def orders(self) -> dict[str, list[str]]:
        return {
            "species": list(self.species),
            "boundaries": list(self.electrodes),
            "probes": list(self.probes),
        }

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.output.default_to(self.field_names)
        for electrode in self.electrodes.values():
            with_capacitance = "stern" if self.electrolyte.charge == "poisson" else "lumped"
            electrode.fill("double_layer", "none" if electrode.capacitance is None else with_capacitance)
        ends = [electrode.control.end for electrode in self.electrodes.values() if electrode.control.end]
        if ends and not self.time.steady:
            self.time.fill("end", float(f"{1e3 * max(ends):.14g}"))
        if self.end:
            self.output.fill("every", float(f"{self.end / DEFAULT_FRAMES:.15g}"))
        return self
