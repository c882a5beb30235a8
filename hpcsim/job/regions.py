"""The tables that divide a mesh and give it coordinates: [regions] and [ventricles]."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from hpcsim.job.parsing.formulas import FormulaOfPlace
from hpcsim.job.parsing.quantities import Length, Rule, UnitOf
from hpcsim.job.parsing.section import Name, Point, Section
from hpcsim.job.parsing.units import is_number


class _NamesRule(Rule):
    """Reads the name or the number of a boundary or a region, or a list of them."""

    def read(self, value: Any) -> tuple[str, ...]:
        names = value if isinstance(value, list) else [value]
        if not names or any(type(name) not in (str, int) or name == "" for name in names):
            raise ValueError("expected a name or a whole number, or a list of them")
        return tuple(map(str, names))

    def write(self, value: tuple[str, ...]) -> Any:
        return value[0] if len(value) == 1 else list(value)


class _AxisRule(Rule):
    """Reads a direction in space."""

    def read(self, value: Any) -> tuple[float, ...]:
        is_vector = isinstance(value, list) and len(value) == 3 and all(map(is_number, value))
        if not (is_vector and 1e-100 < math.hypot(*value) < 1e100):
            raise ValueError("expected a non-zero vector of three numbers, such as [0, 0, 1]")
        return tuple(map(float, value))

    def write(self, value: tuple[float, ...]) -> Any:
        return list(value)


def _has_no_plus(name: str) -> str:
    if "+" in name:
        raise ValueError("a name may not hold '+', which joins the names of regions that overlap")
    return name


Names = Annotated[tuple[str, ...], _NamesRule()]
Axis = Annotated[tuple[float, ...], _AxisRule()]
RegionName = Annotated[Name, AfterValidator(_has_no_plus)]


class Sphere(Section):
    """A ball, in cm."""

    centre: Point
    radius: Length


class RegionSection(Section):
    """A table [regions.NAME]: the cells whose centres meet all of its conditions. Lengths are in cm."""

    box: Annotated[list[Point], Field(min_length=2, max_length=2)] | None = None
    sphere: Sphere | None = None
    formula: FormulaOfPlace | None = None
    length_unit: Annotated[str, UnitOf("cm")] | None = None
    within: Names | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if (self.box, self.sphere, self.formula, self.within) == (None,) * 4:
            raise ValueError("give a 'box', a 'sphere' or a 'formula'")
        if self.box is not None and len(self.box[0]) != len(self.box[1]):
            raise ValueError("the corners of 'box' need the same number of coordinates")
        if self.formula is None:
            self.check_keys("a region without a 'formula'", refused=["length_unit"])
        else:
            self.fill("length_unit", "cm")
        return self


class VentriclesSection(Section):
    """The table [ventricles]: the boundaries of the myocardium, and its long axis from apex to base."""

    endocardium: Names = ("endocardium",)
    right_endocardium: Names | None = None
    epicardium: Names = ("epicardium",)
    base: Names = ("base",)
    axis: Axis | None = None
    regions: Names | None = None

    @property
    def walls(self) -> dict[str, tuple[str, ...]]:
        """The boundaries of the endocardium, the epicardium and any right endocardium, by their keys."""
        keys = ("endocardium", "epicardium", "right_endocardium")
        return {key: names for key in keys if (names := getattr(self, key)) is not None}

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        keys: dict[str, str] = {}
        for key, names in (self.walls | {"base": self.base}).items():
            for name in names:
                if keys.setdefault(name, key) != key:
                    raise ValueError(f"the boundary '{name}' is given as both '{keys[name]}' and '{key}'")
        return self
