"""The tables [mesh] and [space]."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.job.lines import LinesSection
from hpcsim.job.parsing.quantities import Coordinate, Length, Quantity, Rule, UnitOf
from hpcsim.job.parsing.section import READING, File, Name, Point, Section, at_most, content_digest
from hpcsim.job.parsing.varying import check_keys, read_entry
from hpcsim.job.regions import Axis
from hpcsim.support.limits import REGIONS, SLAB_PATCHES, SLAB_REFINEMENTS

_LENGTH = Quantity("cm")
# Of the generated limb: its regions besides the layers, and its defaults in cm.
LIMB_REGIONS = ("flexor", "extensor", "adductor", "tendon", "bone")
_LIMB_SIZE, _LIMB_LAYERS = {"length": 26.0, "radius": 3.8}, {"fat": 0.4, "skin": 0.1}
# The generated ventricle's defaults, in cm: an adult's, with a cavity of 98 ml.
_VENTRICLE = {"length": 7.5, "radius": 2.35, "wall": 0.9, "truncation": 0.5, "axis": (0.0, 0.0, 1.0)}
# The cells of a generated mesh by its dimension. The first is the default.
_CELLS = {1: ("lines",), 2: ("quadrilaterals", "triangles"), 3: ("hexahedra", "prisms", "tetrahedra")}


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
    """A passive layer around all that lies within it, with its thickness in cm."""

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


class _LabelsRule(Rule):
    """Reads one label of an image, or a list of them."""

    def read(self, value: Any) -> tuple[int, ...]:
        labels = value if isinstance(value, list) else [value]
        if not labels or any(type(label) is not int or abs(label) >= 2**63 for label in labels):
            raise ValueError("expected a whole number, or a list of them")
        return tuple(labels)

    def write(self, value: tuple[int, ...]) -> Any:
        return value[0] if len(value) == 1 else list(value)


Labels = Annotated[tuple[int, ...], _LabelsRule()]


class BoundaryPatch(Section):
    """A rectangle on one of a slab's faces, as a boundary of its own."""

    face: Literal["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
    x: Span | None = None
    y: Span | None = None
    z: Span | None = None


class MeshSection(Section):
    """The table [mesh]: a shape, or the files of a mesh, of surfaces or of an image. Lengths are in cm."""

    shape: Literal["slab", "fusiform", "ventricle", "limb"] | None = None
    size: Annotated[list[Length], Field(min_length=1, max_length=3)] | None = None
    length: Length | None = None
    radius: Length | None = None
    end_radius: Length | None = None
    wall: Length | None = None
    truncation: Annotated[float, Field(ge=0, le=0.8)] | None = None
    axis: Axis | None = None
    layers: list[Layer] = Field(default_factory=list)
    file: File | None = None
    surfaces: Annotated[dict[Name, File], Field(min_length=1), at_most(REGIONS)] | None = None
    image: File | None = None
    labels: Annotated[dict[Name, Labels], Field(min_length=1), at_most(REGIONS)] | None = None
    digest: str | None = None
    crop: Annotated[list[Point], Field(min_length=2, max_length=2)] | None = None
    size_factor: Annotated[float, Field(ge=0.1, le=10)] | None = None
    fat: File | None = None
    unit: Annotated[str, UnitOf("cm")] | None = None
    tags: Name | None = None
    extra: list[File] | None = None
    subdivide: Annotated[int, Field(ge=1, le=16)] | None = None
    merge: Length | None = None
    spacing: Annotated[Spacing, _SpacingRule()] | None = None
    cells: Literal["hexahedra", "prisms", "tetrahedra", "quadrilaterals", "triangles", "lines"] | None = None
    refine: list[Refinement] | None = None
    patches: dict[str, BoundaryPatch] | None = None
    lines: LinesSection | None = None
    axisymmetric: bool | None = None
    geometry: Literal["planar", "cylindrical", "spherical"] | None = None

    @property
    def power(self) -> int:
        """The power of the radius in the measure: 1 about an axis, 2 about a centre, and otherwise 0."""
        return {"cylindrical": 1, "spherical": 2}.get(self.geometry or "", int(bool(self.axisymmetric)))

    @property
    def is_fibre_file(self) -> bool:
        return self.file is not None and self.file.suffix.lower() == ".bin"

    @property
    def needs_mesher(self) -> bool:
        """Whether the cells come from a mesher: for surfaces, a label image or the generated limb."""
        return self.shape == "limb" or self.surfaces is not None or self.image is not None

    @property
    def region_names(self) -> list[str]:
        """The regions that the mesher makes, in their order, or none if it is not needed."""
        inner = LIMB_REGIONS if self.shape == "limb" else self.surfaces or self.labels or ()
        return [*inner, *(layer.name for layer in self.layers)] * self.needs_mesher

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        sources = [key for key in ("shape", "file", "surfaces", "image") if getattr(self, key) is not None]
        if self.needs_mesher and len(sources) > 1:
            raise ValueError(f"give only one of {' and '.join(map(repr, sources))}")
        if self.needs_mesher:
            self._check_anatomy()
        else:
            self._check_cells()
        if len(self.size or ()) != 1:
            self.check_keys("a mesh that is no slab with one length", refused=["geometry"])
        if self.shape != "ventricle":
            self.check_keys("a mesh that is no generated ventricle", refused=["wall", "truncation", "axis"])
        return self

    def _check_anatomy(self) -> None:
        others = [
            "size",
            "end_radius",
            "fat",
            "tags",
            "extra",
            "subdivide",
            "merge",
            "cells",
            "refine",
            "patches",
            "lines",
        ]
        if self.shape == "limb":
            self.check_keys("the generated limb", refused=[*others, "unit", "labels"])
            for key, default in _LIMB_SIZE.items():
                self.fill(key, default)
            layers = [Layer.model_construct(name=name, thickness=size) for name, size in _LIMB_LAYERS.items()]
            if "layers" in self.model_fields_set and not self.layers:
                raise ValueError("the generated limb needs at least one of its 'layers'")
            self.__dict__["layers"] = self.layers or layers
            self._check_limb(self.length or 0, self.radius or 0)
        elif self.surfaces is not None:
            self.check_keys("a mesh from surfaces", ["unit"], [*others, *_LIMB_SIZE, "labels"])
        else:
            self.check_keys("a mesh from an image", ["labels"], [*others, *_LIMB_SIZE])
        for layer in self.layers:
            if layer.thickness > 10:
                raise ValueError(f"the layer '{layer.name}' is over 10 cm thick; check the unit")
        for name in {name for name in self.region_names if self.region_names.count(name) > 1}:
            raise ValueError(f"each layer needs a name of its own, but two regions are called '{name}'")
        for label, count in Counter(
            label for own in (self.labels or {}).values() for label in set(own)
        ).items():
            if count > 1:
                raise ValueError(f"labels: {label} is given to two regions")
        if self.spacing is not None and (self.spacing.axes or self.spacing.along != self.spacing.across):
            raise ValueError("'spacing' is one length here, since the cells do not follow the fibres")
        if self.crop is not None and ({*map(len, self.crop)} != {3} or not np.ptp(self.crop, axis=0).all()):
            raise ValueError("'crop' is two opposite corners of a box, which differ in x, y and z")
        if self.shape is None and READING.get().needs_files:
            self.__dict__["digest"] = content_digest(
                [self.image] if self.image else (self.surfaces or {}).values()
            )

    def _check_limb(self, length: float, radius: float) -> None:
        if not (1 <= radius <= 20 and 2 * radius <= length <= 125):
            raise ValueError(
                "the generated limb has a 'radius' of 1 to 20 cm, and a 'length' from twice that to 125 cm, "
                f"not {radius:g} cm and {length:g} cm; check the units"
            )

    def _check_ventricle(self, length: float, radius: float, wall: float) -> None:
        if not (radius <= length <= 10 * radius and radius / 100 <= wall <= 3 * radius):
            raise ValueError(
                f"with a 'radius' of {radius:g} cm, a ventricle has a 'length' of 1 to 10 times that and a "
                f"'wall' of 0.01 to 3 times that, not {length:g} cm and {wall:g} cm; check the units"
            )

    def _check_cells(self) -> None:
        if self.shape or self.file:
            self.check_keys("a mesh that needs no mesher", refused=["labels", "crop", "size_factor"])
        spindle, files = (
            ["length", "radius", "end_radius"],
            ["file", "fat", "unit", "tags", "extra", "subdivide", "merge"],
        )
        if self.shape == "slab":
            needed = ["size"] if len(self.size or ()) == 1 else ["size", "spacing"]  # ions grade a 1D cell
            others = ["length", "end_radius"] if self.power and self.geometry else spindle
            self.check_keys("a slab", needed, others + files)
        elif self.shape == "fusiform":
            self.check_keys("a fusiform muscle", ["length", "radius", "spacing"], ["size", *files])
            self.fill("end_radius", float(f"{0.4 * (self.radius or 0):.15g}"))
        elif self.shape == "ventricle":
            self.check_keys("a ventricle", ["spacing"], ["size", "end_radius", "layers", *files])
            for key, default in _VENTRICLE.items():
                self.fill(key, default)
            self._check_ventricle(self.length or 0, self.radius or 0, self.wall or 0)
        elif self.file is None:
            raise ValueError("give one of 'shape', 'file', 'surfaces' and 'image'")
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
        elif len(self.size) == 1:
            self.check_keys("a slab with one length", refused=["layers", "patches"])
        if self.size is not None:
            self._check_marks(self.size)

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
        kinds = _CELLS[dimension]
        self.fill("cells", kinds[0])
        if self.cells not in kinds:
            raise ValueError(f"'cells' of a {dimension}D mesh is one of {', '.join(kinds)}")
        names = ["muscle", *(layer.name for layer in self.layers)]
        if len(set(names)) < len(names):
            raise ValueError("each layer needs a name of its own, other than 'muscle'")
