"""An electrode's law, in SI units. With eta across its interface, the current density that it gives off is

j = C d(eta)/dt + eta / R + F sum_i z_i flux_i(c, eta).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.ions.reactions import ElectrodeReaction
from hpcsim.models.electrodes.kinetics import Kinetics, Species
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY


class Crossing(NamedTuple):
    """What crosses an interface at some points: the flux of each species, and last the current density."""

    values: Floats  # (species + 1, points)
    by_c: Floats  # (species + 1, species, points)
    by_eta: NDArray[Any]
    charging: Floats  # the part of the current that the surface stores


class Electrode:
    """A double layer in F/m^2, in parallel with Butler-Volmer reactions and a resistance in ohm m^2."""

    def __init__(
        self,
        reactions: list[ElectrodeReaction],
        species: Species,
        capacitance: float,
        resistance: float = math.inf,
        sites: float = 0.0,
    ) -> None:
        self.kinetics = Kinetics(reactions, species, sites)
        self.capacitance, self._conductance = capacitance, 1 / resistance
        self._gains = np.column_stack([self.kinetics.gains, FARADAY * self.kinetics.gains @ species.z])

    def crossing(self, c: Floats, eta: Floats, eta_rate: Floats, alpha: complex) -> Crossing:
        """What crosses at these concentrations. `alpha` is the derivative of eta's rate by eta."""
        values, by_c, by_eta = self.kinetics.summed(self._gains, c, eta)
        charging = self.capacitance * eta_rate
        if self.capacitance or self._conductance:
            by_eta = by_eta.astype(np.result_type(alpha, float))
            values[-1] += charging + self._conductance * eta
            by_eta[-1] += self.capacitance * alpha + self._conductance
        return Crossing(values, by_c, by_eta, charging)
