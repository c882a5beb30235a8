"""The tables of electrical stimulation: [stimulators] and [nerves]."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Capacitance, Coordinate, Length, Quantity
from hpcsim.job.parsing.section import Name, Section, at_most
from hpcsim.job.tissue.membrane import CellChoice
from hpcsim.job.tissue.sections import LengthRange
from hpcsim.job.waveforms import PotentialControl, TotalCurrentControl, Waveform
from hpcsim.support.limits import NERVE_POINTS

_Place = Annotated[list[Coordinate], Field(min_length=3, max_length=3)]
_Alpha = Annotated[float, Field(gt=0, le=2)]
# 50 kohm for 1 cm^2 at 1 Hz and 215 ohm at 100 kHz, as gelled skin has. A needle has a metal's double layer.
_OF_A_PAD = {"series_resistance": "200 ohm*cm^2", "resistance": "50 kohm*cm^2", "capacitance": "20 nF/cm^2"}
_OF_A_NEEDLE = {"capacitance": "20 uF/cm^2"}
_DIAMETERS = (1e-4, 30e-4)  # cm; no myelinated axon is thinner or thicker


class Impedance(Section):
    """A contact's impedance for a unit of its area, in SI units.

    The capacitance, the resistance and a Butler-Volmer reaction lie in parallel, behind `series_resistance`.
    """

    series_resistance: Annotated[float, Quantity("ohm*m^2", "not negative")] = 0.0
    resistance: Annotated[float, Quantity("ohm*m^2")] | None = None
    capacitance: Annotated[float, Quantity("F/m^2")] | None = None
    exchange_current: Annotated[float, Quantity("A/m^2")] | None = None
    electrons: Annotated[int, Field(ge=1, le=12)] | None = None
    alpha_ox: _Alpha | None = None
    alpha_red: _Alpha | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        of_the_reaction = {"electrons": 1, "alpha_ox": 0.5, "alpha_red": 0.5}
        if self.exchange_current is None:
            self.check_keys("an impedance without 'exchange_current'", refused=of_the_reaction)
            return self
        self.check_keys("an exchange current", ["capacitance"])
        for key, default in of_the_reaction.items():
            self.fill(key, default)
        return self


class Contact(Section):
    """A stimulator's pad on the skin, or its needle with a spherical `tip`, in cm and degrees."""

    centre: _Place | None = None
    over: Name | None = None
    at: Annotated[float, Quantity("cm", "not negative")] | None = None
    tip: _Place | None = None
    diameter: Length | None = None
    size: LengthRange | None = None
    rotation: Annotated[float, Quantity("deg", "any")] | None = None
    impedance: Impedance

    @model_validator(mode="before")
    @classmethod
    def _with_its_impedance(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {"impedance": _OF_A_NEEDLE if "tip" in given else _OF_A_PAD} | given

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if sum(place is not None for place in (self.centre, self.over, self.tip)) != 1:
            raise ValueError(
                "give one of 'centre', a point on the skin, 'over', the name of a nerve or a muscle, "
                "and 'tip', the place of a needle"
            )
        if self.over is None:
            self.check_keys("a contact that is not 'over' a nerve", refused=["at"])
        if self.tip is not None:
            self.check_keys("a needle", refused=["size", "rotation"])
            self.fill("diameter", 0.04)
        elif (self.diameter is None) == (self.size is None):
            raise ValueError("a pad needs either a 'diameter', or a 'size' along and across")
        return self

    @property
    def radius(self) -> float:
        """The distance in cm from its middle to its farthest edge."""
        return float(np.linalg.norm(self.size or self.diameter or 0.0)) / 2


class StimulatorSection(Section):
    """A table [stimulators.NAME]. A positive current or voltage drives current from anode to cathode."""

    cathode: Contact | None = None
    anode: Contact | None = None
    current: TotalCurrentControl | None = None
    voltage: PotentialControl | None = None
    excites_fibres: bool = True

    @property
    def contacts(self) -> dict[str, Contact]:
        """The cathode and the anode by their keys. If it lacks one, the ground takes that part."""
        return {
            key: own for key, own in (("cathode", self.cathode), ("anode", self.anode)) if own is not None
        }

    @property
    def control(self) -> Waveform:
        """The waveform of its current in A or of its voltage in V, whichever is given."""
        waveform = self.current or self.voltage
        assert waveform is not None
        return waveform

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if not self.contacts:
            raise ValueError("give a 'cathode', an 'anode', or both")
        if (self.current is None) == (self.voltage is None):
            raise ValueError("a stimulator needs either 'current' or 'voltage'")
        if self.control.kind == "list":
            raise ValueError("a list of values is no course in time; `hpcsim recruit` tries all amplitudes")
        return self


class NerveSection(Section):
    """A table [nerves.NAME]: a bundle of myelinated axons, one for each motor unit of its muscles, in cm."""

    muscles: Annotated[list[Name], Field(min_length=1)] | None = None
    path: Annotated[list[_Place], Field(min_length=2), at_most(NERVE_POINTS)] | None = None
    depth: Length | None = None
    radius: Annotated[float, Quantity("cm", "not negative")] = 0.15
    diameter: LengthRange = Field(default_factory=lambda: [7e-4, 11e-4])
    membrane: CellChoice = Field(default="sweeney", validate_default=True)
    Cm: Capacitance | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.path is None:
            self.fill("depth", 0.4)
        else:
            self.check_keys("a nerve with a 'path'", refused=["depth"])
            if not np.ptp(self.path, axis=0).any():
                raise ValueError("the points of 'path' have to differ")
        if not all(_DIAMETERS[0] <= diameter <= _DIAMETERS[1] for diameter in self.diameter):
            raise ValueError("'diameter' is that of the first and the last axon, from 1 to 30 um")
        if None not in self.membrane.by_region:
            raise ValueError("'membrane' is the one cell model of all nodes of Ranvier")
        return self
