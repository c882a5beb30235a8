"""The terms in the volume, by Galerkin's method on linear elements. For a species of signed mobility w,

    dc/dt + v . grad c - div(sum_j D_ij grad c_j + w c grad U) - R = 0,

and in place of electroneutrality, Poisson's equation -div(eps grad U) / F - sum z c = 0.
"""

import functools

import numpy as np

from hpcsim.fem.assembly.pattern import Cells, Pattern, exact_for, ones
from hpcsim.fem.native import transport_kernels as kernels
from hpcsim.job.ions.job import IonsJob
from hpcsim.job.ions.species import DependentDiffusivity
from hpcsim.job.parsing.varying import Varying
from hpcsim.linalg.bordered import Blocks, add_block
from hpcsim.models.ions.dependent_terms import Bimolecular, DependentDiffusion, PowerLaw, Term
from hpcsim.models.ions.flow import at_time, flow_of
from hpcsim.models.ions.solution import Solution
from hpcsim.models.values import at_corners
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY, VACUUM_PERMITTIVITY


class Transport:
    """The terms of diffusion, migration, convection, reaction and given fluxes. Creating it is collective.

    A velocity and fluxes that change are those at `time`, in s.
    """

    def __init__(self, job: IonsJob, pattern: Pattern, solution: Solution, time: float = 0.0) -> None:
        self._pattern, self._mesh, self._solution = pattern, pattern.mesh, solution
        self._blocks = blocks = [pattern.cells(block) for block in self._mesh.cells]
        self.is_lumped = job.space.mass == "lumped"
        self.mass = self.weighted_mass(blocks, ones(blocks))
        self.volumes = pattern.row_sums(self.mass)
        self.warnings: list[str] = []
        self.dissolved = np.flatnonzero(~solution.is_adsorbed)
        # Linear terms: those that leave a constant alone, the others, and what is made from nothing.
        self._spreading: Blocks = {}
        self._reacting: Blocks = {}
        self._made = np.zeros(solution.initial.shape)
        self._nonlinear: list[Term] = []
        self._dependent: list[DependentDiffusion] = []
        # The fastest first-order rate, in 1/s, at which reactions in the solution take each species away.
        self.consumption = np.zeros(solution.count)
        self.orders = np.empty((0, solution.count))  # of each direction of those reactions
        diffusivities = self._add_diffusion(job)
        self._add_migration(job, diffusivities)
        least = [
            functools.reduce(
                np.minimum, (own[k] for own in diffusivities.values()), np.full((1, 1), np.inf)
            ).min(axis=1)
            for k in range(len(blocks))
        ]
        self.slowest = float(
            allreduce(self._mesh.comm, min(part.min(initial=np.inf) for part in least), "min")
        )
        self.mean_diffusivities = self._means(diffusivities)
        if job.electrolyte.charge == "poisson":
            given = self._given("electrolyte.permittivity", job.electrolyte.permittivity)
            self._spreading[solution.count, solution.count] = (
                VACUUM_PERMITTIVITY / FARADAY * self._stiffness(given)
            )
            # Over F, as Poisson's equation has it.
            self.mean_permittivity = (
                VACUUM_PERMITTIVITY / FARADAY * self._means({solution.names[0]: given})[0]
            )
            self._reacting |= {
                (solution.count, int(i)): -solution.z[i] * self.mass for i in np.flatnonzero(solution.z)
            }
        if job.electrolyte.velocity or job.electrolyte.rotation:
            flow = flow_of(job, pattern, blocks, least, time)
            blocks, self.warnings = blocks if self.is_lumped else flow.blocks, flow.warnings
            self.mass = self.weighted_mass(blocks, ones(blocks))
            for i in self.dissolved.tolist():
                add_block(self._spreading, (i, i), flow.convection.copy())
        self._add_reactions(job, blocks)
        self._add_fluxes(job, time)
        for i in np.flatnonzero(solution.is_adsorbed).tolist():  # the electrodes bring the other rows
            self._reacting[i, i] = np.zeros(pattern.size)
            self._reacting[i, i][pattern.diagonal] = solution.is_held[i]
        self._matrices = {key: pattern.matrix(values) for key, values in self._reacting.items()}
        self.is_linear = not (self._nonlinear or solution.has_potential)

    def weighted_mass(self, blocks: list[Cells], coefficients: list[Floats]) -> Floats:
        values = self._pattern.mass(blocks, coefficients)
        return self._pattern.lumped(values) if self.is_lumped else values

    def _given(self, key: str, value: Varying) -> list[Floats]:
        mesh = self._mesh
        return together(mesh.comm, lambda: [at_corners(key, value, mesh, cells) for cells in mesh.cells])

    def _stiffness(self, coefficients: list[Floats]) -> Floats:
        return self._pattern.stiffness(self._blocks, coefficients)

    def _means(self, by_species: dict[str, list[Floats]]) -> Floats:
        """Each species' mean over the cells' corners, or 0."""
        sums = {
            name: sum(
                np.broadcast_to(own, cells.nodes.shape).sum()
                for own, cells in zip(parts, self._blocks, strict=True)
            )
            for name, parts in by_species.items()
        }
        corners = allreduce(self._mesh.comm, sum(cells.nodes.size for cells in self._blocks))
        return allreduce(self._mesh.comm, self._solution.amounts(sums)) / corners

    def _add_diffusion(self, job: IonsJob) -> dict[str, list[Floats]]:
        """Assembles the diffusion, and returns each dissolved species' own D in each block, at the start."""
        plain, own, solution = (
            functools.cache(lambda: self._stiffness(ones(self._blocks))),
            {},
            self._solution,
        )
        for name, species in job.dissolved.items():
            for other, D in [*species.cross_diffusion.items(), (name, species.D)]:
                if isinstance(D, Varying):
                    values = self._given(f"species.{name}.{'D' if other == name else 'cross_diffusion'}", D)
                    stiffness = self._stiffness(values) if D.constant is None else D.constant * plain()
                    self._spreading[solution.names.index(name), solution.names.index(other)] = stiffness
            if isinstance(species.D, DependentDiffusivity):
                migrates = solution.has_potential and species.mobility is None
                term = DependentDiffusion(self._pattern, self._blocks, solution, name, species.D, migrates)
                self._dependent.append(term)
                for state in (solution.initial, solution.held):
                    self.refuse_unsound_diffusivities(state)
                nodal = self._mesh.with_ghosts(term.at(solution.initial))
                values = [nodal[cells.nodes] for cells in self._blocks]
            own[name] = values
        self._nonlinear += self._dependent
        return own

    def refuse_unsound_diffusivities(self, state: Floats) -> None:
        """Raises an InputError if a diffusivity is not positive at these concentrations. Collective."""
        for term in self._dependent:
            together(self._mesh.comm, functools.partial(term.refuse_unless_positive, state))

    def _add_migration(self, job: IonsJob, diffusivities: dict[str, list[Floats]]) -> None:
        """Finds the signed mobilities w, which are Nernst and Einstein's unless the job gives them."""
        mobilities, fixed = {}, []
        for name, species in job.dissolved.items() if job.has_potential else ():
            if species.mobility is not None:
                given = self._given(f"species.{name}.mobility", species.mobility)
                mobilities[name] = [np.sign(species.z) * part for part in given]
            elif species.z:
                mobilities[name] = [species.z * self._solution.f * part for part in diffusivities[name]]
            if species.z and (species.mobility is not None or isinstance(species.D, Varying)):
                fixed.append(name)
        self.mean_mobilities = self._means(mobilities)
        self._charged = np.array([self._solution.names.index(name) for name in fixed], dtype=np.int64)
        self._mobilities = [
            np.array(np.broadcast_arrays(*own))
            for own in zip(*(mobilities[name] for name in fixed), strict=True)
        ]

    def _add_reactions(self, job: IonsJob, blocks: list[Cells]) -> None:
        solution = self._solution
        for number, reaction in enumerate(job.reactions, start=1):
            for key, constant, given, used, made in reaction.directions:
                orders, gains = solution.amounts(given), solution.amounts(made) - solution.amounts(used)
                k, scales = (
                    self._given(f"reactions.{number}.{key}", constant),
                    solution.scales[: solution.count],
                )
                fastest = allreduce(self._mesh.comm, max(part.max(initial=0.0) for part in k), "max")
                self.consumption += fastest * np.prod(scales**orders) / scales * orders.clip(0) * (gains < 0)
                self.orders = np.vstack([self.orders, orders])
                is_elementary = set(given.values()) <= {1, 2} and orders.sum() <= 2
                partners = [solution.names.index(name) for name in given for _ in range(int(given[name]))]
                degree = 1 + (len(partners) if is_elementary else 1) + (constant.constant is None)
                exact = [exact_for(*pair, degree) for pair in zip(self._mesh.cells, blocks, strict=True)]
                if is_elementary and len(partners) < 2:
                    self._add_linear(partners, gains, self.weighted_mass(exact, k))
                elif is_elementary and not self.is_lumped:
                    self._nonlinear.append(
                        Bimolecular(self._pattern, partners, gains, list(zip(exact, k, strict=True)))
                    )
                else:
                    self._nonlinear.append(
                        PowerLaw(self._pattern, solution, orders, gains, self.weighted_mass(exact, k))
                    )

    def _add_linear(self, partners: list[int], gains: Floats, rates: Floats) -> None:
        """Adds a reaction of one molecule or of none, whose mass matrix weighted by k is `rates`."""
        for i in np.flatnonzero(gains).tolist():
            if partners:
                add_block(self._reacting, (i, partners[0]), -gains[i] * rates)
            else:
                self._made[i] += gains[i] * self._pattern.row_sums(rates)

    def _add_fluxes(self, job: IonsJob, time: float) -> None:
        for name, boundary in job.boundaries.items():
            for species, flux in (boundary.fluxes or {}).items():
                key, facets = f"boundaries.{name}.fluxes.{species}", self._mesh.boundary(name)
                given = together(
                    self._mesh.comm, functools.partial(at_time, key, flux, self._mesh, facets, time)
                )
                mass = self._pattern.mass([self._pattern.cells(block) for block in facets], given)
                self._made[self._solution.names.index(species)] += self._pattern.row_sums(mass)

    def residual(self, local: Floats) -> Floats:
        """The residual of these terms, without the time derivative. `local` is a state with its ghosts."""
        pattern, residual = self._pattern, -self._made
        for (i, j), values in self._spreading.items():
            kernels.add_differences(residual[i], pattern.pointers, pattern.nodes, values, local[j])
        for (i, j), matrix in self._matrices.items():
            residual[i] += matrix @ local[j]
        if len(self._charged):
            residual[self._charged] += self._drift(local, np.empty((2, 0, 0)))[:, : self._mesh.owned]
        for term in self._nonlinear:
            term.add_residual(residual, local)
        return residual

    def add_change(self, residual: Floats, alpha: float, local: Floats, past: Floats) -> None:
        """Adds the mass matrix times the dissolved species' rates, alpha local + past."""
        pattern = self._pattern
        kernels.add_products(
            residual, pattern.pointers, pattern.nodes, self.mass, self.dissolved, alpha, local, past
        )

    def jacobian(self, local: Floats) -> Blocks:
        """The derivatives of `residual`, as new arrays that the caller may change."""
        blocks: Blocks = {}
        if len(self._charged):
            slopes = self._pattern.zeros(2, len(self._charged))
            self._drift(local, slopes)
            for i, by_c, by_U in zip(self._charged.tolist(), *slopes[..., :-1], strict=True):
                blocks[i, i], blocks[i, self._solution.count] = by_c, by_U
        for key, values in [*self._spreading.items(), *self._reacting.items()]:
            add_block(blocks, key, values if key in blocks else values.copy())
        for term in self._nonlinear:
            term.add_jacobian(blocks, local)
        return blocks

    def _drift(self, local: Floats, slopes: Floats) -> Floats:
        c = local[self._charged]
        drift = np.zeros_like(c)
        for cells, mobilities in zip(self._blocks, self._mobilities, strict=True):
            kernels.add_drift(drift, slopes[0], slopes[1], cells, mobilities, c, local[-1])
        return drift
