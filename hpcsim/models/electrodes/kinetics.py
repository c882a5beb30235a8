"""Butler-Volmer reactions. With eta = V - U, one runs towards its oxidised side at the rate

    v = k_ox exp(alpha_ox n f (eta - E)) prod a^p - k_red exp(-alpha_red n f (eta - E)) prod a^q.

A dissolved species' activity a is its concentration, and an adsorbed one's is theta exp(sum g theta). A
direction that takes m more sites than it frees also has the factor (1 - sum theta)^m.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from hpcsim.job.ions.reactions import ElectrodeReaction
from hpcsim.models.electrodes import rate_kernels as kernels
from hpcsim.support.arrays import Bools, Floats
from hpcsim.support.constants import FARADAY

# A current (A/m^2) so small that an electrode is at rest, and how far (V) such a potential is sought.
_NO_CURRENT, _WIDEST = 1e-6, 5.0
TRACE = 1e-9  # of a species' scale; see rate_kernels._power


class Species(Protocol):
    """What the reactions need of the species at an electrode. Concentrations are in mol/m^3."""

    z: Floats  # of the dissolved ones, and otherwise 0
    f: float  # F / (R T), per volt
    bulk: Floats
    means: Floats  # at the start
    scales: Floats
    adsorbed: list[str]
    is_adsorbed: Bools
    interactions: Floats  # Frumkin's g, for each pair

    def amounts(self, side: Mapping[str, float], /) -> Floats:
        """One side of a reaction, as a coefficient for each species."""


class Directions(NamedTuple):
    """The directions of some reactions, a row each, as `rate_kernels.surface_rates` takes them."""

    constants: Floats
    slopes: Floats  # of the exponent, per volt
    offsets: Floats
    sites: Floats
    orders: Floats
    interactions: Floats
    is_adsorbed: Floats  # for each species, like `traces`
    traces: Floats


def _constants(reaction: ElectrodeReaction, species: Species, sites: float) -> list[float]:
    """k_ox and k_red, for rates in mol/(m^2 s)."""
    if reaction.exchange_current is None:
        factor = sites if reaction.is_per_site(species.adsorbed) else 1.0
        return [factor * constant for constant in reaction.rate_constants(species.adsorbed)]
    rate = reaction.exchange_current / (reaction.electrons * FARADAY)
    return [rate / float(np.prod(species.bulk ** species.amounts(orders))) for orders in reaction.orders]


class Kinetics:
    """The reactions of one electrode, which has so many `sites` in mol/m^2.

    Each direction has a row of `gains`, what it makes of each species, and gives off its `electrons`.
    """

    def __init__(self, reactions: list[ElectrodeReaction], species: Species, sites: float = 0.0) -> None:
        self._species, count, scalars, vectors = species, len(species.z), [], []
        for reaction in reactions:
            gains = species.amounts(reaction.oxidised) - species.amounts(reaction.reduced)
            both = zip(
                (1, -1), _constants(reaction, species, sites), reaction.alphas, reaction.orders, strict=True
            )
            for sign, constant, alpha, orders in (direction for direction in both if direction[1]):
                electrons, offset = sign * reaction.electrons, reaction.equilibrium_potential or 0.0
                taken = max(0.0, sign * gains @ species.is_adsorbed)
                scalars.append((constant, alpha * electrons * species.f, offset, taken, electrons))
                vectors.append((species.amounts(orders), sign * gains))
        *columns, self.electrons = np.array(scalars, dtype=float).reshape(-1, 5).T.copy()
        self.orders, self.gains = np.reshape(vectors, (-1, 2, count)).transpose(1, 0, 2).copy()
        is_adsorbed, interactions = species.is_adsorbed.astype(float), self.orders @ species.interactions
        self._directions = own = Directions._make(
            [*columns, self.orders, interactions, is_adsorbed, TRACE * species.scales[:count]]
        )
        self.steepest = float(np.abs(own.slopes).max(initial=0.0))
        matters = (self.orders != 0) | (interactions != 0) | (np.outer(own.sites, is_adsorbed) != 0)
        self.is_linear = bool(
            np.isin(self.orders, (0, 1)).all()
            and (self.orders.sum(axis=1) <= 1).all()
            and not (own.sites.any() or interactions.any())
        )
        # Which species' flux depends on which concentration.
        self.pairs = [(i, j) for i, j in np.argwhere((self.gains != 0).T @ matters).tolist()]
        self.reacting: list[int] = np.flatnonzero(self.gains.any(axis=0)).tolist()

    def summed(self, gains: Floats, c: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The directions' rates in mol/(m^2 s) times each column of `gains`, as (columns, points).

        Their derivatives by c and by eta follow.
        """
        found: tuple[Floats, Floats, Floats] = kernels.surface_rates(self._directions, gains, c, eta)
        return found

    def resting_potential(self, preferred: float) -> float:
        """Of the potentials in V at which the initial solution gives no current, the nearest to
        `preferred`.
        """
        charges, c = FARADAY * self.electrons[:, None], self._species.means[:, None].copy()

        def current(eta: float) -> float:
            return float(np.arcsinh(self.summed(charges, c, np.array([eta]))[0][0, 0] / _NO_CURRENT))

        sign = np.sign(current(preferred))
        furthest = preferred - sign * _WIDEST
        if abs(current(preferred)) <= 1 or sign * current(furthest) > 1:
            return preferred
        return float(scipy.optimize.brentq(lambda eta: current(eta) - sign, preferred, furthest))
