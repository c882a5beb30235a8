"""The residual and the exact Jacobian of a steady state or of one time step.

Under electroneutrality, U's equation is the balance of charge, and one ion's is sum z c = 0. The potential of
an electrode is an unknown of the border if its current is set, or if it lies behind a series resistance R.
Its equation is that the current density is the set one, or (V_applied - V) / R.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.assembly.pattern import Pattern
from hpcsim.fem.native.transport_kernels import largest_in_rows
from hpcsim.job.ions.job import IonsJob
from hpcsim.linalg.bordered import Blocks, Linearisation, add_block
from hpcsim.models.electrodes.electrode import Crossing
from hpcsim.models.electrodes.kinetics import TRACE
from hpcsim.models.ions.boundary import ElectrodeBoundary
from hpcsim.models.ions.screening import approximate_poisson
from hpcsim.models.ions.solution import Solution
from hpcsim.models.ions.transport import Transport
from hpcsim.parallel.collective import allreduce, allreduce_max
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY

# One Newton step may change a Butler-Volmer exponent by this much, and under Poisson's equation f U.
_EXPONENT_STEP, _POISSON_STEP = 2.5, 10.0
# A concentration below this share of its scale counts as none.
_TRACE = 1e-6
# A rate of an order below 1 is so steep near 0 that one Newton step has to leave this share of its species.
_LEFT = 0.02
_STEEP_ITERATIONS = 8


@dataclass
class Rates:
    """The time derivatives of a state x and of the electrodes' V, as alpha x + of_x and alpha V + of_V."""

    alpha: float
    of_x: Floats
    of_V: Floats


class Equations:
    """The `Problem` that Newton's method solves for an electrochemical cell, in SI units. Collective."""

    def __init__(self, job: IonsJob, pattern: Pattern, solution: Solution) -> None:
        self._job, self.pattern, self.solution, self._mesh = job, pattern, solution, pattern.mesh
        self.transport, self._changes = Transport(job, pattern, solution), job.changes_with_time
        self.electrodes = electrodes = [
            ElectrodeBoundary(name, job, pattern, solution, self.transport) for name in job.electrodes
        ]
        self.driven = [k for k, own in enumerate(electrodes) if own.has_set_current or own.series_resistance]
        self.resistances = np.array([own.series_resistance for own in electrodes])
        self._conductances = np.array(
            [
                1 / own.series_resistance if own.series_resistance and not own.has_set_current else 0.0
                for own in electrodes
            ]
        )
        # For each field, the entries of its held rows: off the diagonal, and all of them.
        held = [pattern.slots_of_rows(row) for row in solution.is_held]
        self._held_slots = [(np.setdiff1d(slots, pattern.diagonal), slots) for slots in held]
        is_shared = np.sum([np.zeros(self._mesh.owned), *(e.areas > 0 for e in electrodes)], axis=0) > 1
        self._shared = [
            is_shared[own.owned_nodes] if is_shared[own.owned_nodes].any() else None for own in electrodes
        ]
        orders = np.vstack([self.transport.orders, *(own.kinetics.orders for own in electrodes)])
        self._steep = np.flatnonzero(((orders < 1) & (orders != 0)).any(axis=0))
        # The front of such a species moves by about one cell in a Newton step.
        self.most_iterations = job.solver.max_iterations * (_STEEP_ITERATIONS if len(self._steep) else 1)
        self.is_linear = (
            self.transport.is_linear and not self.driven and all(e.kinetics.is_linear for e in electrodes)
        )
        self.approximates = False  # whether the Jacobians carry what a field split needs
        self.controls = np.zeros(len(electrodes))  # each one's applied potential or current density
        self.resting = np.array([e.initial for e in electrodes])
        self._floors = {
            least: solution.scales * np.where(np.arange(len(solution.scales)) < solution.count, least, 1.0)
            for least in (_TRACE, 1.0)
        }
        self.set_rates(None)

    def set_time(self, time: float) -> None:
        """Brings the velocity and the given fluxes to this time in s."""
        if self._changes:
            self.transport = Transport(self._job, self.pattern, self.solution, time)

    def set_rates(self, rates: Rates | None) -> None:
        """Sets the time derivatives for the next solve. None asks for a steady state."""
        self._rates = rates or Rates(
            0.0, np.zeros_like(self.solution.initial), np.zeros(len(self.electrodes))
        )
        self._past = self.local(self._rates.of_x)

    def local(self, x: Floats) -> Floats:
        return np.ascontiguousarray(x if self._mesh.comm.size == 1 else self._mesh.with_ghosts(x.T).T)

    def potentials(self, s: Floats) -> Floats:
        V = self.controls.copy()
        if self.driven:
            V[self.driven] = s
        return V

    def _sources(self, local: Floats, V: Floats, alpha: complex) -> list[Crossing]:
        step, past = self._rates.alpha, self._rates.of_V
        return [
            e.sources(local, V[k], (self._past, past[k]), step, alpha) for k, e in enumerate(self.electrodes)
        ]

    def _with_balance_of_charge(self, rows: NDArray[Any]) -> NDArray[Any]:
        if self.solution.is_neutral:
            rows[-1] = self.solution.z @ rows[:-1]
        return rows

    def residual(self, x: Floats, s: Floats) -> tuple[Floats, Floats]:
        solution, local, V = self.solution, self.local(x), self.potentials(s)
        residual, crossings = self.transport.residual(local), self._sources(local, V, 0.0)
        for electrode, sources in zip(self.electrodes, crossings, strict=True):
            electrode.add_integrals(residual, sources.values, -1.0)
        self._with_balance_of_charge(residual)
        if self._rates.alpha:
            self.transport.add_change(residual, self._rates.alpha, local, self._past)
        if solution.is_neutral:
            residual[solution.balancing] = solution.z @ x[:-1]
        residual[solution.is_held] = 0.0
        if not self.driven:
            return residual, s
        currents = [self.electrodes[k].weights @ crossings[k].values[-1] for k in self.driven]
        wanted = np.where(self._conductances, self._conductances * (self.controls - V), self.controls)
        return residual, allreduce(self._mesh.comm, currents) - wanted[self.driven]

    def linearised(self, x: Floats, s: Floats) -> Linearisation:
        return self.linearised_for(x, self.potentials(s), self._rates.alpha, self.driven)

    def linearised_for(
        self, x: Floats, V: Floats, alpha: complex, driven: list[int], measured: int | None = None
    ) -> Linearisation:
        """The Jacobian, in which alpha is the derivative of a rate.

        alpha = i omega gives that of a small oscillation. The `measured` electrode has its current set.
        """
        solution, local, count = self.solution, self.local(x), self.solution.count
        blocks, kind = self.transport.jacobian(local), type(alpha)
        columns, rows = np.zeros((2, len(driven), *x.shape), dtype=kind)
        corner = np.zeros(len(driven), dtype=kind)
        for k, (electrode, sources) in enumerate(
            zip(self.electrodes, self._sources(local, V, alpha), strict=True)
        ):
            slopes = {pair: sources.by_c[pair] for pair in electrode.pairs}
            slopes |= {(i, count): -sources.by_eta[i] for i in electrode.equations if solution.has_potential}
            for key, slope in slopes.items():
                if key not in blocks or slope.dtype.kind == "c":
                    add_block(blocks, key, np.zeros(self.pattern.size, dtype=slope.dtype))
                electrode.subtract_entries(blocks[key], slope)
            if k in driven:
                place, is_owned = driven.index(k), electrode.nodes < self._mesh.owned
                columns[place] = self._with_balance_of_charge(-electrode.integrated(sources.by_eta[:-1]))
                of_current = np.vstack([sources.by_c[-1], -sources.by_eta[-1]])[: len(x)] * electrode.weights
                rows[place][:, electrode.nodes[is_owned]] = of_current[:, is_owned]
                corner[place] = electrode.weights @ sources.by_eta[-1]
        diagonals = self._make_neutral(blocks, columns) if solution.is_neutral else {}
        for i in self.transport.dissolved.tolist() if alpha else ():
            if (i, i) in blocks:
                add_block(blocks, (i, i), alpha * self.transport.mass)
        self._hold(blocks, columns)
        if driven:
            corner = allreduce(self._mesh.comm, corner) + [
                self._conductances[k] * (k != measured) for k in driven
            ]
        found = Linearisation(blocks, diagonals, columns, rows, corner * np.eye(len(driven)), {})
        if self.approximates and solution.has_potential and not solution.is_neutral:
            approximate_poisson(found, self.pattern, solution, self.transport, x, alpha)
        return found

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
        if len(columns):
            columns[:, self.solution.is_held] = 0.0
        for (i, j), values in blocks.items():
            values[self._held_slots[i][i != j]] = 0.0

    def relative(self, x: Floats, dx: Floats, least: float = _TRACE) -> Floats:
        """For each field, the largest change over the largest value, or over a share of its scale."""
        sizes, changes = allreduce_max(
            self._mesh.comm, largest_in_rows(np.ascontiguousarray(x), np.ascontiguousarray(dx))
        )
        return changes / np.maximum(sizes, self._floors[least])

    def judge(self, x: Floats, dx: Floats, ds: Floats) -> tuple[float, Floats, Floats]:
        solution, dV, stride = self.solution, np.zeros(len(self.electrodes)), 1.0
        size = float(self.relative(x, dx).max())
        if self.driven:
            dV[self.driven], size = ds, max(size, solution.f * float(np.abs(ds).max()))
        for change, electrode in zip(dV, self.electrodes, strict=True):
            across = change - dx[-1, electrode.owned_nodes] if solution.has_potential else change
            stride = max(
                stride, electrode.kinetics.steepest * np.abs(across).max(initial=0.0) / _EXPONENT_STEP
            )
        if solution.has_potential and not solution.is_neutral:
            stride = max(stride, solution.f * np.abs(dx[-1]).max(initial=0.0) / _POISSON_STEP)
        if (stride := float(allreduce_max(self._mesh.comm, stride))) > 1:
            dx, ds = dx / stride, ds / stride
        if len(self._steep):
            c, dx = x[self._steep], dx.copy()
            is_far = np.abs(c) > TRACE * solution.scales[self._steep, None]
            dx[self._steep] = np.where(
                is_far & (dx[self._steep] * c > (1 - _LEFT) * c**2), (1 - _LEFT) * c, dx[self._steep]
            )
        return size, dx, ds

    def currents(self, x: Floats, V: Floats) -> Floats:
        """Each electrode's mean current density in A/m^2.

        It is taken from the volume's residual, because a fast reaction's rate is the difference of huge
        terms.
        """
        solution, local, found = self.solution, self.local(x), []
        volume = self.transport.residual(local)
        if self._rates.alpha and not solution.is_neutral:
            self.transport.add_change(volume, self._rates.alpha, local, self._past)
        entering = FARADAY * (solution.z @ volume[: solution.count])
        for k, (electrode, shared) in enumerate(zip(self.electrodes, self._shared, strict=True)):
            own = entering.take(electrode.owned_nodes)
            stores = not solution.is_neutral and (electrode.capacitance or electrode.sites)
            if stores or shared is not None:
                sources = electrode.sources(
                    local, V[k], (self._past, self._rates.of_V[k]), self._rates.alpha, 0.0
                )
                whole, stored = electrode.integrated(np.array([sources.values[-1], sources.charging]))[
                    :, electrode.owned_nodes
                ]
                own = own + stored if stores else own
                own = own if shared is None else np.where(shared, whole, own)
            found.append(own.sum() / electrode.area)
        return allreduce(self._mesh.comm, np.array(found, dtype=float))

    def charges(self, x: Floats, V: Floats) -> Floats:
        """The mean charge density of each double layer in C/m^2, on the electrode's side."""
        local = self.local(x)
        means = [
            e.capacitance * e.weights @ (e.eta(local, V[k]) - e.zero_charge)
            for k, e in enumerate(self.electrodes)
        ]
        return allreduce(self._mesh.comm, np.array(means, dtype=float))
