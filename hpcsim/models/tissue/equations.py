"""The tissue's equations as a block system. Compartment k has unknowns only where f_k > 0.

    f_k Am_k Cm_k dV_k/dt = div(f_k sigma_i_k grad(V_k + phi))
    div(sigma_e grad phi) + sum_k div(f_k sigma_i_k grad(V_k + phi)) = 0

With `weighting = "source"`, f_k is left out of the first equation. The bidomain has one compartment with
f = 1. The monodomain has the first equation alone, without phi, and with sigma_i and sigma_e in series.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from hpcsim.fem.assembly.forms import load, mass, stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.bases.reference import Quadrature
from hpcsim.fem.spaces import Space, embedding
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.matrices import one_per_row, renumbered
from hpcsim.linalg.preconditioners.multilevel import Levels
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import conductivity, in_series
from hpcsim.models.tissue.anatomy.fibres import INSIDE
from hpcsim.models.tissue.anatomy.regions import passive_regions, tagged
from hpcsim.models.tissue.anatomy.spaces import levels_of, numbered_in_turn
from hpcsim.models.tissue.compartments.layout import arrange
from hpcsim.models.tissue.solvers.system import BlockSystem, Transfer
from hpcsim.models.values import on_cells
from hpcsim.parallel.collective import allreduce, on_any_rank, together
from hpcsim.parallel.memory import return_free_memory
from hpcsim.support.arrays import Floats, Ints

# Beyond this ratio of the stiffness's diagonal to the mass's, multigrid is faster than a factorisation.
_STIFF = 30.0
_LUMPED_SHARE = {"consistent": 0.0, "blended": 0.125, "lumped": 1.0}
Terms = list[tuple[Integrand, Conductivity]]


@dataclass
class _Rows:
    """One unit's rows, with columns for local unknowns."""

    mass: csr_array
    own: csr_array
    weighted: csr_array


class Discretisation:
    def __init__(self, job: TissueJob, anatomy: Anatomy) -> None:
        self._job, self._anatomy, self._mesh = job, anatomy, anatomy.mesh
        self._inner, self._outer = anatomy.spaces.inner, anatomy.spaces.outer
        self._lumping = _LUMPED_SHARE[_choose_mass(job, anatomy)]
        # At the vertices of cells that follow the fibres, a stiffness along them couples only along lines.
        self.quadrature: Quadrature = "nodal" if anatomy.on_lines and self._lumping == 1 else "gauss"
        self._fractions_follow_lines = all(unit.territory.field is None for unit in anatomy.units)
        self._muscle_sizes = self._sizes([Integrand(cells, self.quadrature) for cells in anatomy.muscle])
        self._line_stiffness: dict[str, csr_array] = {}
        units = range(len(anatomy.units))
        self.compartments = layout = arrange(anatomy, [self._support(unit) for unit in units])
        for unit in units:
            layout.fractions[layout.of(unit)] = self._fractions(unit, self._dofs(unit))
        embedded = None
        if self._outer is not self._inner:
            embedded = renumbered(embedding(self._outer, self._inner), self._outer.rows, self._outer.count)
        self.transfer = Transfer(self._mesh.comm, layout.dof_of, self._outer.owned, embedded)

    @property
    def has_compact_stencil(self) -> bool:
        return self.quadrature == "nodal" or all(cells.kind.is_simplex for cells in self._mesh.cells)

    def volumes(self) -> Floats:
        """The integral of each of phi's basis functions."""
        return load(self._outer, [Integrand(cells, self.quadrature) for cells in self._mesh.cells])

    def system(self, implicit_step: float) -> BlockSystem:
        """D is f Am Cm M / implicit_step."""
        comm, units = self._mesh.comm, self._anatomy.units
        has_one_stiffness = self._job.weighting == "conservative"
        D, K_own, K_v, unnumbered, diagonals = [], [], [], [], np.zeros(2)
        numbering = numbered_in_turn(self._inner, [self._dofs(unit) for unit in range(len(units))])
        for number, (columns, width) in enumerate(numbering):
            rows = together(comm, lambda number=number: self._rows(number))  # type: ignore[misc]
            rows.mass *= units[number].Am * units[number].Cm / implicit_step
            D.append(renumbered(rows.mass, columns, width))
            K_v.append(renumbered(rows.weighted, columns, width))
            if not has_one_stiffness:
                K_own.append(renumbered(rows.own, columns, width))
            if self._job.has_potential and self._outer is self._inner:
                unnumbered.append(rows.weighted)
            if self._conducts_across(number):
                dofs = self._dofs(number)
                diagonals += [matrix[np.arange(len(dofs)), dofs].sum() for matrix in (rows.own, rows.mass)]
        self._line_stiffness.clear()
        diagonals, coupling = allreduce(comm, diagonals), _stacked(K_v)
        is_stiff = bool(diagonals[0] > _STIFF * diagonals[1])
        grounds, has_phi = self._anatomy.grounds, self._job.has_potential
        return BlockSystem(
            comm,
            D=_stacked(D),
            K_own=coupling if has_one_stiffness else _stacked(K_own),
            K_v=coupling,
            K_phi=self._potential_block(unnumbered) if has_phi else csr_array((0, 0)),
            P=self.transfer,
            grounded=grounds.unknowns,
            constant=self._outer.constant() if grounds.is_floating else None,
            u_levels=self._compartment_levels() if is_stiff else Levels(self._inner.block_sizes),
            phi_levels=self._potential_levels() if has_phi else Levels(),
            is_stiff=is_stiff,
            is_skewed=self._anatomy.spaces.penalty.symmetry != 1,
        )

    def intracellular_stiffness(self) -> csr_array:
        """With sigma_i itself, for a tissue of one compartment."""
        terms = self._intracellular(0, self._kept_cells(0))
        return stiffness(self._inner, terms)[self._dofs(0)]

    def _dofs(self, unit: int) -> Ints:
        return self.compartments.dof_of[self.compartments.of(unit)]

    def _conducts_across(self, unit: int) -> bool:
        sigma = self._anatomy.units[unit].sigma_i
        return any(part is not None and part.constant != 0 for part in (sigma.across, sigma.sheet))

    def _is_on_lines(self, unit: int) -> bool:
        """Whether the unit's lines are independent cables, each with its own constant f."""
        return self.quadrature == "nodal" and self._fractions_follow_lines and not self._conducts_across(unit)

    def _kept_cells(self, unit: int) -> list[Integrand]:
        """Each with its mean f. A factor that vanished inside a cell could make the block singular."""
        fractions, kept = self._anatomy.fractions(unit), []
        for cells in self._anatomy.muscle:
            means = cells.mean(fractions)
            keep = means >= self._job.tissue.min_fraction
            kept.append(Integrand(cells.subset(keep), self.quadrature, means[keep]))
        return kept

    def _support(self, unit: int) -> Ints:
        if not self._is_on_lines(unit):
            return self._inner.support([part.cells for part in self._kept_cells(unit)])
        present = self._anatomy.fractions(unit) >= self._job.tissue.min_fraction
        present &= self._mesh.node_fields[INSIDE].astype(bool)
        return np.flatnonzero(present[: self._mesh.owned]).astype(np.int32)

    def _sizes(self, integrands: list[Integrand]) -> Floats:
        """Weights for means around an unknown. Only linear basis functions all have a positive integral."""
        if self._inner.is_linear:
            return load(self._inner, integrands)
        return np.sum([self._inner.summed(part.cells, part.factor) for part in integrands], axis=0)

    def _fractions(self, unit: int, dofs: Ints) -> Floats:
        if self._is_on_lines(unit):
            return self._anatomy.fractions(unit)[dofs]
        return self._sizes(self._kept_cells(unit))[dofs] / self._muscle_sizes[dofs]

    def _intracellular(self, unit: int, integrands: list[Integrand]) -> Terms:
        own = self._anatomy.units[unit]
        key = f"{own.owner_of('sigma_i')}.sigma_i"
        return [
            (part, conductivity(self._job, self._anatomy, key, own.sigma_i, part.cells))
            for part in integrands
        ]

    def _extracellular(self, integrands: list[Integrand]) -> Terms:
        sigma = self._job.tissue.sigma_e
        assert sigma is not None
        return [
            (part, conductivity(self._job, self._anatomy, "tissue.sigma_e", sigma, part.cells))
            for part in integrands
        ]

    def _stiffness(self, unit: int, integrands: list[Integrand]) -> csr_array:
        terms = self._intracellular(unit, integrands)
        if not self._job.has_potential and self._job.tissue.sigma_e is not None:
            pairs = zip(terms, self._extracellular(integrands), strict=True)
            terms = [(part, in_series(inside, outside)) for (part, inside), (_, outside) in pairs]
        return stiffness(self._inner, terms, self._anatomy.spaces.penalty)

    def _diagonal(self, values: Floats, nodes: Ints) -> csr_array:
        return one_per_row(values, nodes, len(self._mesh.points))

    def _rows(self, unit: int) -> _Rows:
        dofs, is_weighted = self._dofs(unit), self._job.weighting == "conservative"
        if self._is_on_lines(unit):
            name = repr(self._anatomy.units[unit].sigma_i)
            if name not in self._line_stiffness:
                whole = [Integrand(cells, "nodal") for cells in self._anatomy.muscle]
                self._line_stiffness = {name: self._stiffness(unit, whole)}
            fractions, plain = self._anatomy.fractions(unit)[dofs], self._line_stiffness[name][dofs]
            volumes = self._muscle_sizes[dofs] * (fractions if is_weighted else 1.0)
            weighted = csr_array(diags_array(fractions) @ plain) if len(dofs) else plain
            return _Rows(self._diagonal(volumes, dofs), plain, weighted)
        kept = self._kept_cells(unit)
        weighted = self._stiffness(unit, kept)[dofs]
        if not is_weighted:
            kept = [Integrand(part.cells, part.quadrature) for part in kept]
        own = weighted if is_weighted else self._stiffness(unit, kept)[dofs]
        return _Rows(self._mass(kept, dofs), own, weighted)

    def _mass(self, integrands: list[Integrand], dofs: Ints) -> csr_array:
        if self._lumping == 0:
            return mass(self._inner, integrands)[dofs]
        lumped = self._diagonal(self._lumping * load(self._inner, integrands)[dofs], dofs)
        return (
            lumped
            if self._lumping == 1
            else lumped + (1 - self._lumping) * mass(self._inner, integrands)[dofs]
        )

    def _potential_block(self, weighted: list[csr_array]) -> csr_array:
        """If the units' `weighted` rows are of another space, their terms are assembled anew in phi's."""
        mesh, outer, layout = self._mesh, self._outer, self.compartments

        def assemble() -> csr_array:
            terms = self._extracellular([Integrand(cells, self.quadrature) for cells in self._anatomy.muscle])
            for name, body in passive_regions(self._job, mesh.groups).items():
                for cells in tagged(mesh.cells, [mesh.regions[name]]):
                    sigma = on_cells(f"body.{name}.sigma", body.sigma, mesh, cells)
                    terms.append((Integrand(cells, self.quadrature), Conductivity(sigma, sigma)))
            block = stiffness(outer, terms, self._anatomy.spaces.penalty, self._anatomy.grounds.facets)
            if outer is not self._inner:
                for unit in range(len(self._anatomy.units)):
                    block = block + stiffness(outer, self._intracellular(unit, self._kept_cells(unit)))
            return block

        if not weighted:
            return renumbered(together(mesh.comm, assemble), outer.rows, outer.count)
        summed = one_per_row(np.ones(len(layout.dof_of)), layout.dof_of, outer.owned).T.tocsr() @ _stacked(
            weighted
        )
        return_free_memory()
        return renumbered(summed + together(mesh.comm, assemble), outer.rows, outer.count)

    def _potential_levels(self) -> Levels:
        mesh, length = self._mesh, self._mesh.nodes_per_line
        ids = mesh.node_ids[: mesh.owned]
        is_cut = (
            mesh.owned % length
            or (ids[::length] % length).any()
            or (np.ptp(ids.reshape(-1, length), axis=1) >= length).any()
        )
        if self.quadrature == "nodal" and not on_any_rank(mesh.comm, is_cut):
            return Levels(line_length=length)
        return levels_of(self._outer, [np.arange(self._outer.owned)], [self._anatomy.grounds.free_nodes])

    def _compartment_levels(self) -> Levels:
        units, linear = range(len(self._anatomy.units)), Space(self._mesh)
        nodes = [linear.support([part.cells for part in self._kept_cells(unit)]) for unit in units]
        return levels_of(self._inner, [self._dofs(unit) for unit in units], nodes)


def _choose_mass(job: TissueJob, anatomy: Anatomy) -> str:
    """Lumping slows a wave, most of all across the fibres. On simplices a consistent mass hurries it."""
    if job.space.mass != "auto":
        return job.space.mass
    if not job.space.is_linear:
        return "consistent"
    if job.model == "multidomain":
        return "lumped" if anatomy.on_lines else "consistent"
    return "blended" if all(cells.kind.is_simplex for cells in anatomy.mesh.cells) else "consistent"


def _stacked(parts: list[csr_array]) -> csr_array:
    """Empties the list, so that its memory is free at once."""
    whole = parts[0] if len(parts) == 1 else vstack(parts, format="csr")
    parts.clear()
    return whole
