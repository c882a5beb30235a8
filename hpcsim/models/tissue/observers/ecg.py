"""ECG leads and electrograms, from phi at the electrodes.

The monodomain has no phi, and takes that of an unbounded conductor around it (the pseudo-ECG):

    phi(x) = -1 / (4 pi sigma) integral of sigma_i grad V . grad G dy,    G = 1 / |y - x|.

An electrode of radius a reads the mean of that over a ball, so that G = (3 a^2 - r^2) / (2 a^3) within it.
"""

import numpy as np

from hpcsim.fem.assembly.forms import stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.bases.reference import tabulate
from hpcsim.fem.geometry import longest_edges
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.probes import Probes, locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CROSS_SECTION
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import Terms, intracellular
from hpcsim.models.tissue.equations import Equations
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats, in_3d

# Within this many cells of an electrode, G changes too quickly to be interpolated.
_NEAR = 3
_MOST_POINTS = 12  # of quadrature along an axis


class Leads:
    """The leads of a job's [ecg], in mV. Creating it and its methods are collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> None:
        assert job.ecg is not None
        self._section, self._comm = job.ecg, anatomy.mesh.comm
        self.names = list(job.ecg.weights)
        self._points = np.array([in_3d(point) for point in job.ecg.electrodes.values()])
        self._matrix = np.array(
            [[lead.get(name, 0.0) for name in job.ecg.electrodes] for lead in job.ecg.weights.values()]
        )
        self._probes: Probes = locate(
            anatomy.spaces.outer, self._points, None if job.has_potential else anatomy.muscle
        )
        if job.has_potential:
            self._probes.refuse_strays(
                [f"ecg.electrodes.{name}" for name in job.ecg.electrodes], self._points, "body"
            )
        else:
            self._weights = self._matrix @ self._lead_fields(job, anatomy, equations)

    def _radii(self) -> Floats:
        """Each electrode's radius in cm. Without a diameter it is 0, or half a cell that near the tissue."""
        if self._section.diameter is not None:
            return np.full(len(self._points), self._section.diameter / 2)
        halves = self._probes.cell_sizes / 2
        return np.where(self._probes.gaps < halves, halves, 0.0)

    def _lead_fields(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> Floats:
        space, muscle = (
            anatomy.spaces.inner,
            [Integrand(cells, equations.quadrature) for cells in anatomy.muscle],
        )
        terms = together(self._comm, lambda: intracellular(job, anatomy, 0, muscle))
        matrix, places = stiffness(space, terms), space.interpolated(space.mesh.points)[: space.owned]
        convert, fields = space.conversion(None, to_values=False), []
        for point, radius in zip(self._points, self._radii(), strict=True):
            kernel = space.with_ghosts(convert(_kernel(places - point, radius)[0]))
            fields.append(
                matrix @ kernel + (_near_part(space, terms, kernel, point, radius) if radius else 0)
            )
        depth = self._depth(anatomy) / (4 * np.pi * self._section.sigma)
        return -depth * np.array(fields)[:, equations.compartments.transfer.site_of]

    def _depth(self, anatomy: Anatomy) -> float:
        """The volume in cm^3 for each unit of the cells' measure."""
        mesh, thickness = anatomy.mesh, self._section.thickness
        if mesh.dimension == 1 and CROSS_SECTION not in mesh.cells[0].fields:
            return np.pi / 4 * thickness**2
        return thickness if mesh.dimension == 2 else 1.0

    def from_potential(self, phi: Floats, gauge: float) -> Floats:
        return self._matrix @ (self._probes.read(phi) - gauge)

    def from_membranes(self, coefficients: Floats) -> Floats:
        return allreduce(self._comm, self._weights @ coefficients)


def _kernel(offsets: Floats, radius: float) -> tuple[Floats, Floats]:
    """G in 1/cm at these offsets from an electrode, and its gradient."""
    distances = np.linalg.norm(offsets, axis=-1)
    reach = np.maximum(distances, max(radius, 1e-9))
    return (3 - (distances / reach) ** 2) / 2 / reach, -offsets / reach[..., None] ** 3


def _near_part(space: Space, terms: Terms, interpolated: Floats, point: Floats, radius: float) -> Floats:
    """The integrals of grad N_i . sigma grad(G - its interpolant) over the cells near an electrode."""
    points, moments = space.mesh.points, np.zeros(len(space.rows))
    for integrand, conductivity in terms:
        sizes = longest_edges(points, integrand.cells)
        distances = np.linalg.norm(integrand.cells.mean(points) - point, axis=1)
        counts = np.clip(np.ceil(4 * sizes / np.maximum(distances - sizes / 2, radius)), 3, _MOST_POINTS)
        counts[distances > radius + _NEAR * sizes] = 0
        for count in np.unique(counts[counts > 0]).astype(int).tolist():
            near = np.flatnonzero(counts == count)
            cells = Integrand(integrand.cells.subset(near))
            material = conductivity.subset(near).material(cells)
            for part in space.parts([cells.cells]):
                order, nodes = count + part.element.degree - 1, part.cells.nodes
                tables = points, nodes, tabulate(part.cells.kind, order), part.element.table(order)
                miss = _kernel(tables[2].values @ points[nodes] - point, radius)[1]
                miss -= kernels.field_gradients(*tables, interpolated[part.dofs])
                np.add.at(
                    moments, part.dofs, kernels.flux_moments(*tables, material.subset(part.which), miss)
                )
    return moments[: space.owned]
