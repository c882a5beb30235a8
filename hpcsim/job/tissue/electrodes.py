"""[electrodes], which says where the potential is read, and [recording], what an amplifier makes of it."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpcsim.job.parsing.quantities import Length, Quantity, Rate, UnitOf
from hpcsim.job.parsing.section import READING, File, Name, Point, Section, at_most, existing, located
from hpcsim.job.tissue.listed import read_points
from hpcsim.support.arrays import Floats, Ints, in_3d
from hpcsim.support.errors import suggest
from hpcsim.support.limits import CHANNELS

# OT Bioelettronica's grids: rows, columns and spacing.
_MODELS = {
    "GR08MM1305": (13, 5, 0.8),
    "GR04MM1305": (13, 5, 0.4),
    "GR10MM0808": (8, 8, 1.0),
    "GR10MM0804": (8, 4, 1.0),
}
_Side = Annotated[int, Field(ge=1, le=256)]
CANNULA_RADIUS = 0.0225  # cm
_PORT_DIAMETER, _PORT_BEHIND_TIP = 0.0025, 0.3


class Grid(Section):
    """A rectangular grid of surface electrodes, in cm and degrees. `model` names a commercial grid."""

    model: str | None = None
    rows: _Side
    columns: _Side
    spacing: Length
    centre: Point | None = None
    over: Name | None = None
    rotation: Annotated[float, Quantity("deg", "any")] = 0.0
    diameter: Annotated[float, Quantity("cm", "not negative")] = 0.0

    @model_validator(mode="before")
    @classmethod
    def _takes_after_its_model(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and isinstance(given.get("model"), str)):
            return given
        name = given["model"].strip().upper()
        if name not in _MODELS:
            raise ValueError(f"there is no model '{given['model']}'; {suggest(name, _MODELS)}")
        rows, columns, spacing = _MODELS[name]
        if (given.get("rows", rows), given.get("columns", columns)) != (rows, columns):
            raise ValueError(f"{name} has {rows} rows and {columns} columns")
        return {"rows": rows, "columns": columns, "spacing": f"{spacing} cm"} | given | {"model": name}

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if (self.centre is None) == (self.over is None):
            raise ValueError("give either 'centre', a point on the skin, or 'over', the name of a muscle")
        if self.diameter > self.spacing and self.rows * self.columns > 1:
            raise ValueError("discs whose 'diameter' exceeds the 'spacing' would overlap")
        return self

    @property
    def layout(self) -> Ints:
        """The channel at each (column, row), from 0, or -1 where there is none."""
        numbers = np.arange(self.rows * self.columns).reshape(self.columns, self.rows)
        if self.model is None:
            return numbers
        if self.rows == 8:
            return numbers[:, ::-1]
        numbers[1::2] = numbers[1::2, ::-1]
        return numbers - 1


class Needle(Section):
    """A needle electrode in cm: a row of contacts from its tip along the shaft, or a core in a cannula."""

    type: Literal["contacts", "concentric", "single-fibre"] = "contacts"
    tip: Point
    contacts: _Side = 1
    towards: Point | None = None
    spacing: Length | None = None
    diameter: Length | None = None
    facing: (
        Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], Field(min_length=3, max_length=3)]
        | None
    ) = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.has_cannula:
            self.check_keys(f"a {self.type} needle", ["towards"], ["spacing"])
            if self.contacts > 1:
                raise ValueError(f"a {self.type} needle has one channel, and takes no 'contacts'")
        else:
            self.check_keys("a needle without a cannula", refused=["facing"])
        if self.type == "concentric":
            self.check_keys("a concentric needle", refused=["diameter"])
        elif self.type == "single-fibre":
            self.fill("diameter", _PORT_DIAMETER)
        elif self.diameter:
            self.check_keys("a contact with a diameter", ["towards"])
        if self.contacts > 1:
            self.check_keys("a needle with several contacts", ["towards", "spacing"])
        if self.towards is not None and (len(self.towards) != len(self.tip) or self.towards == self.tip):
            raise ValueError("'towards' has to be another point of the shaft than 'tip'")
        if (self.has_cannula or self.diameter) and len(self.tip) != 3:
            raise ValueError("a cannula, or a contact with a diameter, needs three dimensions")
        if self.type == "single-fibre" and (self.diameter or 0) > 2 * CANNULA_RADIUS:
            raise ValueError(f"the port's 'diameter' exceeds the cannula's, {20 * CANNULA_RADIUS:g} mm")
        if self.facing is not None and not self.axes[1].any():
            raise ValueError("'facing' has to point away from the shaft, and not along it")
        return self

    @property
    def has_cannula(self) -> bool:
        """Whether its one channel is the difference between its core and its cannula."""
        return self.type != "contacts"

    @property
    def axes(self) -> tuple[Floats, Floats]:
        """Unit vectors up the shaft, and across it to the side of the bevel or the port."""
        shaft = in_3d(self.towards) - in_3d(self.tip)
        shaft /= np.linalg.norm(shaft)
        wanted = self.facing or np.eye(3)[2 - np.abs(shaft[::-1]).round(6).argmin()]
        across = np.cross(shaft, np.cross(wanted, shaft))
        size = np.linalg.norm(across)
        return shaft, across / size if size > 1e-6 * np.linalg.norm(wanted) else 0 * across

    @property
    def layout(self) -> Ints:
        """The channel of each contact, from 0, in the shape of a grid with one column."""
        return np.arange(self.contacts)[None]

    @property
    def places(self) -> list[list[float]]:
        """The middle of each contact in cm, from the tip on."""
        if self.type == "single-fibre":
            return [(self.tip + np.array([_PORT_BEHIND_TIP, CANNULA_RADIUS]) @ self.axes).tolist()]
        if self.towards is None or self.spacing is None:
            return [self.tip]
        shaft = np.subtract(self.towards, self.tip)
        return (self.tip + self.spacing * self.layout.T * shaft / np.linalg.norm(shaft)).tolist()


class ElectrodesSection(Section):
    """The table [electrodes]: points, grids and needles in cm, their reference, and the rate in kHz."""

    rate: Rate = 10.0
    reference: str = "none"
    points: Annotated[list[Point], at_most(CHANNELS)] = Field(default_factory=list)
    file: File | None = None
    unit: Annotated[str, UnitOf("cm")] | None = None
    decimal: Literal["point", "comma"] | None = None
    grid: Grid | None = None
    grids: Annotated[dict[str, Grid], at_most(CHANNELS)] = Field(default_factory=dict)
    needles: Annotated[dict[str, Needle], at_most(CHANNELS)] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _reads_its_file(cls, given: Any) -> Any:
        """Appends the file's positions to `points`, where the job that a run stores lists them too."""
        if not isinstance(given, dict) or given.get("file") is None:
            return given
        unit, points = given.get("unit") and UnitOf("cm").read(given["unit"]), given.get("points", [])
        if not isinstance(points, list):
            return given
        places = read_points(existing(located(given["file"])), unit, given.get("decimal"))
        listed = [[f"{x!r} cm" for x in point] for point in places]
        return given | {"points": [*points, *listed], "file": None, "unit": None, "decimal": None}

    @property
    def grids_by_key(self) -> dict[str, Grid]:
        """The grids by their keys, which are "grid" and "grids.NAME"."""
        first = {} if self.grid is None else {"grid": self.grid}
        return first | {f"grids.{name}": grid for name, grid in self.grids.items()}

    @property
    def arrays(self) -> dict[str, Grid | Needle]:
        """The grids and the needles by their keys, in the order of their channels."""
        return {**self.grids_by_key, **{f"needles.{name}": needle for name, needle in self.needles.items()}}

    @property
    def layouts(self) -> dict[str, Ints]:
        """The layout of each grid and needle, with the channels numbered through the whole job."""
        found, first = {}, len(self.points)
        for key, array in self.arrays.items():
            found[key] = np.where(array.layout < 0, -1, first + array.layout)
            first += array.layout.max() + 1
        return found

    @property
    def channel_count(self) -> int:
        """The number of channels of all points, grids and needles."""
        return len(self.points) + sum(int(array.layout.max()) + 1 for array in self.arrays.values())

    @property
    def channels(self) -> list[str]:
        """The channels' names e1, e2, ...: first the points, then the grids, then the needles."""
        return [f"e{number}" for number in range(1, self.channel_count + 1)]

    @property
    def differences(self) -> list[int]:
        """The channels, from 0, of needles with a cannula. No other reference applies to them."""
        layouts = self.layouts if self.needles else {}
        return [int(layouts[f"needles.{name}"][0, 0]) for name, n in self.needles.items() if n.has_cannula]

    def referenced(self, potentials: Floats) -> Floats:
        """The potentials, whose last axis has the channels, less the reference's. A cannula is its own."""
        if self.reference == "none":
            return potentials
        is_monopolar = np.ones(potentials.shape[-1], dtype=bool)
        is_monopolar[self.differences] = False
        if self.reference != "average":
            return potentials - is_monopolar * potentials[..., int(self.reference[1:]) - 1, None]
        summed = (is_monopolar * potentials).sum(axis=-1, keepdims=True)
        return potentials - is_monopolar * summed / max(is_monopolar.sum(), 1)

    @model_validator(mode="after")
    def _has_its_reference(self) -> Self:
        if READING.get().needs_files and (excess := CHANNELS.excess(self.channel_count)):
            raise ValueError(excess)
        if self.reference not in ("none", "average", *self.channels):
            raise ValueError(
                f"'reference' is 'none', 'average' or one of the {len(self.channels)} channels such as 'e1', "
                f"not '{self.reference}'"
            )
        if self.reference in (f"e{channel + 1}" for channel in self.differences):
            raise ValueError(
                f"'reference': {self.reference} is a needle's core less its cannula; choose another"
            )
        return self


def _without_decibels(value: Any) -> Any:
    found = isinstance(value, str) and re.fullmatch(r"\s*([-+]?\d+\.?\d*)\s*dB\s*", value, re.IGNORECASE)
    return float(found[1]) if found else value


def replaced_noise(changes: Mapping[str, Any], prefix: str = "") -> dict[str, None]:
    """Removes a job's `noise` if the changes give `snr`, and the reverse. `prefix` begins their keys."""
    pairs = (("snr", "noise"), ("noise", "snr"))
    return {prefix + other: None for key, other in pairs if changes.get(prefix + key) is not None}


class RecordingSection(Section):
    """The table [recording]: an amplifier's rate and band in kHz, its montage, and its noise in mV."""

    rate: Rate = 2.048
    montage: Literal["monopolar", "single-differential", "double-differential", "laplacian"] = "monopolar"
    band: Annotated[list[Rate], Field(min_length=2, max_length=2)] | None = None
    noise: Annotated[float, Quantity("mV", "not negative")] = 0.0
    snr: Annotated[float, Field(ge=-100, le=200), BeforeValidator(_without_decibels)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.snr is not None and self.noise:
            raise ValueError("'snr' takes the place of 'noise'; remove one, or set 'noise' to 0")
        if self.band is not None and not self.band[0] < self.band[1] < self.rate / 2:
            raise ValueError("'band' needs a low and then a high edge, both below half the 'rate'")
        return self
