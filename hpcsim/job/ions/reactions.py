"""Reactions in the solution and at electrodes, with the units of their rate constants. Values are in SI."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcsim.job.parsing.quantities import Quantity
from hpcsim.job.parsing.section import Section
from hpcsim.job.parsing.varying import Varying, VaryingRule

STANDARD_CONCENTRATION = 1000.0  # mol/m^3
Volts = Annotated[float, Quantity("V", "any")]


def _as_number(value: Any) -> Any:
    """Reads a fraction such as "1/3", which no decimal number gives exactly."""
    fraction = (
        re.fullmatch(r"\s*(-?\d{1,4})\s*/\s*([1-9]\d{0,3})\s*", value) if isinstance(value, str) else None
    )
    if not fraction and type(value) not in (int, float):
        raise ValueError('expected a number, or a fraction such as "1/3"')
    return int(fraction[1]) / int(fraction[2]) if fraction else value


Number = Annotated[int | float, BeforeValidator(_as_number)]
Stoichiometry = dict[str, Annotated[Number, Field(gt=0, le=100)]]
Orders = dict[str, Annotated[Number, Field(ge=-20, le=20)]]


def _rate_constant(key: str, value: Any, order: float, length: int) -> Varying:
    """Reads a constant that gives a rate in mol/(m^length s) from concentrations of this total order."""
    order = round(order, 6)

    def power(name: str, exponent: float) -> list[str]:
        return [] if exponent <= 0 else [name if exponent == 1 else f"{name}^{exponent:g}"]

    above = "*".join(power("mol", 1 - order) + power("m", 3 * order - length)) or "1"
    unit = "/".join([above, *power("m", length - 3 * order), *power("mol", order - 1), "s"])
    try:
        return VaryingRule(Quantity(unit, "not negative")).read(value)
    except ValueError as error:
        reason = f", for this direction is of order {order:g}" if "wrong unit" in str(error) else ""
        raise ValueError(f"{key}: {error}{reason}") from None


class Direction(NamedTuple):
    """One direction of a reaction in the solution, at the rate `constant` prod c^order."""

    key: str
    constant: Varying
    orders: dict[str, float]
    used: Mapping[str, float]
    made: Mapping[str, float]


def _orders(side: Mapping[str, float], given: Mapping[str, float] | None) -> dict[str, float]:
    return {name: order for name, order in {**side, **(given or {})}.items() if order}


class ReactionSection(Section):
    """An entry of [[reactions]]: a reaction in the solution. Orders are by default those of mass action."""

    reactants: Stoichiometry
    products: Stoichiometry
    k_forward: Any
    k_backward: Any = 0
    orders_forward: Orders | None = None
    orders_backward: Orders | None = None

    @cached_property
    def directions(self) -> list[Direction]:
        """The directions that run."""
        found = []
        for way, used, made in (
            ("forward", self.reactants, self.products),
            ("backward", self.products, self.reactants),
        ):
            key, orders = f"k_{way}", _orders(used, getattr(self, f"orders_{way}"))
            constant = _rate_constant(key, getattr(self, key), sum(orders.values()), 3)
            found += [] if constant.constant == 0 else [Direction(key, constant, orders, used, made)]
        return found

    @model_validator(mode="after")
    def _has_sound_rates(self) -> Self:
        _ = self.directions
        return self


class ElectrodeReaction(Section):
    """An electron transfer with Butler-Volmer kinetics: by two constants, k0, or an exchange current."""

    reduced: Stoichiometry
    oxidised: Stoichiometry
    electrons: Annotated[Number, Field(ge=0, le=100)]
    k_ox: Any = None
    k_red: Any = None
    k0: Any = None
    exchange_current: Annotated[float, Quantity("A/m^2")] | None = None
    equilibrium_potential: Volts | None = None
    alpha: Annotated[float, Field(ge=0, le=1)] | None = None
    alpha_ox: Annotated[float, Field(ge=0, le=2)] | None = None
    alpha_red: Annotated[float, Field(ge=0, le=2)] | None = None
    orders_ox: Orders | None = None
    orders_red: Orders | None = None

    @property
    def alphas(self) -> tuple[float, float]:
        """The transfer coefficients of the oxidation and of the reduction."""
        if self.alpha is not None:
            return 1 - self.alpha, self.alpha
        return self.alpha_ox or 0.0, self.alpha_red or 0.0

    @property
    def orders(self) -> tuple[dict[str, float], dict[str, float]]:
        """The orders of the oxidation and of the reduction."""
        return _orders(self.reduced, self.orders_ox), _orders(self.oxidised, self.orders_red)

    def is_per_site(self, adsorbed: Collection[str]) -> bool:
        """Whether it makes or uses one of these species, so that its constants give a rate per site."""
        return any(name in adsorbed for name in (*self.reduced, *self.oxidised))

    def rate_constants(self, adsorbed: Collection[str] = ()) -> list[float]:
        """k_ox and k_red in SI units, unless the reaction has an exchange current. Raises ValueError."""
        found, per_site = [], self.is_per_site(adsorbed)
        for key, orders in zip(("k_ox", "k_red"), self.orders, strict=True):
            # A rate per site, in 1/s, is like one per volume with a further concentration in it.
            order = per_site + sum(own for name, own in orders.items() if name not in adsorbed)
            key, stated = (key, order) if self.k0 is None else ("k0", 1)
            constant = _rate_constant(key, getattr(self, key), stated, 2 + per_site).constant
            if constant is None:
                raise ValueError(
                    f"{key}: expected a constant; give parts of an electrode boundaries of their own"
                )
            found.append(constant * STANDARD_CONCENTRATION ** (stated - order))
        return found

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.exchange_current is not None:
            self.check_keys("an exchange current", ["equilibrium_potential"], ["k_ox", "k_red", "k0"])
            if not self.electrons:
                raise ValueError("a reaction without electrons has no exchange current")
        elif self.k0 is not None:
            self.check_keys("'k0'", refused=["k_ox", "k_red", "alpha_ox", "alpha_red"])
            self.fill("alpha", 0.5)
        else:
            self.check_keys("a reaction without 'k0' or 'exchange_current'", ["k_ox", "k_red"])
        if self.alpha is not None:
            self.check_keys("'alpha'", refused=["alpha_ox", "alpha_red"])
        else:
            self.fill("alpha_ox", 0.5)
            self.fill("alpha_red", 0.5)
        return self
