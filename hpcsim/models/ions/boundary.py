"""An electrode's boundary terms. Its rates are taken at the nodes and interpolated between them.

Its double layer holds the charge q = C (V - U - V_pzc), and its adsorbed species F Gamma sum z theta. Under
Poisson's equation both end the field lines. Under electroneutrality the current that changes them enters the
solution, shared among the ions as the conductivity is. V is the metal's own potential, behind any series
resistance.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.assembly.pattern import Pattern, ones
from hpcsim.job.ions.job import IonsJob
from hpcsim.models.electrodes import rate_kernels as kernels
from hpcsim.models.electrodes.electrode import Crossing, Electrode
from hpcsim.models.ions.solution import Solution
from hpcsim.models.ions.transport import Transport
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY
from hpcsim.support.errors import InputError

# A fixed potential is a Stern layer so thin (F/m^2) that about a microvolt drops across it.
_NO_STERN_LAYER = 1e5


class ElectrodeBoundary(Electrode):
    """An electrode's part of the boundary, with its kinetics, its double layer and its sites.

    What crosses it has a row for each field, and last one for the current density. Creating it is collective.
    """

    def __init__(
        self, name: str, job: IonsJob, pattern: Pattern, solution: Solution, transport: Transport
    ) -> None:
        self.name, self._solution, section, mesh = name, solution, job.boundaries[name], pattern.mesh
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
        self.owned_nodes = np.flatnonzero(self.areas > 0)
        self.weights = np.append(self.areas, 0)[np.minimum(self.nodes, mesh.owned)] / self.area
        # In m^2, if the job gives it or the mesh stands for a whole body.
        self.real_area = section.area or (self.area if mesh.dimension + job.mesh.power == 3 else None)
        self.control, self.has_set_current = section.control, section.current is not None
        self.series_resistance = 0.0 if section.resistance is None else self.per_area(*section.resistance)
        capacitance = _NO_STERN_LAYER if section.double_layer == "fixed" else section.capacitance or 0.0
        self.sites, self.zero_charge = section.sites or 0.0, section.zero_charge_potential or 0.0
        super().__init__(job.reactions_at(section), solution, capacitance, sites=self.sites)
        self._gains = np.insert(self._gains, [solution.count] * solution.has_potential, 0.0, axis=1)
        given = section.initial_potential
        self.initial = self.kinetics.resting_potential(self.zero_charge) if given is None else given
        self._set_up_storage(solution, transport)

    def _set_up_storage(self, solution: Solution, transport: Transport) -> None:
        """Finds what a unit of the surface's stored charge, and of its rate, gives each equation."""
        self._per_current, self._per_charge = np.zeros((2, len(solution.initial) + 1, 1))
        if solution.is_neutral:
            conducting = transport.mean_mobilities * solution.scales[:-1] * (solution.means > 0)
            self._per_current[: solution.count, 0] = conducting / (FARADAY * solution.z @ conducting)
        elif solution.has_potential:
            self._per_charge[solution.count] = 1 / FARADAY
        self._adsorbed = np.flatnonzero(solution.is_adsorbed * self.sites)
        self._charges = FARADAY * self.sites * solution.adsorbed_z  # in C/m^2, at full coverage
        layered = np.flatnonzero((self._per_current + self._per_charge)[:-1, 0]).tolist()
        self.equations = sorted(
            {*self.kinetics.reacting, *layered * bool(self.capacitance)}
        )  # eta acts on them
        stored = [(i, j) for j in self._adsorbed.tolist() for i in [j, *layered * bool(self._charges[j])]]
        self.pairs = sorted({*self.kinetics.pairs, *stored})

    def per_area(self, value: float, unit: str) -> float:
        """Converts a value in A or ohm to A/m^2 or ohm m^2. Any other stays as it is."""
        if unit not in ("A", "ohm"):
            return value
        assert self.real_area is not None
        return value / self.real_area if unit == "A" else value * self.real_area

    def target(self, value: float) -> float:
        """Converts a value of its waveform to V or A/m^2."""
        return self.per_area(value, self.control.unit)

    def integrated(self, at_nodes: NDArray[Any]) -> NDArray[Any]:
        """Integrates values at the electrode's nodes against each owned node's test function."""
        sums = np.zeros((len(at_nodes), self._owned), dtype=at_nodes.dtype)
        self.add_integrals(sums, at_nodes, 1.0)
        return sums

    def add_integrals(self, sums: NDArray[Any], at_nodes: NDArray[Any], factor: float) -> None:
        """Adds a factor times `integrated` to as many rows as `sums` has."""
        kernels.integrate(sums, self._rows, self.columns, self.entries, at_nodes, factor)

    def subtract_entries(self, block: NDArray[Any], slopes: NDArray[Any]) -> None:
        """Subtracts the boundary's mass matrix from a block, with each column times its node's slope."""
        kernels.integrate(block[None], self.slots, self.columns, self.entries, slopes[None], -1.0)

    def eta(self, local: Floats, V: float) -> Floats:
        return V - local[-1].take(self.nodes) if self._solution.has_potential else np.full(len(self.nodes), V)

    def sources(
        self, local: Floats, V: float, past: tuple[Floats, float], step: float, alpha: complex
    ) -> Crossing:
        """The electrode's terms at the potential V, where the rate of any y is `step` y + its `past`.

        In the derivatives, `alpha` takes the place of `step`.
        """
        count, eta = self._solution.count, self.eta(local, V)
        c = local[:count].take(self.nodes, axis=1)
        eta_rate = step * eta + self.eta(*past) if self.capacitance else eta
        found = self.crossing(c, eta, eta_rate, alpha)
        if self._solution.has_potential and self.capacitance:
            found.values[:] += self._per_current * found.charging
            found.values[:] += self._per_charge * self.capacitance * (eta - self.zero_charge)
            found.by_eta[:] += self.capacitance * (alpha * self._per_current + self._per_charge)
        if self.sites:
            return self._with_coverages(found, c, step * c + past[0][:count].take(self.nodes, axis=1), alpha)
        return found

    def _with_coverages(self, found: Crossing, c: Floats, rates: Floats, alpha: complex) -> Crossing:
        """Adds -Gamma dtheta/dt to each coverage's row, and the adsorbed charge to the double layer's."""
        own, current, into = self._adsorbed, self._charges @ rates, self._per_current.copy()
        into[-1] = 1.0
        values = found.values + into * current + self._per_charge * (self._charges @ c)
        by_c = found.by_c + ((alpha * into + self._per_charge) * self._charges)[:, :, None]
        values[own] -= self.sites * rates[own]
        by_c[own, own] = by_c[own, own] - self.sites * alpha
        return Crossing(values, by_c, found.by_eta, found.charging + current)
