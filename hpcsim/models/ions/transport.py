"""The terms in the volume, by Galerkin's method on linear elements. For each species, with w = z f D,

    dc/dt + v . grad c - div(sum_j D_ij grad c_j + w c grad U) - R = 0,

and in place of electroneutrality, Poisson's equation -div(eps grad U) / F - sum z c = 0.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.assembly.pattern import Cells, Pattern, exact_for, ones
from hpcsim.fem.native import transport_kernels as kernels
from hpcsim.job.ions.job import IonsJob
from hpcsim.job.parsing.varying import Varying
from hpcsim.linalg.bordered import Blocks
from hpcsim.models.electrodes.kinetics import FARADAY
from hpcsim.models.ions.flow import flow_of
from hpcsim.models.ions.solution import VACUUM_PERMITTIVITY, Solution
from hpcsim.models.values import at_corners
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats


def add_block(blocks: Blocks, key: tuple[int, int], values: NDArray[Any]) -> None:
    """Adds values to a block, in place if it can. The blocks may keep the array and change it later."""
    if key in blocks and blocks[key].dtype == np.result_type(blocks[key], values):
        blocks[key] += values
    else:
        blocks[key] = blocks[key] + values if key in blocks else values


@dataclass
class _Bimolecular:
    """A reaction in the solution between two molecules, at the rate k a b."""

    partners: list[int]
    gains: Floats  # of each species
    terms: list[tuple[Cells, Floats]]  # with the rate constant
    lumped: Floats | None  # or else the integral of that around each node


class Transport:
    """The volume's terms of diffusion, migration, convection and reaction. Creating it is collective."""

    def __init__(self, job: IonsJob, pattern: Pattern, solution: Solution) -> None:
        self._pattern, self._mesh, self._solution = pattern, pattern.mesh, solution
        self._blocks = blocks = [pattern.cells(block) for block in self._mesh.cells]
        self.is_lumped = job.space.mass == "lumped"
        self.mass = self.weighted_mass(blocks, ones(blocks))
        self.volumes = pattern.row_sums(self.mass)
        self.warnings: list[str] = []
        # Linear terms: those that leave a constant alone, the others, and what is made from nothing.
        self._spreading: Blocks = {}
        self._reacting: Blocks = {}
        self._made = np.zeros(solution.initial.shape)
        self._bimolecular: list[_Bimolecular] = []
        # The fastest first-order rate, in 1/s, at which reactions in the solution take each species away.
        self.consumption = np.zeros(solution.count)
        diffusivities = self._add_diffusion(job)
        self._charged = np.flatnonzero(solution.z * solution.has_potential)
        self._mobilities = [
            np.array(np.broadcast_arrays(*(solution.z[i] * solution.f * own[i] for i in self._charged)))
            for own in zip(*diffusivities, strict=True)
        ]
        least = [functools.reduce(np.minimum, own).min(axis=1) for own in zip(*diffusivities, strict=True)]
        self.slowest = float(
            allreduce(self._mesh.comm, min(part.min(initial=np.inf) for part in least), "min")
        )
        sums = [
            [np.broadcast_to(D, b.nodes.shape).sum() for D, b in zip(own, blocks, strict=True)]
            for own in diffusivities
        ]
        self.mean_diffusivities = allreduce(self._mesh.comm, np.sum(sums, axis=1)) / allreduce(
            self._mesh.comm, sum(b.nodes.size for b in blocks)
        )
        if job.electrolyte.charge == "poisson":
            permittivity = self._stiffness(
                self._given("electrolyte.permittivity", job.electrolyte.permittivity)
            )
            self._spreading[solution.count, solution.count] = VACUUM_PERMITTIVITY / FARADAY * permittivity
            self._reacting |= {(solution.count, int(i)): -solution.z[i] * self.mass for i in self._charged}
        if job.electrolyte.velocity is not None:
            flow = flow_of(job, pattern, blocks, least)
            blocks, self.warnings = blocks if self.is_lumped else flow.blocks, flow.warnings
            self.mass = self.weighted_mass(blocks, ones(blocks))
            for i in range(solution.count):
                add_block(self._spreading, (i, i), flow.convection)
        self._add_reactions(job, blocks)

    def weighted_mass(self, blocks: list[Cells], coefficients: list[Floats]) -> Floats:
        values = self._pattern.mass(blocks, coefficients)
        return self._pattern.lumped(values) if self.is_lumped else values

    def _given(self, key: str, value: Varying) -> list[Floats]:
        mesh = self._mesh
        return together(mesh.comm, lambda: [at_corners(key, value, mesh, cells) for cells in mesh.cells])

    def _stiffness(self, coefficients: list[Floats]) -> Floats:
        return self._pattern.stiffness(self._blocks, coefficients)

    def _add_diffusion(self, job: IonsJob) -> list[list[Floats]]:
        """Assembles the diffusion, and returns each species' own D in each block."""
        plain, own = functools.cache(lambda: self._stiffness(ones(self._blocks))), []
        for i, (name, species) in enumerate(job.species.items()):
            for other, D in [*species.cross_diffusion.items(), (name, species.D)]:
                values = self._given(f"species.{name}.{'D' if other == name else 'cross_diffusion'}", D)
                stiffness = self._stiffness(values) if D.constant is None else D.constant * plain()
                self._spreading[i, self._solution.names.index(other)] = stiffness
            own.append(values)
        return own

    def _add_reactions(self, job: IonsJob, blocks: list[Cells]) -> None:
        solution, pattern = self._solution, self._pattern
        for number, reaction in enumerate(job.reactions, start=1):
            for key, constant, used, made in reaction.directions:
                partners = [solution.names.index(name) for name, count in used.items() for _ in range(count)]
                gains, k = (
                    solution.amounts(made) - solution.amounts(used),
                    self._given(f"reactions.{number}.{key}", constant),
                )
                fastest = allreduce(self._mesh.comm, max(part.max(initial=0.0) for part in k), "max")
                for place, i in enumerate(partners):
                    others = np.delete(solution.scales[partners], place).prod()
                    self.consumption[i] += fastest * others * (gains[i] < 0)
                degree = 1 + len(partners) + (constant.constant is None)
                exact = [
                    exact_for(block, cells, degree)
                    for block, cells in zip(self._mesh.cells, blocks, strict=True)
                ]
                if len(partners) == 2:
                    lumped = pattern.row_sums(self.weighted_mass(exact, k)) if self.is_lumped else None
                    self._bimolecular.append(
                        _Bimolecular(partners, gains, list(zip(exact, k, strict=True)), lumped)
                    )
                    continue
                rates = self.weighted_mass(exact, k)
                for i in np.flatnonzero(gains).tolist():
                    if partners:
                        add_block(self._reacting, (i, partners[0]), -gains[i] * rates)
                    else:
                        self._made[i] += gains[i] * pattern.row_sums(rates)

    def residual(self, local: Floats) -> Floats:
        """The residual of the volume's terms, without the time derivative.

        `local` is a state with its ghosts.
        """
        pattern, owned, residual = self._pattern, self._mesh.owned, -self._made
        for (i, j), values in self._spreading.items():
            kernels.add_differences(residual[i], pattern.pointers, pattern.nodes, values, local[j])
        for (i, j), values in self._reacting.items():
            residual[i] += pattern.matrix(values) @ local[j]
        residual[self._charged] += self._drift(local, np.empty((2, 0, 0)))[:, :owned]
        for reaction in self._bimolecular:
            residual[: self._solution.count] -= np.outer(
                reaction.gains, self._rate(reaction, local, np.empty((2, 0)))[:owned]
            )
        return residual

    def jacobian(self, local: Floats) -> Blocks:
        """The derivatives of `residual`, as new arrays that the caller may change."""
        blocks: Blocks = {}
        slopes = self._pattern.zeros(2, len(self._charged))
        self._drift(local, slopes)
        for i, by_c, by_U in zip(self._charged.tolist(), *slopes[..., :-1], strict=True):
            blocks[i, i], blocks[i, self._solution.count] = by_c, by_U
        for key, values in [*self._spreading.items(), *self._reacting.items()]:
            add_block(blocks, key, values if key in blocks else values.copy())
        for reaction in self._bimolecular:
            slopes = self._pattern.zeros(2)
            self._rate(reaction, local, slopes)
            for i in np.flatnonzero(reaction.gains).tolist():
                for j, values in zip(reaction.partners, slopes[:, :-1], strict=True):
                    add_block(blocks, (i, j), -reaction.gains[i] * values)
        return blocks

    def _drift(self, local: Floats, slopes: Floats) -> Floats:
        c = local[self._charged]
        drift = np.zeros_like(c)
        for cells, mobilities in zip(self._blocks, self._mobilities, strict=True) if len(c) else ():
            kernels.add_drift(drift, slopes[0], slopes[1], cells, mobilities, c, local[-1])
        return drift

    def _rate(self, reaction: _Bimolecular, local: Floats, slopes: Floats) -> Floats:
        rate, (a, b) = np.zeros(local.shape[1]), reaction.partners
        if reaction.lumped is not None:
            first, second = local[[a, b], : self._mesh.owned]
            if slopes.size:
                slopes[:, self._pattern.diagonal] = reaction.lumped * second, reaction.lumped * first
            return reaction.lumped * first * second
        for cells, k in reaction.terms:
            kernels.add_product(rate, slopes[0], slopes[1], cells, k, local[a], local[b])
        return rate
