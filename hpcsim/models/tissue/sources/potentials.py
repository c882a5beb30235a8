"""Boundaries at a given potential.

The solvers hold such a boundary at zero, like a ground. Its potential g enters as an `AppliedPotential` L,
which equals g there, is zero on the other held boundaries, and solves K_phi L = 0 within.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem.assembly.forms import stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.samples import unknowns_on
from hpcsim.job.parsing.formulas import variables_of
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.tissue.currents import BoundarySection
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import conductor
from hpcsim.models.tissue.solvers.potential import StaticSolver
from hpcsim.models.tissue.solvers.system import BlockSystem
from hpcsim.models.tissue.sources.applied import AppliedPotential
from hpcsim.models.tissue.sources.pulses import Train
from hpcsim.models.values import at_points
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.errors import InputError, RunError


class _Side:
    """One boundary's potential in mV, and the load that it puts on phi's equation. Collective.

    A continuous space leaves out the unknowns that are `taken` by another boundary.
    """

    def __init__(self, name: str, job: TissueJob, anatomy: Anatomy, K_phi: csr_array, taken: Bools) -> None:
        section: BoundarySection = job.boundaries[name]
        assert section.potential is not None
        self._key, self._value = f"boundaries.{name}.potential", section.potential
        self._space = space = anatomy.spaces.outer
        self.train, facets = Train(section, job.time.end), anatomy.mesh.boundary(name)
        if space.is_continuous:
            is_held = np.zeros(space.owned, dtype=bool)
            is_held[unknowns_on(space, facets)] = True
            is_held &= ~taken
            taken |= is_held
            self._dofs: Ints = np.flatnonzero(space.with_ghosts(is_held))
            self._loads = -K_phi[:, space.rows[self._dofs]]
        else:
            self._dofs, self._loads = _wall_loads(job, anatomy, facets)
        self._owned = self._dofs[self._dofs < space.owned]
        self._places = space.interpolated(anatomy.mesh.points)[self._owned]
        self._to_coefficients = space.conversion(self._owned, to_values=False)
        self._is_uniform = variables_of(self._value.formula or "0") <= {"t"}
        self._values(self.train.start)  # refuses a formula without a value

    def _values(self, time: float) -> Floats:
        places = np.zeros((1, 3)) if self._is_uniform else self._places
        return together(self._space.mesh.comm, lambda: _evaluated(self._key, self._value, places, time))

    def connect(self, solver: StaticSolver) -> None:
        """Solves for L once, unless its shape changes with time."""
        self._solver = solver
        self._solved_at = functools.lru_cache(maxsize=2)(lambda time: self._lifted(self._values(time)))
        if self._is_uniform:
            self._shape = self._lifted(np.ones(len(self._owned)))

    def _lifted(self, values: Floats) -> Floats:
        given = np.zeros(self._space.owned)
        given[self._owned] = self._to_coefficients(values)
        load = self._loads @ self._space.with_ghosts(given)[self._dofs]
        size = float(allreduce(self._space.mesh.comm, np.abs(load).sum()))
        inner = size * self._solver.response(load / size) if size else np.zeros(len(load))
        return inner + given if self._space.is_continuous else inner

    def at(self, time: float) -> Floats:
        """The coefficients of L while a pulse is on."""
        try:
            if self._is_uniform:
                return self._values(time)[0] * self._shape
            return self._solved_at(time if self._value.depends_on_time else 0.0)
        except InputError as error:
            raise RunError(str(error)) from None


def _evaluated(key: str, value: Varying, places: Floats, time: float) -> Floats:
    return (
        np.full(len(places), value.constant) if value.formula is None else at_points(key, value, places, time)
    )


def _wall_loads(job: TissueJob, anatomy: Anatomy, facets: list[CellBlock]) -> tuple[Ints, csr_array]:
    """The unknowns of the cells at a wall, and the matrix that takes g there to its load in DG.

    That load is the integral of (gamma v - symmetry n . sigma grad v) g. The wall's terms in the stiffness
    have - v n . sigma grad g besides, which is the transpose of the term that `symmetry` multiplies.
    """
    space, penalty = anatomy.spaces.outer, anatomy.spaces.penalty
    is_on, terms = anatomy.mesh.touched_by(facets), []
    for integrand, conductivity in together(anatomy.mesh.comm, lambda: conductor(job, anatomy)):
        near = np.flatnonzero(is_on[integrand.cells.nodes].any(axis=1))
        terms.append((Integrand(integrand.cells.subset(near)), conductivity.subset(near)))

    def of_wall(symmetry: float) -> csr_array:
        form = replace(penalty, symmetry=symmetry)
        return (stiffness(space, terms, form, facets) - stiffness(space, terms, form))[:, : space.owned]

    plain = of_wall(0.0)
    fluxes = of_wall(1.0) - plain
    dofs = space.support([integrand.cells for integrand, _ in terms])
    return dofs, csr_array(plain + penalty.symmetry * fluxes - fluxes.T)[:, dofs]


class BoundaryPotentials(AppliedPotential):
    """The potential that a job's boundaries apply. Where two meet, a ground or else the first counts."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, system: BlockSystem) -> None:
        space, sections = anatomy.spaces.outer, job.boundaries
        taken = np.zeros(space.owned, dtype=bool)
        for name in (
            name for name, side in sections.items() if side.type == "ground" and space.is_continuous
        ):
            taken[unknowns_on(space, anatomy.mesh.boundary(name))] = True
        names = [name for name, side in sections.items() if side.type == "potential"]
        self._sides = [_Side(name, job, anatomy, system.K_phi, taken) for name in names]
        self._electrodes, self._transfer = anatomy.electrodes, system.compartments.transfer

    def connect(self, solver: StaticSolver) -> None:
        """Takes the solver for L, before any step."""
        for side in self._sides:
            side.connect(solver)

    def acts_within(self, start: float, end: float) -> bool:
        return any(side.train.share(start, end) > 0 for side in self._sides)

    def at_compartments(self, start: float, end: float) -> Floats | None:
        shares = [(side, side.train.share(start, end)) for side in self._sides]
        parts = [share * side.at((start + end) / 2) for side, share in shares if share > 0]
        return self._transfer.times(np.sum(parts, axis=0)) if parts else None

    def on_mesh(self, time: float) -> Floats | float:
        return sum((side.at(time) for side in self._sides if side.train.is_on(time)), 0.0)

    def at_electrodes(self, time: float) -> Floats | float:
        applied = self.on_mesh(time)
        return applied if isinstance(applied, float) else self._electrodes.read(applied)
