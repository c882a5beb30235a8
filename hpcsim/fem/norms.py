"""How far a field is from a known function."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.bases.reference import Table, face_rule, table_at, tabulate
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.spaces import Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import shared_faces
from hpcsim.parallel.collective import allreduce, together
from hpcsim.support.arrays import Floats

Function = Callable[[Floats], Floats]  # of (..., 3) places


def errors(
    space: Space,
    blocks: Sequence[CellBlock],
    values: Floats,
    exact: Function,
    gradient: Function | None = None,
    up_to_constant: bool = False,
) -> tuple[float, float]:
    """The errors in the L2 norm and in the broken H1 seminorm. Collective.

    `values` are at the owned unknowns' points.
    """
    mesh, local = space.mesh, space.with_ghosts(space.conversion(None, to_values=False)(values))

    def misses() -> Iterator[tuple[Floats, Floats, float]]:
        for part in space.parts([block.subset(block.nodes[:, 0] < mesh.owned) for block in blocks]):
            count, nodes = part.element.degree + 2, part.cells.nodes
            table, basis = tabulate(part.cells.kind, count), part.element.table(count)
            weights, places = Integrand(part.cells, count).measure(mesh), table.values @ mesh.points[nodes]
            slope = 0.0
            if gradient is not None:
                slopes = kernels.field_gradients(mesh.points, nodes, table, basis, local[part.dofs])
                wanted = _tangential(table, mesh.points[nodes], gradient(places))
                slope = (weights * ((slopes - wanted) ** 2).sum(axis=2)).sum()
            yield weights, local[part.dofs] @ basis.values.T - exact(places), slope

    found: list[tuple[Floats, Floats, float]] = together(mesh.comm, lambda: list(misses()))
    sums = np.sum([(weights.sum(), (weights * miss).sum(), slope) for weights, miss, slope in found], axis=0)
    volume, summed, slope = allreduce(mesh.comm, sums)
    mean = up_to_constant * summed / volume
    square = allreduce(mesh.comm, sum((weights * (miss - mean) ** 2).sum() for weights, miss, _ in found))
    return float(np.sqrt(square)), float(np.sqrt(slope))


def _tangential(table: Table, corners: Floats, vectors: Floats) -> Floats:
    """The parts of (cells, points, 3) vectors that lie along a line or within a surface."""
    if table.dimension == 3:
        return vectors
    tangents = np.einsum("qvd,cvx->cqdx", table.gradients[:, :, : table.dimension], corners)
    shares = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), tangents @ vectors[..., None])
    return (shares * tangents).sum(axis=2)


def difference_quotient(function: Function, step: float) -> Function:
    """The gradient of a function, by central differences of fourth order."""

    def along(places: Floats, h: Floats) -> Floats:
        near, far = (function(places + k * h) - function(places - k * h) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return lambda places: np.stack([along(places, h) for h in step * np.eye(3)], axis=-1)


def jump_norm(space: Space, blocks: Sequence[CellBlock], values: Floats) -> float:
    """The root of the sum of p^2 |F| / |K| ||[u]||_F^2 over the faces F between cells K. Collective.

    The weight is the mean of those of both sides. `values` are at the owned unknowns' points.
    """
    if space.is_continuous:
        return 0.0
    mesh, parts, square = space.mesh, list(space.parts(blocks)), 0.0
    local = space.with_ghosts(space.conversion(None, to_values=False)(values))
    for pair in shared_faces(mesh.node_ids, [part.cells for part in parts]):
        own, other = (parts[sides.block] for sides in pair)
        count, is_owned = (
            1 + max(own.element.degree, other.element.degree),
            own.dofs[pair[0].cells, 0] < space.owned,
        )
        rules = [face_rule(parts[sides.block].cells.kind, sides.corners, count) for sides in pair]
        here, there = (
            local[part.dofs[sides.cells[is_owned]]] @ part.element.values(points).T
            for part, sides, (points, _, _) in zip((own, other), pair, rules, strict=True)
        )
        cells, (points, weights, normal) = own.cells.subset(pair[0].cells[is_owned]), rules[0]
        areas = weights * kernels.face_jacobians(
            mesh.points, cells.nodes, table_at(cells.kind, points, weights), normal
        )
        areas *= cells.cross_sections
        ratios = areas.sum(axis=1) / Integrand(cells).measure(mesh).sum(axis=1)
        square += own.element.degree**2 / 2 * ratios @ (areas * (here - there) ** 2).sum(axis=1)
    return float(np.sqrt(allreduce(mesh.comm, square)))
