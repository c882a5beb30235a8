"""The multidomain equations as a block system. Compartment k has unknowns only where f_k > 0.

    f_k Am_k Cm_k dV_k/dt = div(f_k sigma_i_k grad(V_k + phi))
    div(sigma_e grad phi) + sum_k div(f_k sigma_i_k grad(V_k + phi)) = 0

With `weighting = "source"`, f_k is left out of the first equation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from hpcsim.fem.assembly import Conductivity, Integrand, load, mass, stiffness
from hpcsim.fem.reference import Quadrature
from hpcsim.job.schema import Job
from hpcsim.job.varying import Tensor
from hpcsim.linalg.matrices import one_per_row, renumbered
from hpcsim.linalg.system import BlockSystem
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.tissue.anatomy import Anatomy
from hpcsim.models.tissue.fibres import INSIDE, cell_directions
from hpcsim.models.tissue.regions import tagged
from hpcsim.models.values import on_cells
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.collective import offsets, together, total
from hpcsim.support.errors import InputError
from hpcsim.support.memory import return_free_memory


@dataclass
class Compartments:
    """A rank's unknowns, unit by unit and then node by node."""

    starts: Ints
    node_of: Ints
    fractions: Floats
    counts: Ints  # of each unit, on all ranks

    def of(self, unit: int) -> slice:
        return slice(self.starts[unit], self.starts[unit + 1])


@dataclass
class _Rows:
    """One unit's rows, with columns for local nodes."""

    mass: csr_array
    own: csr_array
    weighted: csr_array
    fractions: Floats


class Discretisation:
    def __init__(self, job: Job, anatomy: Anatomy) -> None:
        self._job, self._anatomy, self._mesh = job, anatomy, anatomy.mesh
        self._is_lumped = anatomy.on_lines if job.space.mass == "auto" else job.space.mass == "lumped"
        # At the vertices of cells that follow the fibres, a stiffness along them couples only along lines.
        self.quadrature: Quadrature = "nodal" if anatomy.on_lines and self._is_lumped else "gauss"
        self._fractions_follow_lines = all(unit.territory.field is None for unit in anatomy.units)
        self._muscle_volumes = load(
            self._mesh, [Integrand(cells, self.quadrature) for cells in anatomy.muscle]
        )
        self._line_stiffness: dict[str, csr_array] = {}
        nodes = [self._support(unit) for unit in range(len(anatomy.units))]
        counts = total(self._mesh.comm, [len(part) for part in nodes])
        problems = [
            f"{unit.key}: the territory holds no node of the muscle; widen it, or refine the mesh"
            for unit, count in zip(anatomy.units, counts, strict=True)
            if count == 0
        ]
        if problems:
            raise InputError("\n".join(problems[:10]))
        node_of = np.concatenate(nodes)
        starts = np.concatenate([[0], np.cumsum([len(part) for part in nodes])])
        self.compartments = Compartments(starts, node_of, np.zeros(len(node_of)), counts)

    @property
    def has_compact_stencil(self) -> bool:
        return self.quadrature == "nodal" or all(cells.kind.is_simplex for cells in self._mesh.cells)

    def volumes(self) -> Floats:
        return load(self._mesh, [Integrand(cells, self.quadrature) for cells in self._mesh.cells])

    def system(self, implicit_step: float) -> BlockSystem:
        """D is f Am Cm M / implicit_step. This also fills in the compartments' fractions."""
        mesh, layout = self._mesh, self.compartments
        ranks = offsets(mesh.comm, len(layout.node_of))
        first, width = int(ranks[mesh.comm.rank]), int(ranks[-1])
        is_symmetric = self._job.weighting == "conservative"
        D, K_own, K_v, on_nodes = [], [], [], []
        for number, unit in enumerate(self._anatomy.units):
            part, columns = layout.of(number), np.full(mesh.owned, -1)
            columns[layout.node_of[part]] = first + np.arange(part.start, part.stop)
            columns = mesh.with_ghosts(columns)
            rows = together(mesh.comm, lambda number=number: self._rows(number))  # type: ignore[misc]
            layout.fractions[part] = rows.fractions
            D.append(renumbered(rows.mass * (unit.Am * unit.Cm / implicit_step), columns, width))
            K_v.append(renumbered(rows.weighted, columns, width))
            on_nodes.append(rows.weighted)
            if not is_symmetric:
                K_own.append(renumbered(rows.own, columns, width))
        P = one_per_row(np.ones(len(layout.node_of)), layout.node_of, mesh.owned)
        K_phi = P.T.tocsr() @ _stacked(on_nodes)
        self._line_stiffness.clear()
        return_free_memory()
        K_phi = renumbered(K_phi + together(mesh.comm, self._extracellular), mesh.rows, mesh.node_count)
        coupling = _stacked(K_v)
        return BlockSystem(
            mesh.comm,
            D=_stacked(D),
            K_own=coupling if is_symmetric else _stacked(K_own),
            K_v=coupling,
            K_phi=K_phi,
            node_of=layout.node_of,
            grounded=self._anatomy.boundaries.grounded,
        )

    def _is_on_lines(self, unit: int) -> bool:
        """Whether the unit's lines are independent cables, each with its own constant f."""
        conducts_across = self._anatomy.units[unit].sigma_i.across.constant != 0
        return self.quadrature == "nodal" and self._fractions_follow_lines and not conducts_across

    def _kept_cells(self, unit: int) -> list[Integrand]:
        """Each with its mean f. A factor that vanished inside a cell could make the block singular."""
        fractions, kept = self._anatomy.fractions(unit), []
        for cells in self._anatomy.muscle:
            means = cells.mean(fractions)
            keep = means >= self._job.tissue.min_fraction
            kept.append(Integrand(cells.subset(keep), self.quadrature, means[keep]))
        return kept

    def _support(self, unit: int) -> Ints:
        if self._is_on_lines(unit):
            present = self._anatomy.fractions(unit) >= self._job.tissue.min_fraction
            present &= self._mesh.node_fields[INSIDE].astype(bool)
        else:
            present = np.zeros(len(self._mesh.points), dtype=bool)
            for integrand in self._kept_cells(unit):
                present[integrand.cells.nodes] = True
        return np.flatnonzero(present[: self._mesh.owned]).astype(np.int32)

    def _conductivity(self, key: str, sigma: Tensor, cells: CellBlock) -> Conductivity:
        directions = cell_directions(self._mesh, cells, self._job.tissue.fibres, self._anatomy.on_lines)
        along, across = (on_cells(key, part, self._mesh, cells) for part in (sigma.along, sigma.across))
        return Conductivity(along, across, directions)

    def _stiffness(self, unit: int, integrands: list[Integrand]) -> csr_array:
        sigma = self._anatomy.units[unit].sigma_i
        owner = "tissue" if sigma == self._job.tissue.sigma_i else self._anatomy.units[unit].key
        terms = [(part, self._conductivity(f"{owner}.sigma_i", sigma, part.cells)) for part in integrands]
        return stiffness(self._mesh, terms)

    def _diagonal(self, values: Floats, nodes: Ints) -> csr_array:
        return one_per_row(values, nodes, len(self._mesh.points))

    def _rows(self, unit: int) -> _Rows:
        nodes = self.compartments.node_of[self.compartments.of(unit)]
        is_weighted = self._job.weighting == "conservative"
        if self._is_on_lines(unit):
            name = repr(self._anatomy.units[unit].sigma_i)
            if name not in self._line_stiffness:
                whole = [Integrand(cells, "nodal") for cells in self._anatomy.muscle]
                self._line_stiffness = {name: self._stiffness(unit, whole)}
            fractions, plain = self._anatomy.fractions(unit)[nodes], self._line_stiffness[name][nodes]
            volumes = self._muscle_volumes[nodes] * (fractions if is_weighted else 1.0)
            weighted = csr_array(diags_array(fractions) @ plain) if len(nodes) else plain
            return _Rows(self._diagonal(volumes, nodes), plain, weighted, fractions)
        kept = self._kept_cells(unit)
        weighted = self._stiffness(unit, kept)[nodes]
        fractions = load(self._mesh, kept)[nodes] / self._muscle_volumes[nodes]
        if not is_weighted:
            kept = [Integrand(part.cells, part.quadrature) for part in kept]
        masses = (
            self._diagonal(load(self._mesh, kept)[nodes], nodes)
            if self._is_lumped
            else mass(self._mesh, kept)[nodes]
        )
        return _Rows(
            masses, weighted if is_weighted else self._stiffness(unit, kept)[nodes], weighted, fractions
        )

    def _extracellular(self) -> csr_array:
        mesh = self._mesh
        terms = [
            (
                Integrand(cells, self.quadrature),
                self._conductivity("tissue.sigma_e", self._job.tissue.sigma_e, cells),
            )
            for cells in self._anatomy.muscle
        ]
        for name, body in self._job.body.items():
            for cells in tagged(mesh.cells, [mesh.regions[name]]):
                sigma = on_cells(f"body.{name}.sigma", body.sigma, mesh, cells)
                terms.append((Integrand(cells, self.quadrature), Conductivity(sigma, sigma)))
        return stiffness(mesh, terms)


def _stacked(parts: list[csr_array]) -> csr_array:
    """Empties the list, so that its memory is free at once."""
    whole = vstack(parts, format="csr")
    parts.clear()
    return whole
