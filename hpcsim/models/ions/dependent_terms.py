"""Terms of the volume whose coefficients follow the concentrations. They are interpolated from the nodes."""

from typing import Protocol

import numpy as np

from hpcsim.fem.assembly.pattern import Cells, Pattern
from hpcsim.fem.native import transport_kernels as kernels
from hpcsim.job.ions.species import DependentDiffusivity, variable_of
from hpcsim.linalg.bordered import Blocks, add_block
from hpcsim.models.electrodes.kinetics import TRACE
from hpcsim.models.electrodes.rate_kernels import power_law
from hpcsim.models.ions.solution import Solution
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, format_point

_DIFFERENCE = 1e-6  # of a species' scale, for the derivatives of a formula


class Term(Protocol):
    """A nonlinear part of the residual, of a state `local` with its ghosts."""

    def add_residual(self, residual: Floats, local: Floats) -> None: ...

    def add_jacobian(self, blocks: Blocks, local: Floats) -> None: ...


class Bimolecular:
    """A reaction between two molecules at the rate k a b, which is integrated exactly."""

    def __init__(
        self, pattern: Pattern, partners: list[int], gains: Floats, terms: list[tuple[Cells, Floats]]
    ) -> None:
        self._pattern, self._partners, self._gains, self._terms = pattern, partners, gains, terms

    def _rate(self, local: Floats, slopes: Floats) -> Floats:
        rate, (a, b) = np.zeros(local.shape[1]), self._partners
        for cells, k in self._terms:
            kernels.add_product(rate, slopes[0], slopes[1], cells, k, local[a], local[b])
        return rate[: self._pattern.mesh.owned]

    def add_residual(self, residual: Floats, local: Floats) -> None:
        residual[: len(self._gains)] -= np.outer(self._gains, self._rate(local, np.empty((2, 0))))

    def add_jacobian(self, blocks: Blocks, local: Floats) -> None:
        slopes = self._pattern.zeros(2)
        self._rate(local, slopes)
        for i in np.flatnonzero(self._gains).tolist():
            for j, values in zip(self._partners, slopes[:, :-1], strict=True):
                add_block(blocks, (i, j), -self._gains[i] * values)


class PowerLaw:
    """A reaction at the rate k prod c^orders. `mass` is the mass matrix weighted by k.

    It is lumped for an order below 1, whose front would otherwise oscillate where the species runs out.
    """

    def __init__(
        self, pattern: Pattern, solution: Solution, orders: Floats, gains: Floats, mass: Floats
    ) -> None:
        mass = pattern.lumped(mass) if ((orders < 1) & (orders != 0)).any() else mass
        self._nodes, self._orders, self._gains, self._mass = pattern.nodes, orders, gains, mass
        self._matrix, self._traces = pattern.matrix(mass), TRACE * solution.scales

    def add_residual(self, residual: Floats, local: Floats) -> None:
        rates = self._matrix @ power_law(local, self._orders, self._traces)[0]
        residual[: len(self._gains)] -= np.outer(self._gains, rates)

    def add_jacobian(self, blocks: Blocks, local: Floats) -> None:
        slopes = power_law(local, self._orders, self._traces)[1]
        for j in np.flatnonzero(self._orders).tolist():
            values = self._mass * slopes[j, self._nodes]
            for i in np.flatnonzero(self._gains).tolist():
                add_block(blocks, (i, j), -self._gains[i] * values)


class DependentDiffusion:
    """The flux -D(c) grad c of one species, and with Nernst and Einstein's mobility also -z f D c grad U."""

    def __init__(
        self,
        pattern: Pattern,
        blocks: list[Cells],
        solution: Solution,
        name: str,
        D: DependentDiffusivity,
        migrates: bool,
    ) -> None:
        self._pattern, self._blocks, self._solution, self._name, self._D = pattern, blocks, solution, name, D
        self._own = solution.names.index(name)
        rows = {variable_of(other): k for k, other in enumerate(solution.names)} | {"c": self._own}
        self._rows = {variable: rows[variable] for variable in D.variables}
        self._zf = solution.z[self._own] * solution.f * migrates

    def at(self, local: Floats) -> Floats:
        """D in m^2/s at the nodes of a state. A negative concentration counts as none."""
        concentrations = {variable: np.maximum(local[row], 0.0) for variable, row in self._rows.items()}
        places = self._pattern.mesh.points[: local.shape[1]].T
        return np.broadcast_to(self._D.at(concentrations, places), local.shape[1]).copy()

    def refuse_unless_positive(self, state: Floats) -> None:
        """Raises an InputError on this rank if D is no diffusivity at one of the state's nodes."""
        D = self.at(state)
        for node in np.flatnonzero(~((D > 0) & np.isfinite(D)))[:1]:
            given = ", ".join(f"{variable} = {state[row, node]:.4g}" for variable, row in self._rows.items())
            raise InputError(
                f"species.{self._name}.D: must be positive, but is {D[node]:.3g} m^2/s at "
                f"{format_point(self._pattern.mesh.points[node])}, where {given} mol/m^3"
            )

    def _flux(self, weight: Floats, driver: Floats, slopes: Floats) -> Floats:
        """The integrals of weight grad(driver) . grad N, and in `slopes` their derivatives by both."""
        found = np.zeros((1, len(weight)))
        for cells in self._blocks:
            unit = np.ones((1, 1, cells.nodes.shape[1]))
            kernels.add_drift(found, slopes[0], slopes[1], cells, unit, weight[None], driver)
        return found[0, : self._pattern.mesh.owned]

    def add_residual(self, residual: Floats, local: Floats) -> None:
        D, c, none = self.at(local), local[self._own], np.empty((2, 0, 0))
        residual[self._own] += self._flux(D, c, none)
        if self._zf:
            residual[self._own] += self._flux(self._zf * D * c, local[-1], none)

    def add_jacobian(self, blocks: Blocks, local: Floats) -> None:
        D, own, nodes, slopes = self.at(local), self._own, self._pattern.nodes, self._pattern.zeros(2, 1)
        self._flux(D, local[own], slopes)
        by_D, by_c = slopes[:, 0, :-1]
        if self._zf:
            self._flux(self._zf * D * local[own], local[-1], slopes := self._pattern.zeros(2, 1))
            by_weight = self._zf * slopes[0, 0, :-1]
            by_D, by_c = by_D + by_weight * local[own, nodes], by_c + by_weight * D[nodes]
            add_block(blocks, (own, self._solution.count), slopes[1, 0, :-1])
        add_block(blocks, (own, own), by_c)
        for row in sorted(set(self._rows.values())):
            shift = np.zeros((len(local), 1))
            shift[row] = _DIFFERENCE * self._solution.scales[row]
            slope = (self.at(local + shift) - self.at(local - shift)) / (2 * shift[row])
            add_block(blocks, (own, row), by_D * slope[nodes])
