"""Coordinates in the walls of one or two ventricles, from solutions of Laplace's equation."""

from dataclasses import dataclass

import numpy as np

from hpcsim.fem.assembly.forms import centre_gradients, summed_at_nodes
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.job.regions import VentriclesSection
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.faces import sides_on
from hpcsim.models.derived.laplace import diffusion_problem
from hpcsim.models.values import check_boundary
from hpcsim.parallel.collective import allreduce, global_min, on_any_rank
from hpcsim.support.arrays import Bools, Floats, unit_vectors
from hpcsim.support.errors import InputError, format_point

# A base gives no axis if its mean normal is shorter than this, as that of the rings of valves is.
_FLAT_BASE = 0.5


@dataclass
class Walls:
    """The ventricles at the nodes of a mesh's slice. The coordinates are NaN outside the myocardium.

    There is a harmonic function for the endocardium, the epicardium and any right endocardium, in this
    order. Each is 1 on its own surface and 0 on the others, so their sum is 1.
    """

    axis: Floats  # the unit vector from the apex to the base
    length: float  # along it, in cm
    potentials: Floats  # (nodes, surfaces)
    gradients: Floats  # (nodes, surfaces, 3), in 1/cm
    coordinates: dict[str, Floats]


@dataclass
class _Surface:
    """A surface of the myocardium at the owned nodes: which lie on it, and their shares of its area."""

    nodes: Bools
    normals: Floats  # outwards, and as long as the node's share in cm^2


def find_walls(section: VentriclesSection, mesh: Mesh, tags: list[int]) -> Walls:
    """Solves for the coordinates in the regions with these tags. Collective."""
    if mesh.dimension < 3:
        raise InputError("ventricles: a wall needs a 3D mesh, and this one has no volume cells")
    cells = [block.subset(np.isin(block.tags, tags)) for block in mesh.cells if block.kind.dimension == 3]
    surfaces = {key: _surface(mesh, cells, key, names) for key, names in section.walls.items()}
    base = _surface(mesh, cells, "base", section.base)
    _refuse_contact(mesh, surfaces)
    on = np.column_stack([surface.nodes for surface in surfaces.values()])
    problem = diffusion_problem("ventricles", mesh, cells, on.any(axis=1))
    others = np.column_stack([problem.solve(0.0, column.astype(float)) for column in on.T[1:]])
    potentials = np.column_stack([1 - others.sum(axis=1), others]).clip(0, 1)
    gradients = _gradients(mesh, cells, potentials, list(surfaces.values()))

    inside = mesh.touched_by(cells)[: mesh.owned]
    axis = _axis(mesh, base) if section.axis is None else unit_vectors(np.array(section.axis))
    apicobasal, length = _apicobasal(mesh, cells, inside, base, axis)
    coordinates = {"transmural": 1 - potentials[:, ::2].max(axis=1), "apicobasal": apicobasal}
    if section.right_endocardium is not None:
        problem = diffusion_problem("ventricles", mesh, cells, on[:, 0] | on[:, 2])
        coordinates["transventricular"] = problem.solve(0.0, on[:, 2].astype(float)).clip(0, 1)
    coordinates = {name: mesh.to_slice(np.where(inside, own, np.nan)) for name, own in coordinates.items()}
    return Walls(axis, length, mesh.to_slice(potentials), mesh.to_slice(gradients), coordinates)


def _surface(mesh: Mesh, cells: list[CellBlock], key: str, names: tuple[str, ...]) -> _Surface:
    for name in names:
        check_boundary(f"ventricles.{key}", name, mesh.boundaries)
    nodes, normals = np.zeros(len(mesh.points), dtype=bool), np.zeros_like(mesh.points)
    for name in dict.fromkeys(names):
        found = [sides for part in mesh.boundary(name) for sides, _ in sides_on(mesh.node_ids, cells, part)]
        if not on_any_rank(mesh.comm, found):
            raise InputError(f"ventricles.{key}: the boundary '{name}' does not touch the myocardium")
        for sides in found:
            own = cells[sides.block].subset(sides.cells)
            face = own.nodes[:, sides.corners]
            corners = mesh.points[face]
            areas = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2
            areas *= np.sign((areas * (corners.mean(axis=1) - own.mean(mesh.points))).sum(axis=1))[:, None]
            nodes[face] = True
            np.add.at(normals, face, areas[:, None] / face.shape[1])
    return _Surface(nodes[: mesh.owned], normals[: mesh.owned])


def _refuse_contact(mesh: Mesh, surfaces: dict[str, _Surface]) -> None:
    shared = np.flatnonzero(sum(surface.nodes.astype(int) for surface in surfaces.values()) > 1)
    found = [
        (mesh.node_ids[node], mesh.points[node], [key for key, own in surfaces.items() if own.nodes[node]])
        for node in shared[:1]
    ]
    if first := global_min(mesh.comm, next(iter(found), None)):
        _, place, keys = first
        raise InputError(
            f"ventricles: '{keys[0]}' and '{keys[1]}' touch at {format_point(place)}, so the wall has no "
            "thickness there; check their boundaries, between which only the base may lie"
        )


def _gradients(mesh: Mesh, cells: list[CellBlock], potentials: Floats, surfaces: list[_Surface]) -> Floats:
    """The potentials' gradients at the owned nodes, as means by volume over the cells around each."""
    local = mesh.with_ghosts(potentials)
    sums, volumes = np.zeros((mesh.owned, len(surfaces), 3)), np.full(mesh.owned, 1e-300)
    for block in cells:
        sizes = Integrand(block, "centre").measure(mesh)
        own = np.einsum("cvs,cvx->csx", local[block.nodes], centre_gradients(mesh, block))
        volumes += summed_at_nodes(mesh, block, sizes)
        for s, x in np.ndindex(own.shape[1:]):
            sums[:, s, x] += summed_at_nodes(mesh, block, sizes * own[:, s, x, None])
    gradients = sums / volumes[:, None, None]
    # The exact gradients are normal to a surface, which that mean misses by some degrees on a coarse mesh.
    # The floor serves a node whose cells have all their corners on the surface.
    for number, surface in enumerate(surfaces):
        rates = -np.linalg.norm(gradients[surface.nodes], axis=2) - 1e-6
        rates[:, number] -= rates.sum(axis=1)
        gradients[surface.nodes] = rates[:, :, None] * unit_vectors(surface.normals[surface.nodes])[:, None]
    return gradients


def _axis(mesh: Mesh, base: _Surface) -> Floats:
    """The mean outward normal of the base."""
    normal = allreduce(mesh.comm, base.normals.sum(axis=0))
    if np.linalg.norm(normal) <= _FLAT_BASE * allreduce(
        mesh.comm, np.linalg.norm(base.normals, axis=1).sum()
    ):
        raise InputError(
            "ventricles.axis: the base faces no one way, so it does not show the long axis; "
            "give that as a vector from the apex to the base"
        )
    return unit_vectors(normal)


def _apicobasal(
    mesh: Mesh, cells: list[CellBlock], inside: Bools, base: _Surface, axis: Floats
) -> tuple[Floats, float]:
    """The coordinate that is 0 at the apex and 1 on the base, and the length in cm that it spans.

    It is the height along the axis, plus the harmonic function that levels the base. Holding only the apex
    at 0 would crowd most of the range into its first few cells, and the more so the finer the mesh.
    """
    depths = -mesh.points[: mesh.owned] @ axis
    depths -= diffusion_problem("ventricles", mesh, cells, base.nodes).solve(0.0, depths)
    length = float(allreduce(mesh.comm, depths[inside].max(initial=0.0), "max"))
    if length <= allreduce(mesh.comm, -depths[inside].min(initial=0.0), "max"):
        raise InputError(
            "ventricles: along the long axis, most of the myocardium lies beyond its base; "
            "check 'base', and that any 'axis' points from the apex to the base"
        )
    return (1 - depths / length).clip(0, 1), length
