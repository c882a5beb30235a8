"""The table [mesh.lines]: line cells that conduct, as in a Purkinje tree or between two sheets."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hpcsim.job.parsing.quantities import Length, Quantity, Rule, UnitOf
from hpcsim.job.parsing.section import File, Name, Section
from hpcsim.job.parsing.varying import read_entry

_LENGTH = Quantity("cm")


class _DiameterRule(Rule):
    """Reads one length, or a table of them by region."""

    def read(self, value: Any) -> float | dict[str, float]:
        if isinstance(value, dict):
            return {region: read_entry(_LENGTH, value, region) for region in value}
        return _LENGTH.read(value)

    def write(self, value: float | dict[str, float]) -> Any:
        if isinstance(value, dict):
            return {region: _LENGTH.write(length) for region, length in value.items()}
        return _LENGTH.write(value)


class LinesSection(Section):
    """The `regions` of a mesh file's lines that conduct, and a tree from a `file` of its own, in cm.

    The tree is the region `name`. Each of its ends is joined to the nodes within `junction_radius`.
    """

    regions: Annotated[list[Name], Field(min_length=1)] | None = None
    diameter: Annotated[float | dict[str, float], _DiameterRule()] | None = None
    file: File | None = None
    unit: Annotated[str, UnitOf("cm")] | None = None
    name: Name | None = None
    junction_radius: Length | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.file is None:
            self.check_keys("a table without a 'file'", refused=["unit", "name", "junction_radius"])
        else:
            self.check_keys("a tree from a file", ["unit"])
            self.fill("name", "purkinje")
            self.fill("junction_radius", 0.1)
        return self
