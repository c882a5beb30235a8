"""Compartments as finite element fields. Unit k has unknowns only where its fraction f_k is not negligible.

    f_k Am_k Cm_k dV_k/dt = div(f_k sigma_i_k grad(V_k + phi))

With `weighting = "source"`, f_k is left out of this equation. Each cell carries its mean f_k, since a factor
that vanished inside a cell could make the block singular.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from hpcsim.fem.assembly.forms import load, mass, stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.spaces import Space, embedding
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.matrices import one_per_row, renumbered
from hpcsim.linalg.preconditioners.multilevel import Levels
from hpcsim.models.tissue.anatomy.anatomy import NodalAnatomy
from hpcsim.models.tissue.anatomy.conductivities import extracellular, in_series, intracellular, with_areas
from hpcsim.models.tissue.anatomy.fibres.mapping import ALONG, INSIDE, LENGTH
from hpcsim.models.tissue.anatomy.spaces import levels_of, numbered_in_turn
from hpcsim.models.tissue.compartments.layout import arrange
from hpcsim.models.tissue.discretisation import Discretisation
from hpcsim.models.tissue.solvers.iterative import IterativeSolver
from hpcsim.models.tissue.solvers.system import CompartmentMatrices, Term, Transfer
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats, Ints

_LUMPED_SHARE = {"consistent": 0.0, "blended": 0.125, "lumped": 1.0}
# Rounded up from benchmarks/memory.py. The second rules at higher degrees.
_BYTES_PER_UNKNOWN, _BYTES_PER_MATRIX_ENTRY = 1200, 65
_RELEASED = CompartmentMatrices(*[csr_array((0, 0))] * 3)


class Continuum:
    """`Compartments` in a CG or DG space. `capacitances` is each unit's Am Cm / (theta dt), in mS/cm^3."""

    def __init__(
        self, job: TissueJob, anatomy: NodalAnatomy, discretisation: Discretisation, capacitances: Floats
    ) -> None:
        self._job, self._anatomy, self._comm = job, anatomy, anatomy.mesh.comm
        self._inner, self._outer = anatomy.spaces.inner, anatomy.spaces.outer
        self._quadrature, self._lumping = discretisation.quadrature, _LUMPED_SHARE[discretisation.mass]
        self._capacitances, self._units = capacitances, range(len(anatomy.units))
        self.has_one_stiffness = job.weighting == "conservative"
        self._nodal_fractions = anatomy.territories.fractions(anatomy.mesh.node_fields)
        self._muscle = [Integrand(cells, self._quadrature) for cells in anatomy.muscle]
        self._muscle_sizes = self._sizes(self._muscle)
        self._line_stiffness: dict[str, csr_array] = {}
        self._matrices, self._diagonals = _RELEASED, np.zeros(2)
        self.layout = layout = arrange(anatomy, [self._support(unit) for unit in self._units])
        for unit in self._units:
            layout.fractions[layout.of(unit)] = self._fractions(unit)
        interpolation = None
        if self._outer is not self._inner:
            interpolation = renumbered(
                embedding(self._outer, self._inner), self._outer.rows, self._outer.count
            )
        self.transfer = Transfer(self._comm, layout.dof_of, self._outer.owned, interpolation)

    @cached_property
    def _positions(self) -> list[Floats]:
        return [self._inner.interpolated(self._anatomy.mesh.node_fields[name]) for name in (ALONG, LENGTH)]

    def from_junction(self, unit: int, at: float) -> Floats:
        return np.abs(self._positions[0][self._dofs(unit)] - at * self._positions[1][self._dofs(unit)])

    def assemble(self) -> csr_array:
        D, K_own, K_v, unnumbered = [], [], [], []
        numbering = numbered_in_turn(self._inner, [self._dofs(unit) for unit in self._units])
        for unit, (columns, width) in enumerate(numbering):
            rows = together(self._comm, lambda unit=unit: self._rows(unit))  # type: ignore[misc]
            rows.D.data *= self._capacitances[unit]
            D.append(renumbered(rows.D, columns, width))
            K_v.append(renumbered(rows.K_v, columns, width))
            if not self.has_one_stiffness:
                K_own.append(renumbered(rows.K_own, columns, width))
            if self._job.has_potential and self._outer is self._inner:
                unnumbered.append(rows.K_v)
            if self._anatomy.units[unit].conducts_across:
                dofs = self._dofs(unit)
                self._diagonals += [
                    matrix[np.arange(len(dofs)), dofs].sum() for matrix in (rows.K_own, rows.D)
                ]
        self._line_stiffness.clear()
        coupling = _stacked(K_v)
        self._matrices = CompartmentMatrices(_stacked(D), _stacked(K_own) if K_own else coupling, coupling)
        return self._in_potential_rows(unnumbered) if self._job.has_potential else csr_array((0, 0))

    def _in_potential_rows(self, weighted: list[csr_array]) -> csr_array:
        """Assembles R^T K_v R. If phi has a space of its own, the units' terms are assembled anew in that."""
        outer, dof_of = self._outer, self.layout.dof_of
        if weighted:
            summed = one_per_row(np.ones(len(dof_of)), dof_of, outer.owned).T.tocsr() @ _stacked(weighted)
        else:
            terms = (intracellular(self._job, self._anatomy, k, self._kept_cells(k)) for k in self._units)
            summed = sum(stiffness(outer, own) for own in terms)
        return renumbered(summed, outer.rows, outer.count)

    def stiffness_ratio(self) -> float:
        of_stiffness, of_mass = allreduce(self._comm, self._diagonals)
        return float(of_stiffness / of_mass) if of_mass else 0.0

    def memory_bytes(self) -> float:
        unknowns, entries = allreduce(self._comm, [len(self.layout.dof_of), self._matrices.K_v.nnz])
        return float(max(_BYTES_PER_UNKNOWN * unknowns, _BYTES_PER_MATRIX_ENTRY * entries))

    def matrices(self) -> CompartmentMatrices:
        return self._matrices

    def solver(self, strategy: Strategy, varying: Term | None) -> IterativeSolver:
        levels = Levels(self._inner.block_sizes)
        if strategy.compartment_solver == "multilevel":
            linear = Space(self._anatomy.mesh)
            nodes = [linear.support([part.cells for part in self._kept_cells(unit)]) for unit in self._units]
            levels = levels_of(self._inner, [self._dofs(unit) for unit in self._units], nodes)
        is_nonsymmetric = self._anatomy.spaces.is_nonsymmetric
        return IterativeSolver(
            self._comm, self._matrices, self.transfer, levels, is_nonsymmetric, strategy, varying
        )

    def release(self) -> None:
        self._matrices = _RELEASED

    def _dofs(self, unit: int) -> Ints:
        return self.layout.dof_of[self.layout.of(unit)]

    def _has_nodal_fractions(self, unit: int) -> bool:
        """Whether a unit keeps each line's own f.

        One that could be cables does, so as to give what cables would.
        """
        follows_lines = self._quadrature == "nodal" and self._anatomy.territories.follow_lines
        return follows_lines and not self._anatomy.units[unit].conducts_across

    def _kept_cells(self, unit: int) -> list[Integrand]:
        fractions, kept = self._nodal_fractions(unit), []
        for cells in self._anatomy.muscle:
            means = cells.mean(fractions)
            keep = means >= self._job.tissue.min_fraction
            kept.append(Integrand(cells.subset(keep), self._quadrature, means[keep]))
        return kept

    def _support(self, unit: int) -> Ints:
        if not self._has_nodal_fractions(unit):
            return self._inner.support([part.cells for part in self._kept_cells(unit)])
        mesh = self._anatomy.mesh
        present = (self._nodal_fractions(unit) >= self._job.tissue.min_fraction) & (
            mesh.node_fields[INSIDE] > 0
        )
        return np.flatnonzero(present[: mesh.owned]).astype(np.int32)

    def _sizes(self, integrands: list[Integrand]) -> Floats:
        """Weights for means around an unknown. Only linear basis functions all have a positive integral."""
        if self._inner.is_linear:
            return load(self._inner, integrands)
        return np.sum([self._inner.summed(part.cells, part.factor) for part in integrands], axis=0)

    def _fractions(self, unit: int) -> Floats:
        dofs = self._dofs(unit)
        if self._has_nodal_fractions(unit):
            return self._nodal_fractions(unit)[dofs]
        return self._sizes(self._kept_cells(unit))[dofs] / self._muscle_sizes[dofs]

    def _stiffness(self, unit: int, integrands: list[Integrand]) -> csr_array:
        job, anatomy = self._job, self._anatomy
        terms = intracellular(job, anatomy, unit, integrands)
        if not job.has_potential and job.tissue.sigma_e is not None:
            pairs = zip(terms, extracellular(anatomy.muscles[0], anatomy, integrands), strict=True)
            terms = [(part, in_series(inside, outside)) for (part, inside), (_, outside) in pairs]
        return stiffness(self._inner, terms, anatomy.spaces.penalty)

    def _diagonal(self, values: Floats, nodes: Ints) -> csr_array:
        return one_per_row(values, nodes, len(self._anatomy.mesh.points))

    def _rows(self, unit: int) -> CompartmentMatrices:
        """One unit's rows, with columns for local unknowns, and with the plain mass as D."""
        dofs, is_weighted = self._dofs(unit), self.has_one_stiffness
        if self._has_nodal_fractions(unit):
            name = repr(self._anatomy.units[unit].sigma_i)
            if name not in self._line_stiffness:
                self._line_stiffness = {name: self._stiffness(unit, self._muscle)}
            fractions, plain = self._fractions(unit), self._line_stiffness[name][dofs]
            sizes = self._muscle_sizes
            if self._anatomy.units[unit].varying_Am is not None:
                sizes = self._sizes(with_areas(self._anatomy, unit, self._muscle))
            volumes = sizes[dofs] * (fractions if is_weighted else 1.0)
            weighted = csr_array(diags_array(fractions) @ plain) if len(dofs) else plain
            return CompartmentMatrices(self._diagonal(volumes, dofs), plain, weighted)
        kept = self._kept_cells(unit)
        weighted = self._stiffness(unit, kept)[dofs]
        if not is_weighted:
            kept = [Integrand(part.cells, part.quadrature) for part in kept]
        own = weighted if is_weighted else self._stiffness(unit, kept)[dofs]
        return CompartmentMatrices(self._mass(with_areas(self._anatomy, unit, kept), dofs), own, weighted)

    def _mass(self, integrands: list[Integrand], dofs: Ints) -> csr_array:
        if self._lumping == 0:
            return mass(self._inner, integrands)[dofs]
        lumped = self._diagonal(self._lumping * load(self._inner, integrands)[dofs], dofs)
        if self._lumping == 1:
            return lumped
        return lumped + (1 - self._lumping) * mass(self._inner, integrands)[dofs]


def _stacked(parts: list[csr_array]) -> csr_array:
    """Stacks the matrices and empties the list, so that its memory is free at once."""
    whole = parts[0] if len(parts) == 1 else vstack(parts, format="csr")
    parts.clear()
    return whole
