"""The tables [species.NAME]: what is dissolved, and what is adsorbed on electrodes. Values are in SI."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from hpcsim.job.parsing.formulas import evaluate
from hpcsim.job.parsing.quantities import Quantity, Rule
from hpcsim.job.parsing.section import Name, Section
from hpcsim.job.parsing.units import conversion
from hpcsim.job.parsing.varying import Varying, VaryingRule, check_keys

_CONCENTRATION = Quantity("mol/m^3", "not negative")
_DIFFUSIVITY = VaryingRule(Quantity("m^2/s"))
_CONCENTRATION_NAME = re.compile(r"\bc(?:_\w+)?\b")
Concentration = Annotated[float, _CONCENTRATION]
Interaction = Annotated[float, Field(ge=-100, le=100)]


def _names_a_species(name: str) -> str:
    if not re.fullmatch(r"[^\W\d][\w+-]*", name) or name == "U":
        raise ValueError(
            "a species' name starts with a letter, goes on with letters, digits, _ + -, and is not U"
        )
    return name


SpeciesName = Annotated[str, AfterValidator(_names_a_species)]


def variable_of(species: str) -> str:
    """A species' concentration in a formula: c_ and its name, with p for + and m for -."""
    return "c_" + species.replace("+", "p").replace("-", "m")


@dataclass(frozen=True)
class DependentDiffusivity:
    """A diffusivity by a formula in x, y, z, the species' own concentration c, and others as c_NAME."""

    spelling: dict[str, Any]
    variables: tuple[str, ...]  # the concentrations that it uses
    scale: float  # m^2/s for each unit of its value
    concentration_scale: float  # mol/m^3 for each unit of theirs
    length_scale: float  # cm for each unit of the coordinates

    def at(self, concentrations: Mapping[str, Any], places: Any) -> Any:
        """Its value in m^2/s, for the `variables` in mol/m^3 and the three coordinates in cm."""
        names = {name: concentrations[name] / self.concentration_scale for name in self.variables}
        names |= {axis: own / self.length_scale for axis, own in zip("xyz", places, strict=True)}
        return self.scale * evaluate(str(self.spelling["formula"]), names)


class _DiffusivityRule(Rule):
    """Reads a value that may vary in space, or a formula in concentrations."""

    def read(self, value: Any) -> Varying | DependentDiffusivity:
        formula = str(value.get("formula", "")) if isinstance(value, dict) else ""
        variables = tuple(dict.fromkeys(_CONCENTRATION_NAME.findall(formula)))
        if not variables:
            return _DIFFUSIVITY.read(value)
        check_keys(value, ["formula", "unit", "concentration_unit"], ["length_unit"])
        spelling = {"length_unit": "cm"} | value
        targets = {"unit": "m^2/s", "concentration_unit": "mol/m^3", "length_unit": "cm"}
        found = DependentDiffusivity(
            spelling, variables, *(conversion(spelling[k], to) for k, to in targets.items())
        )
        found.at(dict.fromkeys(variables, 1.0), (0.0, 0.0, 0.0))  # refuses what cannot be read
        return found

    def write(self, value: Varying | DependentDiffusivity) -> Any:
        return value.spelling


class Adsorption(Section):
    """The exchange with a dissolved species: K c = theta exp(g theta) / (1 - theta) at equilibrium.

    `K` is in m^3/mol, and `k_desorption` in 1/s.
    """

    of: Name
    K: Annotated[float, Quantity("m^3/mol")]
    k_desorption: Annotated[float, Quantity("1/s")] = 1e6


class SpeciesSection(Section):
    """A table [species.NAME]. Diffusivities are in m^2/s, the mobility in m^2/(V s), and amounts in mol/m^3.

    One with a `coverage` or an `adsorption` lives on the electrodes' sites. `interaction` is Frumkin's g.
    """

    z: Annotated[int, Field(ge=-20, le=20)]
    D: Annotated[Varying | DependentDiffusivity, _DiffusivityRule()] | None = None
    mobility: Annotated[Varying, VaryingRule(Quantity("m^2/V/s"))] | None = None
    cross_diffusion: dict[str, Annotated[Varying, VaryingRule(Quantity("m^2/s", "any"))]] = Field(
        default_factory=dict
    )
    bulk: Concentration = 0.0
    initial: Annotated[Varying, VaryingRule(_CONCENTRATION)] | None = None
    coverage: Annotated[float, Field(ge=0, le=1)] | None = None
    adsorption: Adsorption | None = None
    interaction: Interaction | dict[str, Interaction] | None = None

    @property
    def is_adsorbed(self) -> bool:
        """Whether it lives on electrodes, as a coverage from 0 to 1."""
        return self.coverage is not None or self.adsorption is not None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.is_adsorbed:
            self.check_keys("an adsorbed species", refused=["D", "mobility", "initial"])
            if self.bulk or self.cross_diffusion:
                raise ValueError("an adsorbed species has neither 'bulk' nor 'cross_diffusion'")
        else:
            self.check_keys("a dissolved species", ["D"], ["interaction"])
            self.check_keys("a species without charge", refused=["mobility"] * (self.z == 0))
        return self
