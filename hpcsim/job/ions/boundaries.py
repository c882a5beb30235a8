"""The tables [boundaries.NAME] of an ions job. Values are in SI."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from hpcsim.job.ions.programs import ElectrodeCurrent, ElectrodePotential
from hpcsim.job.ions.reactions import ElectrodeReaction, Volts
from hpcsim.job.ions.species import Concentration
from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.section import Section
from hpcsim.job.parsing.varying import Varying, VaryingRule
from hpcsim.job.waveforms import Waveform

_OF_ELECTRODES = (
    "current",
    "reactions",
    "double_layer",
    "capacitance",
    "zero_charge_potential",
    "initial_potential",
    "resistance",
    "area",
    "sites",
    "cutoff",
)


class Measure(NamedTuple):
    """A number, and which of several units it is in."""

    value: float
    unit: str


@dataclass(frozen=True)
class _AnyOf(Rule):
    """Reads a quantity of any one of these kinds."""

    quantities: tuple[Quantity, ...]

    def read(self, value: Any) -> Measure:
        for quantity in self.quantities:
            try:
                return Measure(quantity.read(value), quantity.unit)
            except ValueError as error:
                if "wrong unit" not in str(error):
                    raise
        raise ValueError(
            f"wrong unit in {value!r}: expected {' or '.join(own.unit for own in self.quantities)}"
        )

    def write(self, value: Measure) -> Any:
        return Quantity(value.unit).write(value.value)


_Limit = Annotated[Measure, _AnyOf(tuple(Quantity(unit, "any") for unit in ("V", "A/m^2", "A")))]
_Resistance = Annotated[Measure, _AnyOf(tuple(Quantity(unit, "not negative") for unit in ("ohm*m^2", "ohm")))]


class Cutoff(Section):
    """The run ends once the electrode's potential or current falls `below` a value, or rises `above` one."""

    below: _Limit | None = None
    above: _Limit | None = None

    @property
    def limits(self) -> dict[str, Measure]:
        """The limits that are given."""
        return {side: own for side, own in (("below", self.below), ("above", self.above)) if own is not None}

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        low, high = self.below, self.above
        if not self.limits:
            raise ValueError("give 'below', 'above' or both")
        if low and high and low.unit == high.unit and low.value >= high.value:
            raise ValueError("'below' has to be less than 'above'")
        return self


class IonBoundary(Section):
    """A table [boundaries.NAME]: a wall, the bulk, an inlet, an outlet, a given flux or an electrode."""

    type: Literal["wall", "bulk", "inlet", "outlet", "flux", "electrode"]
    concentrations: dict[str, Concentration] | None = None
    fluxes: dict[str, Annotated[Varying, VaryingRule(Quantity("mol/m^2/s", "any"), in_time=True)]] | None = (
        None
    )
    potential: ElectrodePotential | None = None
    current: ElectrodeCurrent | None = None
    reactions: list[ElectrodeReaction] = Field(default_factory=list)
    double_layer: Literal["none", "lumped", "stern", "fixed"] | None = None
    capacitance: Annotated[float, Quantity("F/m^2")] | None = None
    zero_charge_potential: Volts | None = None
    initial_potential: Volts | None = None
    resistance: _Resistance | None = None
    area: Annotated[float, Quantity("m^2")] | None = None
    sites: Annotated[float, Quantity("mol/m^2")] | None = None
    cutoff: Cutoff | None = None

    @property
    def control(self) -> Waveform:
        """The waveform of an electrode's potential or current, whichever is given."""
        waveform = self.potential or self.current
        assert waveform is not None
        return waveform

    @property
    def keys_of_totals(self) -> list[str]:
        """An electrode's keys whose values are for its whole area, in A or ohm."""
        given = {"current": self.current, "resistance": self.resistance}
        given |= {f"cutoff.{side}": own for side, own in (self.cutoff.limits if self.cutoff else {}).items()}
        return [key for key, own in given.items() if own is not None and own.unit in ("A", "ohm")]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        case = f"type '{self.type}'"
        self.check_keys(case, ["fluxes"] * (self.type == "flux"), ["fluxes"] * (self.type != "flux"))
        if self.type == "electrode":
            self.check_keys(case, refused=["concentrations"])
            if (self.potential is None) == (self.current is None):
                raise ValueError("an electrode needs either 'potential' or 'current'")
            if self.double_layer is not None:
                has, name = self.double_layer in ("lumped", "stern"), f"double_layer '{self.double_layer}'"
                self.check_keys(name, ["capacitance"] * has, ["capacitance"] * (not has))
            return self
        refused = ["potential"] * (self.type != "bulk") + ["concentrations"] * (
            self.type not in ("bulk", "inlet")
        )
        self.check_keys(case, refused=[*_OF_ELECTRODES, *refused])
        if self.potential is not None and self.potential.kind != "constant":
            raise ValueError("the bulk's 'potential' is one value")
        if any(flux.by_region is not None for flux in (self.fluxes or {}).values()):
            raise ValueError("fluxes: a boundary has no regions; give a constant, a field or a formula")
        return self
