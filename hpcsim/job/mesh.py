"""The tables [mesh] and [space]."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Coordinate, Length, Quantity, Rule, UnitOf
from hpcsim.job.parsing.section import File, Name, Section
from hpcsim.job.parsing.varying import check_keys, read_entry
from hpcsim.support.limits import SLAB_PATCHES, SLAB_REFINEMENTS

_LENGTH = Quantity("cm")
_HIGHEST_DEGREE = 8


@dataclass(frozen=True)
class Spacing:
    """Upper bounds in cm on the edges: along and across the fibres, or one for each axis of a slab."""

    along: float
    across: float
    axes: tuple[float, ...] | None = None


class _SpacingRule(Rule):
    """Reads one length, a list with one for each axis, or { along, across }."""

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


class Layer(Section):
    """A passive layer on a generated muscle, with its thickness in cm."""

    name: Name
    thickness: Length


class Refinement(Section):
    """An entry of mesh.refine: cells have `spacing` at the planes with these coordinates, and grow away."""

    x: Coordinate | None = None
    y: Coordinate | None = None
    z: Coordinate | None = None
    spacing: Length
    growth: Annotated[float, Field(ge=1.001, le=3)] = 1.15


Span = Annotated[list[Coordinate], Field(min_length=2, max_length=2)]


class BoundaryPatch(Section):
    """A rectangle on one of a slab's faces, as a boundary of its own."""

    face: Literal["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
    x: Span | None = None
    y: Span | None = None
    z: Span | None = None


class MeshSection(Section):
    """The table [mesh], which describes a shape or names a file. Lengths are in cm."""

    shape: Literal["slab", "fusiform"] | None = None
    size: Annotated[list[Length], Field(min_length=2, max_length=3)] | None = None
    length: Length | None = None
    radius: Length | None = None
    end_radius: Length | None = None
    layers: list[Layer] = Field(default_factory=list)
    file: File | None = None
    fat: File | None = None
    unit: Annotated[str, UnitOf("cm")] | None = None
    tags: Name | None = None
    extra: list[File] | None = None
    subdivide: Annotated[int, Field(ge=1, le=16)] | None = None
    merge: Length | None = None
    spacing: Annotated[Spacing, _SpacingRule()] | None = None
    cells: Literal["hexahedra", "prisms", "tetrahedra", "quadrilaterals", "triangles"] | None = None
    refine: list[Refinement] | None = None
    patches: dict[str, BoundaryPatch] | None = None
    axisymmetric: bool | None = None

    @property
    def is_fibre_file(self) -> bool:
        return self.file is not None and self.file.suffix.lower() == ".bin"

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        spindle, files = (
            ["length", "radius", "end_radius"],
            ["file", "fat", "unit", "tags", "extra", "subdivide", "merge"],
        )
        if self.shape == "slab":
            self.check_keys("a slab", ["size", "spacing"], spindle + files)
        elif self.shape == "fusiform":
            self.check_keys("a fusiform muscle", ["length", "radius", "spacing"], ["size", *files])
            self.fill("end_radius", float(f"{0.4 * (self.radius or 0):.15g}"))
        elif self.file is None:
            raise ValueError("give either 'shape' or 'file'")
        elif self.is_fibre_file:
            self.check_keys("a fibre file", ["unit", "spacing"], ["size", "layers", *files[3:], *spindle])
        else:
            # hpcsim's own files know their unit.
            needed = [] if self.file.suffix.lower() == ".h5" else ["unit"]
            self.check_keys("a mesh file", needed, ["size", "layers", "fat", "spacing", "cells", *spindle])
        if self.spacing is not None:
            self._check_generated(self.spacing)
        if self.size is None:
            self.check_keys("a mesh that is no slab", refused=["refine", "patches"])
        else:
            self._check_marks(self.size)
        return self

    def _check_marks(self, size: list[float]) -> None:
        for key, limit in (("refine", SLAB_REFINEMENTS), ("patches", SLAB_PATCHES)):
            if excess := limit.excess(len(getattr(self, key) or ())):
                raise ValueError(f"{key}: {excess}")
        sides = dict(zip("xyz", size, strict=False))
        marked: dict[str, Refinement | BoundaryPatch] = {
            f"refine.{k}": entry for k, entry in enumerate(self.refine or [], 1)
        }
        marked |= {f"patches.{name}": patch for name, patch in (self.patches or {}).items()}
        for key, entry in marked.items():
            given = {
                axis: np.atleast_1d(getattr(entry, axis))
                for axis in "xyz"
                if getattr(entry, axis) is not None
            }
            if not given:
                raise ValueError(f"{key}: give x, y or z")
            for axis, values in given.items():
                if axis not in sides or values.min() < 0 or values.max() > sides[axis] * (1 + 1e-12):
                    raise ValueError(f"{key}.{axis}: this lies outside the slab's size")
                if isinstance(entry, BoundaryPatch) and (entry.face[0] == axis or values[0] >= values[1]):
                    raise ValueError(f"{key}.{axis}: expected a rising pair along the face {entry.face}")
            if isinstance(entry, BoundaryPatch) and (
                entry.face[0] not in sides or re.fullmatch(r"patches\.[xyz]m(in|ax)", key)
            ):
                raise ValueError(f"{key}: a patch needs a face that the slab has, and a name of its own")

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
    """Reads one polynomial degree, or a table of degrees by region."""

    def read(self, value: Any) -> int | dict[str, int]:
        for degree in value.values() if isinstance(value, dict) and value else [value]:
            if type(degree) is not int or not 1 <= degree <= _HIGHEST_DEGREE:
                raise ValueError(f"expected a whole number from 1 to {_HIGHEST_DEGREE}, not {degree!r}")
        return dict(value) if isinstance(value, dict) else int(value)

    def write(self, value: int | dict[str, int]) -> Any:
        return value


class SpaceSection(Section):
    """The table [space], which chooses the finite elements."""

    family: Literal["cg", "dg"] = "cg"
    degree: Annotated[int | dict[str, int], _DegreeRule()] = 1
    mass: Literal["auto", "lumped", "blended", "consistent"] = "auto"
    potential: Literal["cg", "dg"] | None = None
    form: Literal["sipg", "iipg", "nipg"] | None = None
    penalty: Annotated[float, Field(ge=1, le=100)] | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the elements are continuous and of degree 1, so that the unknowns are the nodes."""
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
