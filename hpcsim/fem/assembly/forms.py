"""Matrices and vectors of a space: the owned rows, with columns for local unknowns."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.assembly.interior_penalty import Penalty, add_faces
from hpcsim.fem.assembly.rows import empty_rows, finished
from hpcsim.fem.bases.reference import tabulate
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.spaces import Part, Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats

NONE = np.empty((0, 0))  # for an array that a kernel can do without


def stiffness(
    space: Space,
    terms: Sequence[tuple[Integrand, Conductivity]],
    penalty: Penalty | None = None,
    walls: Sequence[CellBlock] = (),
) -> csr_array:
    """Assembles K_ij = integral of factor grad N_i . sigma grad N_j.

    A discontinuous space adds its face terms, and those that impose u = 0 on the facets `walls`.
    """
    parts = [list(_parts(space, [integrand])) for integrand, _ in terms]
    rows = empty_rows(space, [part for split in parts for part, _ in split], not space.is_continuous)
    with_faces = []
    for (integrand, conductivity), split in zip(terms, parts, strict=True):
        whole = conductivity.material(integrand)
        for part, own in split:
            kind, basis, material = part.cells.kind, part.element, whole.subset(part.which)
            # On a simplex the gradients are of lower degree.
            quadrature = basis.degree if kind.is_simplex else own.quadrature
            geometry = space.mesh.points, part.cells.nodes, tabulate(kind, quadrature)
            kernels.add_stiffness(
                rows, *geometry, part.dofs, basis.table(quadrature), material, NONE, not basis.is_modal
            )
            if basis.is_modal:
                with_faces.append((part, material))
    if with_faces:
        add_faces(rows, space, with_faces, penalty or Penalty(), walls)
    return finished(space, rows)


def mass(space: Space, integrands: Sequence[Integrand]) -> csr_array:
    """Assembles M_ij = integral of factor N_i N_j."""
    parts = list(_parts(space, integrands))
    rows = empty_rows(space, [part for part, _ in parts])
    for part, integrand in parts:
        values = part.element.table(integrand.quadrature).values.T.copy()
        kernels.add_mass(rows, part.dofs, values, integrand.measure(space.mesh), NONE)
    return finished(space, rows)


def load(space: Space, integrands: Sequence[Integrand]) -> Floats:
    """Assembles b_i = integral of factor N_i. For linear elements these are the lumped masses."""
    vector = np.zeros(space.owned)
    for part, integrand in _parts(space, integrands):
        local = integrand.measure(space.mesh) @ part.element.table(integrand.quadrature).values
        vector += np.bincount(part.dofs.ravel(), local.ravel(), minlength=space.owned)[: space.owned]
    return vector


def summed_at_nodes(mesh: Mesh, cells: CellBlock, at_corners: Floats) -> Floats:
    """For each owned node, the sum of what the cells give to that corner."""
    weights = np.broadcast_to(at_corners, cells.nodes.shape).ravel()
    return np.bincount(cells.nodes.ravel(), weights, minlength=mesh.owned)[: mesh.owned].astype(float)


def centre_gradients(mesh: Mesh, cells: CellBlock) -> Floats:
    """The gradients of the shape functions in the middle of each cell: (cells, vertices, 3)."""
    return kernels.first_gradients(mesh.points, cells.nodes, tabulate(cells.kind, "centre"))


def _parts(space: Space, integrands: Sequence[Integrand]) -> Iterator[tuple[Part, Integrand]]:
    """Splits the integrands by the degree of their cells, and gives each part a rule that suits
    its degree.
    """
    for integrand in integrands:
        for part in space.parts([integrand.cells]):
            quadrature = part.element.quadrature if integrand.quadrature == "gauss" else integrand.quadrature
            factor = integrand.factor
            yield (
                part,
                Integrand(
                    part.cells, quadrature, factor[part.which] if isinstance(factor, np.ndarray) else factor
                ),
            )
