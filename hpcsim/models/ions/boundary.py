"""An electrode's boundary terms. Its rates are taken at the nodes and interpolated between them.

Its double layer holds the charge q = C (V - U - V_pzc). Under Poisson's equation that ends the field lines.
Under electroneutrality the current dq/dt enters the solution, shared among the ions as the
conductivity is.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.assembly.pattern import Pattern, ones
from hpcsim.job.ions.electrolyte import IonBoundary
from hpcsim.models.electrodes.electrode import Electrode
from hpcsim.models.electrodes.kinetics import FARADAY
from hpcsim.models.ions.solution import Solution
from hpcsim.models.ions.transport import Transport
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

# A fixed potential is a Stern layer so thin (F/m^2) that about a microvolt drops across it.
_NO_STERN_LAYER = 1e5


class Sources(NamedTuple):
    """An electrode's terms at its nodes, with their derivatives: for each field, and last for the current
    density.
    """

    values: Floats  # (fields + 1, nodes)
    by_c: Floats  # (fields + 1, species, nodes)
    by_eta: NDArray[Any]
    charging: Floats  # the part of the current that charges the double layer


class ElectrodeBoundary(Electrode):
    """An electrode's part of the boundary, with its kinetics and its double layer.

    Creating it is collective.
    """

    def __init__(
        self, name: str, section: IonBoundary, pattern: Pattern, solution: Solution, transport: Transport
    ) -> None:
        self.name, self._solution, mesh = name, solution, pattern.mesh
        facets = [pattern.cells(block) for block in mesh.boundary(name)]
        mass = transport.weighted_mass(facets, ones(facets))
        # The boundary's mass matrix, on its own nodes.
        self.slots = np.flatnonzero(mass)
        self.entries, rows = mass[self.slots], np.searchsorted(pattern.pointers, self.slots, "right") - 1
        self.nodes, self.columns = np.unique(pattern.nodes[self.slots], return_inverse=True)
        self._rows, self._owned = rows, mesh.owned
        self.areas = self.integrated(np.ones((1, len(self.nodes))))[0]  # of each owned node
        self.area = float(allreduce(mesh.comm, self.areas.sum()))
        if not self.area > 0:
            raise InputError(f"boundaries.{name}: this electrode has no area")
        self.weights = (
            np.where(self.nodes < mesh.owned, np.append(self.areas, 0)[np.minimum(self.nodes, mesh.owned)], 0)
            / self.area
        )
        self.control, self.has_set_current = section.control, section.current is not None
        capacitance = _NO_STERN_LAYER if section.double_layer == "fixed" else section.capacitance or 0.0
        super().__init__(section.reactions, solution, capacitance)
        self.zero_charge = section.zero_charge_potential or 0.0
        given = section.initial_potential
        self.initial = self.kinetics.resting_potential(self.zero_charge) if given is None else given
        # What the double layer gives each equation, for a unit of its current and of its charge.
        self._per_current, self._per_charge = np.zeros((2, len(solution.initial) + 1, 1))
        if solution.is_neutral:
            conducting = (
                solution.z * transport.mean_diffusivities * solution.scales[:-1] * (solution.means > 0)
            )
            self._per_current[: solution.count, 0] = conducting / (FARADAY * solution.z @ conducting)
        elif solution.has_potential:
            self._per_charge[solution.count] = 1 / FARADAY
        layered = np.flatnonzero(self.capacitance * (self._per_current + self._per_charge)[:-1, 0]).tolist()
        self.equations = sorted({*self.kinetics.reacting, *layered})  # those that eta acts on

    def target(self, value: float) -> float:
        """Converts a value of its waveform to V or A/m^2, dividing a current by the area."""
        return value / self.area if self.control.unit == "A" else value

    def integrated(self, at_nodes: NDArray[Any]) -> NDArray[Any]:
        """Integrates values at the electrode's nodes against each owned node's test function."""
        sums = np.zeros((len(at_nodes), self._owned), dtype=at_nodes.dtype)
        np.add.at(sums.T, self._rows, (self.entries * at_nodes[:, self.columns]).T)
        return sums

    def eta(self, local: Floats, V: float) -> Floats:
        return V - local[-1, self.nodes] if self._solution.has_potential else np.full(len(self.nodes), V)

    def sources(self, local: Floats, V: float, eta_rate: Floats, alpha: complex) -> Sources:
        """The electrode's terms at the potential V. `alpha` is the derivative of eta's rate by eta."""
        count, eta = self._solution.count, self.eta(local, V)
        values, by_c, by_eta, charging = self.crossing(local[:count, self.nodes], eta, eta_rate, alpha)
        into = np.eye(len(local) + 1)[:, [*range(count), -1]]
        layer = self._per_current * charging + self._per_charge * self.capacitance * (eta - self.zero_charge)
        slope = self.capacitance * (alpha * self._per_current + self._per_charge)
        return Sources(into @ values + layer, np.tensordot(into, by_c, 1), into @ by_eta + slope, charging)
