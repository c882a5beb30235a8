"""The strip's cells, which stand for a mesh's own when a plane wave is tuned. Lengths are in cm.

A wave along the coordinate s sees the error e = I[s^2] - s^2 of the linear interpolation I. Its mean gives
the spacing h, by h^2 = 6 mean(e). Its slope at right angles to s lets the wave feel the conductivity in that
direction too. A strip's cells are stretched and sheared until they have the mesh's h and its mean squares
of those slopes. Along an axis of a slab, h is the edge's length and there is no shear.
"""

import functools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpcsim.fem.bases.reference import tabulate
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock, CellKind
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.generate.slab import slab
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import sheet_directions
from hpcsim.models.tissue.anatomy.fibres.mapping import given_directions
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats, scrambled, unit_vectors

_CELLS = {"triangle": "triangles", "quad": "quadrilaterals", "tetra": "tetrahedra", "wedge": "prisms"}
_CELLS |= {"hexahedron": "hexahedra", "line": "lines"}
_SAMPLE = 30_000  # cells, of a larger mesh
# Spacings within this share of each other count as equal, and a slope below this share of h as none.
_REGULAR = 0.02
# The two directions across the fibres are tuned as one if they differ by less than this share of h.
_ALIKE = 0.1


class Lattice(NamedTuple):
    """A region's cells along the fibres, the sheets and their normal, as far as they have dimensions."""

    cells: str  # as in mesh.cells
    spacing: tuple[float, ...]
    slopes: tuple[tuple[float, ...], ...]  # the root mean square of de/dx_b for s = x_a, in row a
    is_regular: bool  # whether all cells are a slab's, with the fibres along an edge


@functools.cache
def strip_edges(lattice: Lattice, axis: int) -> Floats:
    """How far a strip's cell reaches along `axis`, with its edge along each axis."""
    spacing, along = np.array(lattice.spacing), np.arange(len(lattice.spacing)) == axis
    if not any(lattice.slopes[axis]):
        return along * spacing
    from scipy.optimize import least_squares

    box = slab(MPI.COMM_SELF, [1.0] * len(along), [], [1.0] * len(along), 0)
    unit = build_slice(MPI.COMM_SELF, box, lattice.cells)
    (cells,), wanted = unit.cells, np.where(along, spacing, lattice.slopes[axis]) / spacing[axis]
    corners = unit.points[cells.nodes][..., : len(along)]

    def misfit(edges: Floats) -> Floats:
        sheared = np.where(along, (corners @ edges)[..., None], corners * spacing / spacing[axis])
        volume, squares, _, *slopes = _moments(cells.kind, sheared)[:, axis]
        return np.sqrt(np.where(along, squares, slopes) / volume) - wanted

    # A slab's simplices are sheared along their common diagonal. The other way they spread a wave too much.
    found = least_squares(misfit, np.where(along, 1.0, 0.1), bounds=(0.3 * along, 2.0))
    return spacing[axis] * found.x.round(3)


def lattice_of(job: TissueJob, anatomy: Anatomy, tags: list[int]) -> Lattice:
    """These regions' commonest kind of cell, with its means by volume. Collective."""
    mesh, blocks = anatomy.mesh, tagged(anatomy.muscle, tags)
    # A cell may be on several ranks, and counts on the one that owns its first node.
    blocks = [cells.subset(cells.nodes[:, 0] < mesh.owned) for cells in blocks]
    counts = allreduce(mesh.comm, list(map(len, blocks)))
    which = max(range(len(blocks)), key=lambda k: (counts[k] > 0, blocks[k].kind.dimension, counts[k]))
    cells, stride = blocks[which], np.uint64(1 + counts[which] // _SAMPLE)
    cells = cells.subset(scrambled(mesh.node_ids[cells.nodes].sum(axis=1)) % stride == 0)
    corners, dimension = mesh.points[cells.nodes], cells.kind.dimension
    axes = together(mesh.comm, lambda: _axes(job, mesh, cells, corners - corners[:, :1]))
    turned = np.einsum("cvx,acx->cva", corners, axes[:dimension])
    sums = allreduce(mesh.comm, _moments(cells.kind, turned, cells.cross_sections))
    squares, fourths, slopes = sums[1] / sums[0], sums[2] / sums[0], sums[3:].T / sums[0, 0]
    slopes *= (slopes > _REGULAR**2 * squares[:, None]) * (1 - np.eye(dimension))
    is_regular = not slopes.any() and np.allclose(np.sqrt(fourths), squares, rtol=2 * _REGULAR, atol=0)
    if dimension == 3 and job.tissue.conduction_velocity and job.tissue.conduction_velocity.sheet is None:
        is_regular &= bool(np.isclose(squares[1], squares[2], rtol=2 * _REGULAR, atol=0))
        swap, table = [0, 2, 1], np.sqrt(slopes + np.diag(squares))
        if np.abs(table - table[swap][:, swap]).max() < _ALIKE * table[1, 1]:
            squares, slopes = (squares + squares[swap]) / 2, (slopes + slopes[swap][:, swap]) / 2
    spacing, *rows = (tuple(float(f"{x:.4g}") for x in row) for row in np.sqrt([squares, *slopes]))
    return Lattice(_CELLS[cells.kind.name], spacing, tuple(rows), is_regular)


def _moments(kind: CellKind, corners: Floats, sections: Floats | float = 1.0) -> Floats:
    """The integrals of 1, h^2, h^4 and each squared slope, with a column for each axis as s.

    `corners` is (cells, vertices, axes), with as many axes as the cells have dimensions. Lines count by
    their cross-sections.
    """
    table, corners = tabulate(kind, 2), corners - corners[:, :1]
    gradients = table.gradients[..., : kind.dimension]
    jacobians = np.einsum("qvr,cva->cqra", gradients, corners)
    weights, places = np.abs(np.linalg.det(jacobians)) * table.weights * sections, table.values @ corners
    volumes = weights.sum(axis=1)
    squares = 6 * np.einsum("cq,cqa->ca", weights, table.values @ corners**2 - places**2) / volumes[:, None]
    slopes = np.linalg.solve(jacobians, np.einsum("qvr,cva->cqra", gradients, corners**2))
    of_cells = volumes @ np.array([np.ones_like(squares), squares, squares**2])
    return np.vstack([of_cells, np.einsum("cq,cqba->ba", weights, slopes**2)])


def _axes(job: TissueJob, mesh: Mesh, cells: CellBlock, corners: Floats) -> Floats:
    """The fibres, the sheets and their normal, as (3, cells, 3). In a flat cell the first two lie in it."""
    if cells.kind.dimension == 1:
        return np.array([unit_vectors(corners[:, 1])] * 3)
    fibres, sheets = given_directions(mesh, cells, job.tissue.fibres), job.tissue.sheets
    if cells.kind.dimension == 2:
        normals = unit_vectors(np.cross(corners[:, 1], corners[:, -1]))
        within = unit_vectors(np.cross(normals, fibres))
        # Without anisotropy the fibres are arbitrary, and may leave the cell at right angles.
        within = np.where(within.any(axis=1, keepdims=True), within, unit_vectors(corners[:, 1]))
        return np.array([np.cross(within, normals), within, normals])
    second = np.eye(3)[np.abs(fibres).argmin(axis=1)]
    if sheets is not None:
        second = sheet_directions(mesh, cells, sheets, fibres)
    elif not cells.kind.is_simplex:
        # In a mesh of layers the fibres lie within those, and a wave through the wall passes one at a time.
        edges = tabulate(cells.kind, "centre").gradients[0].T @ corners
        faces = unit_vectors(np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]]))
        along = np.abs(np.einsum("cex,cx->ce", faces, fibres)).round(6)
        second = faces[np.arange(len(faces)), along.argmin(axis=1)]
    normals = unit_vectors(np.cross(fibres, second))
    return np.array([fibres, np.cross(normals, fibres), normals])
