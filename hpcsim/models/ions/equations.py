"""The residual and the exact Jacobian of a steady state or of one time step.

Under electroneutrality, U's equation is the balance of charge, and one ion's is sum z c = 0. The potential of
an electrode whose current is set is an unknown of the border, and that current is its equation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.assembly.pattern import Pattern
from hpcsim.linalg.bordered import Blocks, Linearisation
from hpcsim.models.electrodes.kinetics import FARADAY
from hpcsim.models.ions.boundary import ElectrodeBoundary, Sources
from hpcsim.models.ions.solution import Solution
from hpcsim.models.ions.transport import Transport, add_block
from hpcsim.parallel.collective import allreduce, allreduce_max
from hpcsim.support.arrays import Floats

# One Newton step may change a Butler-Volmer exponent by this much, and under Poisson's equation f U.
_EXPONENT_STEP, _POISSON_STEP = 2.5, 10.0
# A concentration below this share of its scale counts as none.
_TRACE = 1e-6


@dataclass
class Rates:
    """The time derivatives of a state x and of the electrodes' V, as alpha x + of_x and alpha V + of_V."""

    alpha: float
    of_x: Floats
    of_V: Floats


class Equations:
    """The `Problem` that Newton's method solves for an electrochemical cell, in SI units. Collective."""

    def __init__(
        self, pattern: Pattern, solution: Solution, transport: Transport, electrodes: list[ElectrodeBoundary]
    ) -> None:
        self.pattern, self.solution, self.transport, self.electrodes = (
            pattern,
            solution,
            transport,
            electrodes,
        )
        self._mesh, self._mass = pattern.mesh, pattern.matrix(transport.mass)
        self.driven = [k for k, electrode in enumerate(electrodes) if electrode.has_set_current]
        self._held_slots = [
            np.setdiff1d(pattern.slots_of_rows(row), pattern.diagonal) for row in solution.is_held
        ]
        self._is_shared = np.sum([np.zeros(self._mesh.owned), *(e.areas > 0 for e in electrodes)], axis=0) > 1
        self.controls = np.zeros(len(electrodes))  # each one's potential or current density
        self.resting = np.array([e.initial for e in electrodes])
        self.set_rates(None)

    def set_rates(self, rates: Rates | None) -> None:
        """Sets the time derivatives for the next solve. None asks for a steady state."""
        self._rates = rates or Rates(
            0.0, np.zeros_like(self.solution.initial), np.zeros(len(self.electrodes))
        )
        self._past = self.local(self._rates.of_x)

    def local(self, x: Floats) -> Floats:
        return np.ascontiguousarray(self._mesh.with_ghosts(x.T).T)

    def potentials(self, s: Floats) -> Floats:
        V = self.controls.copy()
        V[self.driven] = s
        return V

    def _sources(self, local: Floats, V: Floats, alpha: complex) -> list[Sources]:
        rates = self._rates
        return [
            e.sources(local, V[k], rates.alpha * e.eta(local, V[k]) + e.eta(self._past, rates.of_V[k]), alpha)
            for k, e in enumerate(self.electrodes)
        ]

    def _change(self, local: Floats) -> Floats:
        count = self.solution.count
        return (self._mass @ (self._rates.alpha * local[:count] + self._past[:count]).T).T

    def _with_balance_of_charge(self, rows: NDArray[Any]) -> NDArray[Any]:
        if self.solution.is_neutral:
            rows[-1] = self.solution.z @ rows[:-1]
        return rows

    def residual(self, x: Floats, s: Floats) -> tuple[Floats, Floats]:
        solution, local, currents = self.solution, self.local(x), np.zeros(len(self.electrodes))
        residual = self.transport.residual(local)
        for k, sources in enumerate(self._sources(local, self.potentials(s), 0.0)):
            residual -= self.electrodes[k].integrated(sources.values[:-1])
            currents[k] = self.electrodes[k].weights @ sources.values[-1]
        self._with_balance_of_charge(residual)
        if self._rates.alpha:
            residual[: solution.count] += self._change(local)
        if solution.is_neutral:
            residual[solution.balancing] = solution.z @ x[:-1]
        residual[solution.is_held] = 0.0
        return residual, (allreduce(self._mesh.comm, currents) - self.controls)[
            self.driven
        ] if self.driven else s

    def linearised(self, x: Floats, s: Floats) -> Linearisation:
        return self.linearised_for(x, self.potentials(s), self._rates.alpha, self.driven)

    def linearised_for(self, x: Floats, V: Floats, alpha: complex, driven: list[int]) -> Linearisation:
        """The Jacobian, in which alpha is the derivative of a rate.

        alpha = i omega gives that of a small oscillation.
        """
        solution, local, count = self.solution, self.local(x), self.solution.count
        blocks, kind = self.transport.jacobian(local), type(alpha)
        columns, rows = np.zeros((2, len(driven), *x.shape), dtype=kind)
        corner = np.zeros(len(driven), dtype=kind)
        for k, (electrode, sources) in enumerate(
            zip(self.electrodes, self._sources(local, V, alpha), strict=True)
        ):
            slopes = {pair: sources.by_c[pair] for pair in electrode.kinetics.pairs}
            slopes |= {(i, count): -sources.by_eta[i] for i in electrode.equations if solution.has_potential}
            for key, slope in slopes.items():
                if key not in blocks or np.iscomplexobj(slope):
                    add_block(blocks, key, np.zeros(self.pattern.size, dtype=slope.dtype))
                blocks[key][electrode.slots] -= electrode.entries * slope[electrode.columns]
            if k in driven:
                place, is_owned = driven.index(k), electrode.nodes < self._mesh.owned
                columns[place] = self._with_balance_of_charge(-electrode.integrated(sources.by_eta[:-1]))
                of_current = np.vstack([sources.by_c[-1], -sources.by_eta[-1]])[: len(x)] * electrode.weights
                rows[place][:, electrode.nodes[is_owned]] = of_current[:, is_owned]
                corner[place] = electrode.weights @ sources.by_eta[-1]
        diagonals = self._make_neutral(blocks, columns) if solution.is_neutral else {}
        for i in range(count):
            if (i, i) in blocks and alpha:
                add_block(blocks, (i, i), alpha * self.transport.mass)
        self._hold(blocks, columns)
        return Linearisation(
            blocks,
            diagonals,
            columns,
            rows,
            np.diag(allreduce(self._mesh.comm, corner)),
            self._screened(blocks, x),
        )

    def _make_neutral(self, blocks: Blocks, columns: NDArray[Any]) -> Blocks:
        solution, z = self.solution, self.solution.z
        for (i, j), values in list(blocks.items()):
            if z[i]:
                add_block(blocks, (solution.count, j), z[i] * values)
            if i == solution.balancing:
                del blocks[i, j]
        columns[:, solution.balancing] = 0.0
        return {(solution.balancing, j): np.full(self._mesh.owned, z[j]) for j in np.flatnonzero(z).tolist()}

    def _hold(self, blocks: Blocks, columns: NDArray[Any]) -> None:
        """Leaves only the diagonal in a held unknown's row. Its residual is zero, so it never changes."""
        columns[:, self.solution.is_held] = 0.0
        for (i, j), values in blocks.items():
            values[self._held_slots[i]] = 0.0
            if i != j:
                values[self.pattern.diagonal[self.solution.is_held[i]]] = 0.0

    def _screened(self, blocks: Blocks, x: Floats) -> Blocks:
        """Poisson's block once the ions have followed U by Boltzmann's law, for a field split's
        preconditioner.
        """
        solution, U = self.solution, self.solution.count
        if solution.is_neutral or not solution.has_potential:
            return {}
        values = blocks[U, U].copy()
        values[self.pattern.diagonal] += (
            solution.f * (solution.z**2 @ np.abs(x[:-1])) * self.transport.volumes
        )
        return {(U, U): values}

    def relative(self, x: Floats, dx: Floats, least: float = _TRACE) -> Floats:
        """For each field, the largest change over the largest value, or over a share of its scale."""
        sizes, changes = allreduce_max(
            self._mesh.comm, [np.abs(part).max(axis=1, initial=0.0) for part in (x, dx)]
        )
        floors = self.solution.scales * np.where(np.arange(len(x)) < self.solution.count, least, 1.0)
        return changes / np.maximum(sizes, floors)

    def judge(self, x: Floats, dx: Floats, ds: Floats) -> tuple[float, float]:
        solution, dV = self.solution, np.zeros(len(self.electrodes))
        dV[self.driven] = ds
        dU = dx[-1] if solution.has_potential else np.zeros(self._mesh.owned)
        strides = [
            e.kinetics.steepest * np.abs(dV[k] - dU[e.areas > 0]).max(initial=0.0) / _EXPONENT_STEP
            for k, e in enumerate(self.electrodes)
        ]
        if not solution.is_neutral:
            strides.append(solution.f * np.abs(dU).max(initial=0.0) / _POISSON_STEP)
        size = np.max([*self.relative(x, dx), *np.abs(ds) * solution.f])
        return float(size), 1 / float(allreduce_max(self._mesh.comm, max([1.0, *strides])))

    def currents(self, x: Floats, V: Floats) -> Floats:
        """Each electrode's mean current density in A/m^2.

        It is taken from the volume's residual, because a fast reaction's rate is the difference of huge
        terms.
        """
        solution, local, found = self.solution, self.local(x), []
        volume = self.transport.residual(local)[: solution.count]
        if self._rates.alpha and not solution.is_neutral:
            volume += self._change(local)
        entering = FARADAY * solution.z @ volume
        for electrode, sources in zip(self.electrodes, self._sources(local, V, 0.0), strict=True):
            whole, charging = electrode.integrated(np.array([sources.values[-1], sources.charging]))
            own = entering if solution.is_neutral else entering + charging
            found.append(np.where(self._is_shared, whole, own)[electrode.areas > 0].sum() / electrode.area)
        return allreduce(self._mesh.comm, np.array(found, dtype=float))

    def charges(self, x: Floats, V: Floats) -> Floats:
        """The mean charge density of each double layer in C/m^2, on the electrode's side."""
        local = self.local(x)
        means = [
            e.capacitance * e.weights @ (e.eta(local, V[k]) - e.zero_charge)
            for k, e in enumerate(self.electrodes)
        ]
        return allreduce(self._mesh.comm, np.array(means, dtype=float))
