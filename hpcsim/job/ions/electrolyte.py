"""The tables of ion transport: [electrolyte], [species], [[reactions]] and [boundaries]. Values are in SI."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.section import Section
from hpcsim.job.parsing.varying import Varying, VaryingRule, check_keys, read_entry
from hpcsim.job.waveforms import CurrentControl, PotentialControl, Waveform

_CONCENTRATION = Quantity("mol/m^3", "not negative")
_SPEED = VaryingRule(Quantity("m/s", "any"))
Concentration = Annotated[float, _CONCENTRATION]
Volts = Annotated[float, Quantity("V", "any")]
Stoichiometry = dict[str, Annotated[int, Field(ge=1, le=8)]]


def _names_a_species(name: str) -> str:
    if not re.fullmatch(r"[^\W\d][\w+-]*", name) or name == "U":
        raise ValueError(
            "a species' name starts with a letter, goes on with letters, digits, _ + -, and is not U"
        )
    return name


SpeciesName = Annotated[str, AfterValidator(_names_a_species)]


@dataclass(frozen=True)
class Velocity:
    """A value for each axis, or else a vector field of the mesh file."""

    spelling: Any
    components: list[Varying]
    field: Varying | None = None


class _VelocityRule(Rule):
    """Reads a velocity in m/s: a list with a value for each axis, or a vector field of the mesh."""

    def read(self, value: Any) -> Velocity:
        if isinstance(value, list) and len(value) in (2, 3):
            axes = dict(zip("xyz", value, strict=False))
            return Velocity(value, [read_entry(_SPEED, axes, axis) for axis in axes])
        if not (isinstance(value, dict) and "field" in value):
            raise ValueError("expected a list with a value for each axis, or { field = NAME, unit = UNIT }")
        check_keys(value, ["field", "unit"])
        return Velocity(value, [], _SPEED.read(value))

    def write(self, value: Velocity) -> Any:
        return value.spelling


class ElectrolyteSection(Section):
    """The table [electrolyte]: temperature in K, treatment of charge, relative permittivity, and flow."""

    temperature: Annotated[float, Quantity("K")] = 298.15
    charge: Literal["electroneutral", "poisson", "supported"] = "electroneutral"
    permittivity: Annotated[Varying, VaryingRule(Quantity(""))] = Field(default=78.4, validate_default=True)
    velocity: Annotated[Velocity, _VelocityRule()] | None = None
    stabilise: bool = True


class SpeciesSection(Section):
    """A table [species.NAME]: charge number, diffusivities in m^2/s, and concentrations in mol/m^3."""

    z: Annotated[int, Field(ge=-20, le=20)]
    D: Annotated[Varying, VaryingRule(Quantity("m^2/s"))]
    cross_diffusion: dict[str, Annotated[Varying, VaryingRule(Quantity("m^2/s", "any"))]] = Field(
        default_factory=dict
    )
    bulk: Concentration = 0.0
    initial: Annotated[Varying, VaryingRule(_CONCENTRATION)] | None = None


def _rate_constant(key: str, value: Any, side: dict[str, int], on_surface: bool) -> Varying:
    """Reads a rate constant in the SI unit that follows from the reaction's order."""
    order, length = sum(side.values()), 3 * sum(side.values()) - (2 if on_surface else 3)

    def power(name: str, exponent: int) -> str:
        return name if exponent == 1 else f"{name}^{exponent}"

    above = power("m", length) if length > 0 else "mol" if order == 0 else "1"
    below = [power("m", -length)] * (length < 0) + [power("mol", order - 1)] * (order > 1)
    try:
        return VaryingRule(Quantity("/".join([above, *below, "s"]), "not negative")).read(value)
    except ValueError as error:
        reason = f", for this direction is of order {order}" if "wrong unit" in str(error) else ""
        raise ValueError(f"{key}: {error}{reason}") from None


class ReactionSection(Section):
    """An entry of [[reactions]]: a reaction in the solution, with mass-action kinetics."""

    reactants: Stoichiometry
    products: Stoichiometry
    k_forward: Any
    k_backward: Any = 0

    @cached_property
    def directions(self) -> list[tuple[str, Varying, dict[str, int], dict[str, int]]]:
        """For each direction that runs: its key, its rate constant, what it consumes and what it makes."""
        found = []
        for key, used, made in (
            ("k_forward", self.reactants, self.products),
            ("k_backward", self.products, self.reactants),
        ):
            if getattr(self, key) != 0 and sum(used.values()) > 2:
                raise ValueError(f"{key}: at most two molecules may react; write this reaction as several")
            constant = _rate_constant(key, getattr(self, key), used, on_surface=False)
            found += [] if constant.constant == 0 else [(key, constant, used, made)]
        return found

    @model_validator(mode="after")
    def _has_sound_rates(self) -> Self:
        _ = self.directions
        return self


class ElectrodeReaction(Section):
    """An electron transfer with Butler-Volmer kinetics, given by rate constants or an exchange current."""

    reduced: Annotated[dict[str, Annotated[int, Field(ge=1, le=3)]], Field(max_length=4)]
    oxidised: Annotated[dict[str, Annotated[int, Field(ge=1, le=3)]], Field(max_length=4)]
    electrons: Annotated[int, Field(ge=1, le=12)]
    k_ox: Any = None
    k_red: Any = None
    exchange_current: Annotated[float, Quantity("A/m^2")] | None = None
    equilibrium_potential: Volts | None = None
    alpha_ox: Annotated[float, Field(ge=0, le=2)] = 0.5
    alpha_red: Annotated[float, Field(ge=0, le=2)] = 0.5

    @cached_property
    def rate_constants(self) -> list[float]:
        """The constants k_ox and k_red in SI units, for a reaction that gives them."""
        found = []
        for key, side in (("k_ox", self.reduced), ("k_red", self.oxidised)):
            constant = _rate_constant(key, getattr(self, key), side, on_surface=True).constant
            if constant is None:
                raise ValueError(
                    f"{key}: expected a constant; give parts of an electrode boundaries of their own"
                )
            found.append(constant)
        return found

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.exchange_current is not None:
            self.check_keys("an exchange current", ["equilibrium_potential"], ["k_ox", "k_red"])
        else:
            self.check_keys("a reaction without 'exchange_current'", ["k_ox", "k_red"])
            _ = self.rate_constants
        return self


class IonBoundary(Section):
    """A table [boundaries.NAME] of an ions job: a wall, the bulk, an inlet, an outlet or an electrode."""

    type: Literal["wall", "bulk", "inlet", "outlet", "electrode"]
    concentrations: dict[str, Concentration] | None = None
    potential: PotentialControl | None = None
    current: CurrentControl | None = None
    reactions: list[ElectrodeReaction] = Field(default_factory=list)
    double_layer: Literal["none", "lumped", "stern", "fixed"] | None = None
    capacitance: Annotated[float, Quantity("F/m^2")] | None = None
    zero_charge_potential: Volts | None = None
    initial_potential: Volts | None = None

    @property
    def control(self) -> Waveform:
        """The waveform of an electrode's potential or current, whichever is given."""
        waveform = self.potential or self.current
        assert waveform is not None
        return waveform

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        case = f"type '{self.type}'"
        if self.type == "electrode":
            self.check_keys(case, refused=["concentrations"])
            if (self.potential is None) == (self.current is None):
                raise ValueError("an electrode needs either 'potential' or 'current'")
            if self.double_layer is not None:
                has, name = self.double_layer in ("lumped", "stern"), f"double_layer '{self.double_layer}'"
                self.check_keys(name, ["capacitance"] * has, ["capacitance"] * (not has))
            return self
        refused = [
            "current",
            "reactions",
            "double_layer",
            "capacitance",
            "zero_charge_potential",
            "initial_potential",
        ]
        refused += ["potential"] * (self.type != "bulk") + ["concentrations"] * (
            self.type in ("wall", "outlet")
        )
        self.check_keys(case, refused=refused)
        if self.potential is not None and self.potential.kind != "constant":
            raise ValueError("the bulk's 'potential' is one value")
        return self
