"""The tables [mesh] and [space]."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.section import File, Name, Section
from hpcsim.job.units import Length, Quantity, Rule, conversion
from hpcsim.job.varying import check_keys, read_entry

_LENGTH = Quantity("cm")
_HIGHEST_DEGREE = 8


@dataclass(frozen=True)
class Spacing:
    """Upper bounds on the edges: along and across the fibres, or one for each axis of a slab."""

    along: float
    across: float
    axes: tuple[float, ...] | None = None


class _SpacingRule(Rule):
    def read(self, value: Any) -> Spacing:
        if isinstance(value, list):
            axes = tuple(_LENGTH.read(entry) for entry in value)
            return Spacing(max(axes, default=0), max(axes, default=0), axes)
        if isinstance(value, dict):
            check_keys(value, ["along", "across"])
            return Spacing(read_entry(_LENGTH, value, "along"), read_entry(_LENGTH, value, "across"))
        return Spacing(_LENGTH.read(value), _LENGTH.read(value))

    def write(self, value: Spacing) -> Any:
        if value.axes is not None:
            return [_LENGTH.write(step) for step in value.axes]
        if value.along == value.across:
            return _LENGTH.write(value.along)
        return {"along": _LENGTH.write(value.along), "across": _LENGTH.write(value.across)}


class _LengthUnitRule(Rule):
    def read(self, value: Any) -> str:
        conversion(value, "cm")
        return str(value)

    def write(self, value: str) -> str:
        return value


class Layer(Section):
    name: Name
    thickness: Length


class MeshSection(Section):
    shape: Literal["slab", "fusiform"] | None = None
    size: Annotated[list[Length], Field(min_length=2, max_length=3)] | None = None
    length: Length | None = None
    radius: Length | None = None
    end_radius: Length | None = None
    layers: list[Layer] = Field(default_factory=list)
    file: File | None = None
    fat: File | None = None
    unit: Annotated[str, _LengthUnitRule()] | None = None
    tags: Name | None = None
    spacing: Annotated[Spacing, _SpacingRule()] | None = None
    cells: Literal["hexahedra", "prisms", "tetrahedra", "quadrilaterals", "triangles"] | None = None

    @property
    def is_fibre_file(self) -> bool:
        return self.file is not None and self.file.suffix.lower() == ".bin"

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        spindle, files = ["length", "radius", "end_radius"], ["file", "fat", "unit", "tags"]
        if self.shape == "slab":
            self.check_keys("a slab", ["size", "spacing"], spindle + files)
        elif self.shape == "fusiform":
            self.check_keys("a fusiform muscle", ["length", "radius", "spacing"], ["size", *files])
            self.fill("end_radius", float(f"{0.4 * (self.radius or 0):.15g}"))
        elif self.file is None:
            raise ValueError("give either 'shape' or 'file'")
        elif self.is_fibre_file:
            self.check_keys("a fibre file", ["unit", "spacing"], ["size", "layers", "tags", *spindle])
        else:
            # hpcsim's own files know their unit.
            needed = [] if self.file.suffix.lower() == ".h5" else ["unit"]
            self.check_keys("a mesh file", needed, ["size", "layers", "fat", "spacing", "cells", *spindle])
        if self.spacing is not None:
            self._check_generated(self.spacing)
        return self

    def _check_generated(self, spacing: Spacing) -> None:
        dimension = len(self.size) if self.size else 3
        if spacing.axes is not None and (self.shape != "slab" or len(spacing.axes) != dimension):
            raise ValueError("'spacing' is one length, { along, across }, or for a slab one length per axis")
        kinds = ("hexahedra", "prisms", "tetrahedra") if dimension == 3 else ("quadrilaterals", "triangles")
        self.fill("cells", kinds[0])
        if self.cells not in kinds:
            raise ValueError(f"'cells' of a {dimension}D mesh is one of {', '.join(kinds)}")
        names = ["muscle", *(layer.name for layer in self.layers)]
        if len(set(names)) < len(names):
            raise ValueError("each layer needs a name of its own, other than 'muscle'")


class _DegreeRule(Rule):
    """One degree, or a table by region."""

    def read(self, value: Any) -> int | dict[str, int]:
        for degree in value.values() if isinstance(value, dict) and value else [value]:
            if type(degree) is not int or not 1 <= degree <= _HIGHEST_DEGREE:
                raise ValueError(f"expected a whole number from 1 to {_HIGHEST_DEGREE}, not {degree!r}")
        return dict(value) if isinstance(value, dict) else int(value)

    def write(self, value: int | dict[str, int]) -> Any:
        return value


class SpaceSection(Section):
    family: Literal["cg", "dg"] = "cg"
    degree: Annotated[int | dict[str, int], _DegreeRule()] = 1
    mass: Literal["auto", "lumped", "blended", "consistent"] = "auto"
    potential: Literal["cg", "dg"] | None = None
    form: Literal["sipg", "iipg", "nipg"] | None = None
    penalty: Annotated[float, Field(ge=1, le=1000)] | None = None

    @property
    def is_linear(self) -> bool:
        return self.family == "cg" and self.degree == 1

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.family == "dg":
            for key, default in (("potential", "cg"), ("form", "sipg"), ("penalty", 1.5)):
                self.fill(key, default)
        else:
            self.check_keys("family 'cg'", refused=["form", "penalty"])
            if isinstance(self.degree, dict) or self.potential == "dg":
                raise ValueError("a 'degree' by region, or potential = 'dg', needs family = 'dg'")
        if self.mass in ("lumped", "blended") and not self.is_linear:
            raise ValueError(f"only family 'cg' of degree 1 has a {self.mass} mass")
        return self
