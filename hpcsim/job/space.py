"""The table [space]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Length, Rule
from hpcsim.job.parsing.section import Section

_HIGHEST_DEGREE = 8


class _DegreeRule(Rule):
    """Reads one polynomial degree, or a table of degrees by region."""

    def read(self, value: Any) -> int | dict[str, int]:
        for degree in value.values() if isinstance(value, dict) and value else [value]:
            if type(degree) is not int or not 1 <= degree <= _HIGHEST_DEGREE:
                raise ValueError(f"expected a whole number from 1 to {_HIGHEST_DEGREE}, not {degree!r}")
        return dict(value) if isinstance(value, dict) else int(value)

    def write(self, value: int | dict[str, int]) -> Any:
        return value


class _CablesRule(Rule):
    """Reads the number of each unit's cables, or "fibres" for one cable for each of its fibres."""

    def read(self, value: Any) -> int | str:
        if isinstance(value, str) and value.strip().lower() in ("fibres", "fibers"):
            return "fibres"
        if type(value) is not int or value < 1:
            raise ValueError(f'expected a positive whole number or "fibres", not {value!r}')
        return value

    def write(self, value: int | str) -> Any:
        return value


class SpaceSection(Section):
    """The table [space], which chooses the finite elements, and the cables with their spacing in cm."""

    family: Literal["cg", "dg"] = "cg"
    degree: Annotated[int | dict[str, int], _DegreeRule()] = 1
    mass: Literal["auto", "lumped", "blended", "consistent"] = "auto"
    potential: Literal["cg", "dg"] | None = None
    form: Literal["sipg", "iipg", "nipg"] | None = None
    penalty: Annotated[float, Field(ge=1, le=100)] | None = None
    compartments: Literal["auto", "cables", "continuum"] = "auto"
    cables: Annotated[int | str, _CablesRule()] | None = None
    cable_spacing: Length | None = None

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
