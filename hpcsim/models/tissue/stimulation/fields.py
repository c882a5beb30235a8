"""The potential of a unit current through each patch of the stimulators' contacts, in kohm.

It solves K_phi z = b, so the fibres conduct with their membranes at rest. A needle's near field comes from
the closed form of fem/point_sources.py, since no mesh resolves it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcsim.fem.bases.reference import shape_functions
from hpcsim.fem.point_sources import NearPart, remainder
from hpcsim.fem.probes import locate
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import conductor, tensors_of
from hpcsim.models.tissue.anatomy.contacts import PlacedContact
from hpcsim.models.tissue.anatomy.fibres.mapping import given_directions
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.observers.emg import Gauge
from hpcsim.models.tissue.solvers.potential import StaticSolver
from hpcsim.parallel.collective import global_min, together
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import RunError

_REACH = 4.0  # the radius of a needle's near part, in longest edges of the cell at its tip


class _NearField(NamedTuple):
    """What a needle's potential has beyond the mesh's: psi less its interpolant."""

    psi: NearPart
    tip: Floats
    core: float  # within this stretched distance, which is inside the metal, psi is smoothed
    interpolant: Floats


class PatchFields:
    """The potentials of all patches, in the order of `anatomy.contacts`. Its methods are collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations, solver: StaticSolver) -> None:
        gauge, self._quadrature = Gauge(anatomy, equations), equations.quadrature
        self._job, self._anatomy, self._space = job, anatomy, anatomy.spaces.outer
        self._near: dict[int, _NearField] = {}
        patches = [(contact, patch) for contact in anatomy.contacts for patch in contact.patches]
        self.areas = np.array([patch.areas.sum() for _, patch in patches])
        points = np.vstack([patch.points for _, patch in patches])
        of_patch = np.repeat(np.arange(len(patches)), [len(patch.areas) for _, patch in patches])
        means = (of_patch == np.arange(len(patches))[:, None]) * np.concatenate([p.areas for _, p in patches])
        means, probes = means / self.areas[:, None], locate(self._space, points)
        self.on_mesh = np.empty((len(patches), self._space.owned))
        for number, (contact, _) in enumerate(patches):
            load = (
                means[number] @ probes.weights
                if contact.section.tip is None
                else self._needle(number, contact)
            )
            try:
                field = solver.response(load if gauge.weights is None else load - gauge.weights)
            except RunError as error:
                raise RunError(f"set-up, the field of {contact.key}: {error}") from None
            self.on_mesh[number] = field - gauge(field)
        # The mean potential over each patch, for a unit current through each.
        self.resistances = means @ self.at(points, probes.read)

    def at(self, points: Floats, read: Callable[[Floats], Floats]) -> Floats:
        """The potentials as (points, patches). `read` interpolates a field of the mesh at these points."""
        return np.column_stack([self.of(unit, points, read) for unit in np.eye(len(self.areas))])

    def of(self, currents: Floats, points: Floats, read: Callable[[Floats], Floats]) -> Floats:
        """The potential in mV at these points, for the patches' currents in uA."""
        smooth, near = currents @ self.on_mesh, np.zeros(len(points))
        for number, (psi, tip, core, interpolant) in self._near.items():
            if currents[number]:
                smooth -= currents[number] * interpolant
                near += psi.at_points(points, tip[None], currents[[number]], core)
        return read(smooth) + near

    def current_density(self, currents: Floats) -> Floats:
        """|sigma grad phi| outside the fibres at the owned unknowns, in uA/cm^2, from the cells' middles."""
        space, mesh = self._space, self._anatomy.mesh
        phi, sums = space.with_ghosts(currents @ self.on_mesh), np.zeros((2, space.owned))
        for cells, tensors in together(mesh.comm, lambda: list(self._conductivities())):
            for part in space.parts([cells]):
                middle = np.mean(cells.kind.vertices, axis=0)[None]
                tangents = shape_functions(cells.kind, middle)[1][0].T @ mesh.points[part.cells.nodes]
                slopes = np.linalg.solve(
                    tangents, (phi[part.dofs] @ part.element.gradients(middle)[0])[..., None]
                )
                sizes = np.linalg.norm((tensors[part.which] @ slopes)[..., 0], axis=1)
                sums += [space.summed(part.cells, sizes), space.summed(part.cells, 1.0)]
        return sums[0] / np.maximum(sums[1], 1)

    def _conductivities(self) -> Iterator[tuple[CellBlock, Floats]]:
        for integrand, conductivity in conductor(self._job, self._anatomy):
            if conductivity.fibres is None and np.any(conductivity.along != conductivity.across):
                lines = given_directions(self._anatomy.mesh, integrand.cells, self._job.tissue.fibres)
                conductivity = replace(conductivity, fibres=lines)
            if len(integrand.cells):
                yield integrand.cells, tensors_of(integrand, conductivity)

    def _needle(self, number: int, contact: PlacedContact) -> Floats:
        """Splits off a needle's near field, and returns the load of the rest."""
        mesh, tip = self._anatomy.mesh, contact.centre
        probe, nearest = locate(self._space, tip[None]), []
        for cells, tensors in together(mesh.comm, lambda: list(self._conductivities())):
            middles = cells.mean(mesh.points)
            gaps = np.linalg.norm(middles - tip, axis=1).round(9)
            best = np.lexsort((*middles.T, gaps))[0]  # ties break alike on any rank count
            nearest.append(((gaps[best], *middles[best, ::-1]), tensors[best]))
        size = float(probe.cell_sizes[0])
        sigma = global_min(mesh.comm, min(nearest, key=lambda entry: entry[0], default=None))[1]
        psi = NearPart(sigma, max(_REACH * size, 4 * contact.section.radius))
        smooth = remainder(self._space, psi, tip[None], np.ones(1), size, self._quadrature)
        core = contact.section.radius * np.linalg.eigvalsh(psi.stretch)[0]
        self._near[number] = _NearField(psi, tip, core, smooth.interpolant)
        return smooth.load + smooth.left @ probe.weights
