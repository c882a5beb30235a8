"""Butler-Volmer reactions. With eta = V - U, one runs towards its oxidised side at the rate

v = k_ox exp(alpha_ox n f (eta - E)) prod c_red^s - k_red exp(-alpha_red n f (eta - E)) prod c_ox^s.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from hpcsim.job.ions.electrolyte import ElectrodeReaction
from hpcsim.support.arrays import Floats

FARADAY = 96485.33212
GAS_CONSTANT = 8.314462618
# Beyond this the exponential is no rate of any reaction. It stays finite, so that Newton can come back.
_LARGEST_EXPONENT = 200.0
# A current (A/m^2) so small that an electrode is at rest, and how far (V) such a potential is sought.
_NO_CURRENT, _WIDEST = 1e-6, 5.0


class Species(Protocol):
    """What the reactions need of the species at an electrode. Concentrations are in mol/m^3."""

    z: Floats
    f: float  # F / (R T), per volt
    bulk: Floats
    means: Floats  # at the start

    def amounts(self, side: dict[str, int], /) -> Floats:
        """One side of a reaction, as a coefficient for each species."""


class _Direction(NamedTuple):
    """One direction of a reaction, with the rate constant exp(slope (eta - offset)) prod c^orders."""

    constant: float
    slope: float  # of the exponent, per volt
    offset: float
    orders: Floats
    gains: Floats


class Kinetics:
    """The Butler-Volmer reactions of one electrode."""

    def __init__(self, reactions: list[ElectrodeReaction], solution: Species) -> None:
        self._solution, self._directions = solution, []
        for reaction in reactions:
            reduced, oxidised = solution.amounts(reaction.reduced), solution.amounts(reaction.oxidised)
            n, offset = reaction.electrons, reaction.equilibrium_potential or 0.0
            if reaction.exchange_current is None:
                k_ox, k_red = reaction.rate_constants
            else:
                k_ox, k_red = (
                    reaction.exchange_current / (n * FARADAY * np.prod(solution.bulk**side))
                    for side in (reduced, oxidised)
                )
            both = [
                _Direction(k_ox, reaction.alpha_ox * n * solution.f, offset, reduced, oxidised - reduced),
                _Direction(k_red, -reaction.alpha_red * n * solution.f, offset, oxidised, reduced - oxidised),
            ]
            self._directions += [direction for direction in both if direction.constant]
        self.steepest = max((abs(direction.slope) for direction in self._directions), default=0.0)
        self.is_linear = all(direction.orders.sum() <= 1 for direction in self._directions)
        # Which species' flux depends on which concentration.
        self.pairs = sorted(
            {
                (int(i), int(j))
                for d in self._directions
                for i in np.flatnonzero(d.gains)
                for j in np.flatnonzero(d.orders)
            }
        )
        self.reacting = sorted(
            {int(i) for direction in self._directions for i in np.flatnonzero(direction.gains)}
        )

    def fluxes(self, c: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The fluxes into the solution in mol/(m^2 s), as (species, nodes), and their derivatives by c and by
        eta.
        """
        flux, by_c, by_eta = np.zeros_like(c), np.zeros((len(c), *c.shape)), np.zeros_like(c)
        for constant, slope, offset, orders, gains in self._directions:
            factor = constant * np.exp(np.minimum(slope * (eta - offset), _LARGEST_EXPONENT))
            used = np.flatnonzero(orders)
            powers = c[used] ** orders[used, None]
            rate = factor * powers.prod(axis=0)
            flux += np.outer(gains, rate)
            by_eta += np.outer(gains, slope * rate)
            for place, j in enumerate(used):
                others = np.delete(powers, place, axis=0).prod(axis=0)
                by_c[:, j] += np.outer(gains, factor * orders[j] * c[j] ** (orders[j] - 1) * others)
        return flux, by_c, by_eta

    def resting_potential(self, preferred: float) -> float:
        """Of the potentials in V at which the initial solution gives no current, the nearest to
        `preferred`.
        """

        def current(eta: float) -> float:
            flux = self.fluxes(self._solution.means[:, None], np.array([eta]))[0]
            return float(np.arcsinh(FARADAY * self._solution.z @ flux[:, 0] / _NO_CURRENT))

        sign = np.sign(current(preferred))
        furthest = preferred - sign * _WIDEST
        if abs(current(preferred)) <= 1 or sign * current(furthest) > 1:
            return preferred
        return float(brentq(lambda eta: current(eta) - sign, preferred, furthest))
