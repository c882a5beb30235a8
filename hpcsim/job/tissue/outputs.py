"""The tables that say what a run records besides its electrodes: [ecg], [probes] and [output]."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from hpcsim.job.parsing.quantities import Length, Quantity, Rate
from hpcsim.job.parsing.section import Point, Section, at_most
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.schema import OutputSection
from hpcsim.job.tissue.currents import ChangingPotential
from hpcsim.support.errors import suggest
from hpcsim.support.limits import PROBES

_LIMB_LEADS = {
    "I": {"LA": 1.0, "RA": -1.0},
    "II": {"LL": 1.0, "RA": -1.0},
    "III": {"LL": 1.0, "LA": -1.0},
    "aVR": {"RA": 1.0, "LA": -0.5, "LL": -0.5},
    "aVL": {"LA": 1.0, "RA": -0.5, "LL": -0.5},
    "aVF": {"LL": 1.0, "RA": -0.5, "LA": -0.5},
}
_WILSON = dict.fromkeys(("RA", "LA", "LL"), -1 / 3)


def _heads_a_column(name: str) -> str:
    if name == "time_ms":
        raise ValueError("'time_ms' is the heading of the table's first column; choose another name")
    if not re.fullmatch(r"\w[\w .+-]*", name):
        raise ValueError(
            "a column's name begins with a letter or a digit, and may also have spaces and _ . + -"
        )
    return name


Column = Annotated[str, AfterValidator(_heads_a_column)]


class EcgSection(Section):
    """The table [ecg]: electrodes in cm, leads, the rate in kHz, and the medium's conductivity in mS/cm."""

    rate: Rate = 2.0
    electrodes: Annotated[dict[Column, Point], Field(min_length=1), at_most(PROBES)]
    leads: Annotated[dict[Column, dict[str, float]], Field(min_length=1), at_most(PROBES)] | None = None
    sigma: Annotated[float, Quantity("mS/cm")] = 2.0
    thickness: Length = 0.1
    diameter: Length | None = None

    @property
    def weights(self) -> dict[str, dict[str, float]]:
        """Each lead's weights of the electrodes.

        With RA, LA and LL, the default leads are Einthoven's, Goldberger's and Wilson's.
        """
        if self.leads is not None:
            return self.leads
        if _WILSON.keys() <= self.electrodes.keys():
            return _LIMB_LEADS | {
                name: {name: 1.0} | _WILSON for name in self.electrodes if name not in _WILSON
            }
        return {name: {name: 1.0} for name in self.electrodes}

    @model_validator(mode="after")
    def _has_its_electrodes(self) -> Self:
        for lead, weights in (self.leads or {}).items():
            for name in weights.keys() - self.electrodes.keys():
                raise ValueError(
                    f"lead '{lead}': there is no electrode '{name}'; {suggest(name, self.electrodes)}"
                )
        return self


class ExactSection(Section):
    """The table [output.exact]: the solution in mV against which a run's errors are measured."""

    Vm: ChangingPotential | None = None
    phi: ChangingPotential | None = None

    @property
    def by_field(self) -> dict[str, Varying]:
        """The fields that are given."""
        return {name: value for name, value in (("Vm", self.Vm), ("phi", self.phi)) if value is not None}

    @model_validator(mode="after")
    def _has_formulas(self) -> Self:
        if not self.by_field:
            raise ValueError("give 'Vm', 'phi' or both")
        for name, value in self.by_field.items():
            if value.formula is None and value.constant is None:
                raise ValueError(f"'{name}' is a constant or a formula")
        return self


class TissueOutput(OutputSection):
    """The table [output] of a tissue job, with the probes' rate in kHz and the repolarisation level in mV."""

    probe_rate: Rate = 10.0
    repolarisation_level: Annotated[float, Quantity("mV", "any")] | None = None
    beats: Annotated[int, Field(ge=1, le=1000)] | None = None
    exact: ExactSection | None = None
