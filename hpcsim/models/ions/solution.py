"""The species of an electrolyte, and its state at the start and at the reservoirs."""

from collections.abc import Mapping

import numpy as np

from hpcsim.fem.spaces import Space
from hpcsim.job.ions.conflicts import NET_CHARGE
from hpcsim.job.ions.job import IonsJob
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.values import on_unknowns
from hpcsim.parallel.collective import allreduce, allreduce_max, together
from hpcsim.support.arrays import Bools, Floats
from hpcsim.support.constants import FARADAY, GAS_CONSTANT
from hpcsim.support.errors import InputError, format_point


class Solution:
    """The species' charges, scales, initial values and reservoirs. Creating it is collective.

    A state is an array (fields, owned nodes): each species' concentration in mol/m^3 or its coverage, and
    then U in V if there is one. A coverage is held at 0 away from the sites, and counts as 0 in `z`.
    """

    def __init__(self, job: IonsJob, mesh: Mesh) -> None:
        self.names, self.count = list(job.species), len(job.species)
        self.f = FARADAY / (GAS_CONSTANT * job.electrolyte.temperature)
        self.adsorbed, self.is_adsorbed = (
            list(job.adsorbed),
            np.array([s.is_adsorbed for s in job.species.values()]),
        )
        self.z, self.adsorbed_z = (
            self.amounts({name: own.z for name, own in kind.items()})
            for kind in (job.dissolved, job.adsorbed)
        )
        given_g = {name: own.interaction or 0.0 for name, own in job.species.items()}
        self.interactions = np.array(
            [self.amounts(g if isinstance(g, dict) else {n: g}) for n, g in given_g.items()]
        )
        self.has_potential = job.has_potential
        self.is_neutral = job.electrolyte.charge == "electroneutral"
        self.bulk = np.array([species.bulk for species in job.species.values()])
        self.initial = np.zeros((len(job.field_names), mesh.owned))
        together(mesh.comm, lambda: self._set_initial(job, mesh))
        self.is_held = np.zeros(self.initial.shape, dtype=bool)
        self.held = self.initial.copy()
        self._set_reservoirs(job, mesh)
        both = np.maximum(self.initial, self.held)[: self.count]
        given = np.maximum(allreduce_max(mesh.comm, both.max(axis=1, initial=0.0)), self.bulk)
        # Typical concentrations at the start.
        self.means = allreduce(mesh.comm, self.initial[: self.count].sum(axis=1)) / mesh.node_count
        if self.adsorbed:
            self._set_coverages(job, mesh)
        # A species that is absent so far is made from the others.
        least = given[given > 0].min() if given.any() else 1.0
        self.scales = np.append(
            np.where(self.is_adsorbed, 1.0, np.where(given > 0, given, least)),
            [1 / self.f] * self.has_potential,
        )
        # The ion whose balance gives way to electroneutrality.
        self.balancing = int(np.argmax(np.abs(self.z) * given))
        for state in (self.initial, self.held) if self.is_neutral else ():
            state[self.balancing] -= self.z @ state[: self.count] / self.z[self.balancing]

    def amounts(self, by_name: Mapping[str, float]) -> Floats:
        """A number for each species, which is 0 for those that are not named."""
        return np.array([by_name.get(name, 0) for name in self.names], dtype=float)

    def _set_initial(self, job: IonsJob, mesh: Mesh) -> None:
        c, space, nodes = self.initial[: self.count], Space(mesh), np.arange(mesh.owned)
        for row, (name, species) in zip(c, job.species.items(), strict=True):
            key = f"species.{name}.initial"
            row[:] = (
                on_unknowns(key, species.initial, space, mesh.cells, nodes)
                if species.initial
                else species.bulk
            )
        is_charged = self.is_neutral & (np.abs(self.z @ c) > NET_CHARGE * (np.abs(self.z) @ c))
        for node in np.flatnonzero(is_charged)[:1]:
            raise InputError(
                f"species: the initial state is not electroneutral: the sum of z c is "
                f"{self.z @ c[:, node]:.6g} mol/m^3 at {format_point(mesh.points[node])}"
            )

    def _set_coverages(self, job: IonsJob, mesh: Mesh) -> None:
        """Fills the sites. A species without a `coverage` is at equilibrium with its source."""
        coverages = self.amounts({name: own.coverage or 0.0 for name, own in job.adsorbed.items()})
        pulls = {
            name: own.adsorption.K * self.means[self.names.index(own.adsorption.of)]
            for name, own in job.adsorbed.items()
            if own.coverage is None and own.adsorption is not None
        }
        self.means += _isotherm(coverages, self.amounts(pulls), self.interactions)
        sites = [
            facets for name, own in job.electrodes.items() if own.sites for facets in mesh.boundary(name)
        ]
        has_sites, rows = mesh.touched_by(sites)[: mesh.owned], np.flatnonzero(self.is_adsorbed)
        self.initial[rows], self.is_held[rows] = np.outer(self.means[rows], has_sites), ~has_sites

    def _set_reservoirs(self, job: IonsJob, mesh: Mesh) -> None:
        """Holds the nodes of the bulk and the inlets, except an electrode's, which would drain them without
        limit.
        """

        def nodes_of(name: str) -> Bools:
            return mesh.touched_by(mesh.boundary(name))[: mesh.owned]

        is_free = ~np.any([np.zeros(mesh.owned), *map(nodes_of, job.electrodes)], axis=0)
        for name, boundary in sorted(job.boundaries.items()):
            if boundary.type in ("bulk", "inlet"):
                values = list(
                    self.amounts(
                        dict(zip(self.names, self.bulk, strict=True)) | (boundary.concentrations or {})
                    )
                )
                if boundary.type == "bulk" and self.has_potential:
                    values.append(boundary.potential.values[0] if boundary.potential else 0.0)
                nodes = nodes_of(name) & is_free
                self.held[: len(values), nodes], self.is_held[: len(values), nodes] = np.c_[values], True


def _isotherm(given: Floats, pulls: Floats, interactions: Floats) -> Floats:
    """The coverages `given`, and the others from theta exp(sum g theta) = K c (1 - sum theta).

    `pulls` are K c. The iteration is damped, and rises from a bare surface, which picks the lower branch.
    """
    coverages, damping = given, 1 / (1 + np.abs(interactions).sum(axis=1).max())
    for _ in range(100_000):
        shares = pulls * np.exp(-interactions @ coverages)
        change = given + (1 - given.sum()) * shares / (1 + shares.sum()) - coverages
        coverages = coverages + damping * change
        if np.abs(change).max() < 1e-14:
            break
    return coverages
