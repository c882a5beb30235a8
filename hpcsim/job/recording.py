"""The tables that say what a run records: [electrodes], [ecg], [probes] and [output]."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from hpcsim.job.listed import read_points
from hpcsim.job.schema import OutputSection
from hpcsim.job.section import File, Point, Section, existing, located
from hpcsim.job.units import Length, Quantity, Rate, UnitOf
from hpcsim.support.errors import suggest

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
    if not re.fullmatch(r"\w[\w .+-]*", name) or name == "time_ms":
        raise ValueError("a name for a column is made of letters, digits, spaces and _ . + -")
    return name


Column = Annotated[str, AfterValidator(_heads_a_column)]


class Grid(Section):
    rows: Annotated[int, Field(ge=1, le=256)]
    columns: Annotated[int, Field(ge=1, le=256)]
    spacing: Length
    centre: Point


class ElectrodesSection(Section):
    rate: Rate = 10.0
    reference: str = "none"
    points: list[Point] = Field(default_factory=list)
    file: File | None = None
    unit: Annotated[str, UnitOf("cm")] | None = None
    grid: Grid | None = None
    grids: dict[str, Grid] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _reads_its_file(cls, given: Any) -> Any:
        """The file's places follow `points`, and the job as it was run lists them there."""
        if not (
            isinstance(given, dict)
            and given.get("file") is not None
            and isinstance(given.get("points", []), list)
        ):
            return given
        unit = given.get("unit") and UnitOf("cm").read(given["unit"])
        places = [
            [f"{x!r} cm" for x in point] for point in read_points(existing(located(given["file"])), unit)
        ]
        return given | {"points": [*given.get("points", []), *places], "file": None, "unit": None}

    @property
    def grids_by_key(self) -> dict[str, Grid]:
        first = {} if self.grid is None else {"grid": self.grid}
        return first | {f"grids.{name}": grid for name, grid in self.grids.items()}

    @property
    def channels(self) -> list[str]:
        count = len(self.points) + sum(grid.rows * grid.columns for grid in self.grids_by_key.values())
        return [f"e{number}" for number in range(1, count + 1)]

    @model_validator(mode="after")
    def _has_its_reference(self) -> Self:
        if self.reference not in ("none", "average", *self.channels):
            raise ValueError(
                f"'reference' is 'none', 'average' or one of the {len(self.channels)} channels such as 'e1', "
                f"not '{self.reference}'"
            )
        return self


class EcgSection(Section):
    rate: Rate = 2.0
    electrodes: Annotated[dict[Column, Point], Field(min_length=1)]
    leads: Annotated[dict[Column, dict[str, float]], Field(min_length=1)] | None = None
    sigma: Annotated[float, Quantity("mS/cm")] = 2.0
    thickness: Length = 0.1

    @property
    def weights(self) -> dict[str, dict[str, float]]:
        """Of each lead. With RA, LA and LL they are Einthoven's, Goldberger's and Wilson's by default."""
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


class TissueOutput(OutputSection):
    probe_rate: Rate = 10.0
    repolarisation_level: Annotated[float, Quantity("mV", "any")] | None = None
