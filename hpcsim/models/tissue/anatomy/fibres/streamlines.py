"""Fibres on a mesh that does not follow them.

Values are given and returned on the owned nodes. The public functions are collective.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import ConvexHull

from hpcsim.fem.assembly.forms import centre_gradients, stiffness, summed_at_nodes
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.spaces import Space
from hpcsim.linalg.dirichlet import DirichletProblem
from hpcsim.linalg.matrices import renumbered
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.derived.laplace import diffusion_problem
from hpcsim.parallel.collective import allgather_rows, on_any_rank
from hpcsim.support.arrays import Bools, Floats, unit_vectors
from hpcsim.support.errors import InputError

# Diffusion across the fibres, relative to that along them. It only keeps the matrix regular.
_SMOOTHING = 1e-6
# A fibre ends where the sine of its angle with the surface exceeds this. Less may be only faceting.
_STEEP = 0.25


def _outside(mesh: Mesh, muscle: list[CellBlock]) -> Bools:
    return ~mesh.touched_by(muscle)[: mesh.owned]


def laplace_directions(mesh: Mesh, muscle: list[CellBlock], start: Bools, end: Bools) -> list[Floats]:
    """In each cell, the direction of grad u, where u is harmonic, 0 at the start and 1 at the end."""
    problem = diffusion_problem("fibres", mesh, muscle, start | end)
    u = mesh.with_ghosts(problem.solve(0.0, end.astype(float)))
    return [
        unit_vectors(np.einsum("cv,cvx->cx", u[cells.nodes], centre_gradients(mesh, cells)))
        for cells in muscle
    ]


def _weighted_gradients(mesh: Mesh, cells: CellBlock) -> Floats:
    return centre_gradients(mesh, cells) * Integrand(cells, "centre").measure(mesh)[:, :, None]


def _surface_normals(mesh: Mesh, muscle: list[CellBlock]) -> Floats:
    """The integral of grad N_i, which is node i's share of the surface times the outward normal."""
    normals, size = np.zeros((mesh.owned, 3)), np.zeros(mesh.owned)
    for cells in muscle:
        gradients = _weighted_gradients(mesh, cells)
        normals += np.column_stack([summed_at_nodes(mesh, cells, gradients[:, :, axis]) for axis in range(3)])
        size += summed_at_nodes(mesh, cells, np.linalg.norm(gradients, axis=2))
    return normals * (np.linalg.norm(normals, axis=1) > 0.1 * size)[:, None]


def fibre_ends(mesh: Mesh, muscle: list[CellBlock], direction: Floats) -> tuple[Bools, Bools]:
    """The nodes where fibres enter the muscle, and those where they leave."""
    crossing = (unit_vectors(_surface_normals(mesh, muscle)) * direction).sum(axis=1)
    ends = crossing < -_STEEP, crossing > _STEEP
    if not all(on_any_rank(mesh.comm, end.any()) for end in ends):
        raise InputError(
            "tissue.fibres: junctions and territories need fibres that start and end on the surface"
        )
    return ends


class Transport:
    """Solves a . grad s = source by least squares, with s given where the fibres start. Collective."""

    def __init__(self, mesh: Mesh, muscle: list[CellBlock], directions: list[Floats], start: Bools) -> None:
        sigmas = [Conductivity(1.0, _SMOOTHING, a) for a in directions]
        self._problem = diffusion_problem("fibres", mesh, muscle, start, sigmas)
        self._unit_source = np.zeros(mesh.owned)
        for cells, a in zip(muscle, directions, strict=True):
            along = np.einsum("cvx,cx->cv", _weighted_gradients(mesh, cells), a)
            self._unit_source += summed_at_nodes(mesh, cells, along)

    def distance(self) -> Floats:
        return self._problem.solve(self._unit_source, 0.0)

    def carried(self, at_start: Floats) -> Floats:
        return self._problem.solve(0.0, at_start)


def sharpened(
    mesh: Mesh, muscle: list[CellBlock], directions: list[Floats], nodal: Floats, start: Bools, labels: Floats
) -> Floats:
    """Labels from a . grad s = 0 by streamline upwinding (SUPG), which blurs far less than least squares.

    Where fibres graze into the surface, the least-squares `labels` serve as the inflow.
    """
    inflow = np.maximum(0.0, -(_surface_normals(mesh, muscle) * nodal).sum(axis=1))
    matrix, terms = diags_array(inflow, shape=(mesh.owned, len(mesh.points))).tocsr(), []
    for cells, a in zip(muscle, directions, strict=True):
        slopes = np.einsum("cvx,cx->cv", centre_gradients(mesh, cells), a)
        half_lengths = 1 / np.maximum(np.abs(slopes).sum(axis=1), 1e-30)
        terms.append((Integrand(cells, factor=half_lengths), Conductivity(1.0, _SMOOTHING, a)))
        shares = np.broadcast_to(Integrand(cells, "centre").measure(mesh) / slopes.shape[1], slopes.shape)
        layout = (cells.nodes.ravel(), np.arange(0, slopes.size + 1, slopes.shape[1]))
        test, trial = (
            csr_array((v.ravel(), *layout), shape=(len(cells), len(mesh.points))) for v in (shares, slopes)
        )
        matrix = matrix + (test.T @ trial).tocsr()[: mesh.owned]
    matrix = renumbered(matrix + stiffness(Space(mesh), terms), mesh.rows, mesh.node_count)
    problem = DirichletProblem(mesh.comm, "labels", matrix, start | _outside(mesh, muscle), is_elliptic=False)
    return np.column_stack([problem.solve(inflow * label, label) for label in labels.T])


def mid_section(mesh: Mesh, muscle: list[CellBlock], level: Floats) -> Floats:
    """The convex outline of the muscle where `level` passes zero."""
    level, crossings = mesh.with_ghosts(level), [np.empty((0, 3))]
    for cells in muscle:
        for a, b in cells.kind.edges:
            cut = cells.nodes[(level[cells.nodes[:, a]] < 0) != (level[cells.nodes[:, b]] < 0)]
            share = (level[cut[:, a]] / (level[cut[:, a]] - level[cut[:, b]]))[:, None]
            crossings.append((1 - share) * mesh.points[cut[:, a]] + share * mesh.points[cut[:, b]])
    points = np.unique(allgather_rows(mesh.comm, np.unique(np.concatenate(crossings), axis=0)), axis=0)
    centred = points - points.mean(axis=0)
    flat = centred @ np.linalg.svd(centred, full_matrices=False)[2].T
    if mesh.dimension == 2:
        return points[np.sort([flat[:, 0].argmin(), flat[:, 0].argmax()])]
    return points[ConvexHull(flat[:, :2]).vertices]
