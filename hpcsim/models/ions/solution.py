"""The species of an electrolyte, and its state at the start and at the reservoirs."""

import numpy as np

from hpcsim.fem.spaces import Space
from hpcsim.job.ions.conflicts import NET_CHARGE
from hpcsim.job.ions.job import IonsJob
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.electrodes.kinetics import FARADAY, GAS_CONSTANT
from hpcsim.models.values import on_unknowns
from hpcsim.parallel.collective import allreduce, allreduce_max, together
from hpcsim.support.arrays import Bools, Floats
from hpcsim.support.errors import InputError, format_point

VACUUM_PERMITTIVITY = 8.8541878128e-12


class Solution:
    """The species' charges, scales, initial values and reservoirs. Creating it is collective.

    A state is an array (fields, owned nodes): the concentrations in mol/m^3, and then U in V if there is one.
    """

    def __init__(self, job: IonsJob, mesh: Mesh) -> None:
        self.names, self.count = list(job.species), len(job.species)
        self.f = FARADAY / (GAS_CONSTANT * job.electrolyte.temperature)
        self.z = np.array([species.z for species in job.species.values()], dtype=float)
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
        # A species that is absent so far is made from the others.
        least = given[given > 0].min() if given.any() else 1.0
        self.scales = np.append(np.where(given > 0, given, least), [1 / self.f] * self.has_potential)
        # The ion whose balance gives way to electroneutrality.
        self.balancing = int(np.argmax(np.abs(self.z) * given))
        for state in (self.initial, self.held) if self.is_neutral else ():
            state[self.balancing] -= self.z @ state[: self.count] / self.z[self.balancing]

    def amounts(self, by_name: dict[str, int] | dict[str, float]) -> Floats:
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
