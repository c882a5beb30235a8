"""The regular cells that stand for a mesh's own when a plane wave is tuned. Lengths are in cm.

Along a unit vector n a cell has the spacing h with h^2 = 6 mean(I[s^2] - s^2), where s = n . x and I is the
linear interpolation. This is the edge's length along an axis of a slab, whatever its kind of cell.
"""

from typing import NamedTuple

import numpy as np

from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.bases.reference import tabulate
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import sheet_directions
from hpcsim.models.tissue.anatomy.fibres.mapping import given_directions
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats, unit_vectors

_CELLS = {"triangle": "triangles", "quad": "quadrilaterals", "tetra": "tetrahedra", "wedge": "prisms"}
_CELLS |= {"hexahedron": "hexahedra", "line": "lines"}
_CHUNK = 50_000  # cells at a time
# Cells are regular if their extents differ from their mean spacing by less than this share.
_REGULAR = 0.02


class Lattice(NamedTuple):
    """A value of `mesh.cells`, with a spacing along the fibres, the sheets and their normal."""

    cells: str
    spacing: tuple[float, ...]  # one for each dimension of the cells
    is_regular: bool  # whether the mesh's own cells are these, with the fibres along an edge


def lattice_of(job: TissueJob, anatomy: Anatomy, tags: list[int]) -> Lattice:
    """These regions' commonest kind of cell, with its root mean square spacings by volume. Collective."""
    mesh, blocks = anatomy.mesh, tagged(anatomy.muscle, tags)
    # A cell may be on several ranks, and counts on the one that owns its first node.
    blocks = [cells.subset(cells.nodes[:, 0] < mesh.owned) for cells in blocks]
    counts = allreduce(mesh.comm, list(map(len, blocks)))
    cells = blocks[
        max(range(len(blocks)), key=lambda k: (counts[k] > 0, blocks[k].kind.dimension, counts[k]))
    ]

    def summed() -> Floats:
        parts = (cells.subset(slice(first, first + _CHUNK)) for first in range(0, len(cells), _CHUNK))
        return sum((_moments(job, mesh, part) for part in parts), np.zeros((4, 3)))

    volume, squares, fourths, extents = allreduce(mesh.comm, together(mesh.comm, summed))[
        :, : cells.kind.dimension
    ]
    squares, fourths, extents = squares / volume, fourths / volume, extents / volume
    is_regular = np.allclose(np.sqrt([fourths, extents**2]), squares, rtol=2 * _REGULAR, atol=0)
    if len(squares) == 3 and job.tissue.conduction_velocity and job.tissue.conduction_velocity.sheet is None:
        is_regular &= bool(np.isclose(squares[1], squares[2], rtol=2 * _REGULAR, atol=0))
        squares[1:] = squares[1:].mean()
    return Lattice(_CELLS[cells.kind.name], tuple(float(f"{h:.4g}") for h in np.sqrt(squares)), is_regular)


def _moments(job: TissueJob, mesh: Mesh, cells: CellBlock) -> Floats:
    """The integrals of 1, h^2, h^4 and the squared extent, for each of the three directions."""
    corners = mesh.points[cells.nodes]
    corners = corners - corners[:, :1]
    along = np.einsum("cvx,dcx->dcv", corners, _axes(job, mesh, cells, corners))
    shapes, weights = tabulate(cells.kind, 2).values, Integrand(cells, 2).measure(mesh)
    volumes = weights.sum(axis=1)
    squares = 6 * ((along**2 @ shapes.T - (along @ shapes.T) ** 2) * weights).sum(axis=2) / volumes
    return np.array([np.ones_like(squares), squares, squares**2, np.ptp(along, axis=2) ** 2]) @ volumes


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
    normals = unit_vectors(np.cross(fibres, second))
    return np.array([fibres, np.cross(normals, fibres), normals])
