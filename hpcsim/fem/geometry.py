"""Checks of the cells' shapes."""

import numpy as np

from hpcsim.fem.bases.reference import tabulate
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.mesh.cells import CROSS_SECTION, LINE, CellBlock
from hpcsim.mesh.describe import by_own_name
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import allreduce, global_min, on_any_rank
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, format_point


def longest_edges(points: Floats, cells: CellBlock) -> Floats:
    """The length of each cell's longest edge, in the unit of the points."""
    longest = np.zeros(len(cells))
    for a, b in cells.kind.edges:
        edge = points[cells.nodes[:, a]] - points[cells.nodes[:, b]]
        longest = np.maximum(longest, np.einsum("cx,cx->c", edge, edge))
    return np.sqrt(longest)


def region_volumes(mesh: MeshSlice) -> dict[str, float] | None:
    """The volume of each region and group in the cube of the mesh's unit, or None in 2D. Collective."""
    if mesh.dimension < 3:
        return None
    tags = np.array(sorted(set(mesh.regions.values())))
    sums = np.zeros(len(tags))
    for block in mesh.cells:
        table, corners = tabulate(block.kind, 2), mesh.corners(block.nodes).reshape(-1, 3)
        own = np.arange(block.nodes.size).reshape(block.nodes.shape)
        volumes = np.abs(kernels.determinants(corners, own, table) @ table.weights)
        if block.kind is LINE:
            volumes *= block.fields.get(CROSS_SECTION, 0.0)
        sums += np.bincount(np.searchsorted(tags, block.tags), volumes, len(tags))
    by_tag = dict(zip(tags.tolist(), allreduce(mesh.comm, sums).tolist(), strict=True))
    return by_own_name({name: by_tag[tag] for name, tag in mesh.regions.items()}, mesh.groups)


def count_inverted_cells(mesh: Mesh) -> tuple[int, str]:
    """Returns the number of inverted or flat cells, and where one lies. Collective.

    Tools differ in orientation, so a cell is inverted if it disagrees with most in its region.
    """
    # A curved surface has no side to compare with.
    is_oriented = mesh.dimension == 3 or not on_any_rank(mesh.comm, mesh.points[:, 2].any())
    names = {tag: name for name, tag in mesh.regions.items()}
    count, first, tags = 0, None, np.array(sorted(names))
    for block in mesh.cells:
        cells = block.subset(block.nodes[:, 0] < mesh.owned)
        table = tabulate(cells.kind, "centre" if cells.kind.is_simplex else "nodal")
        volumes = kernels.determinants(mesh.points, cells.nodes, table)
        volumes = volumes if is_oriented else np.abs(volumes)
        region = np.searchsorted(tags, cells.tags)
        sums = (np.sign(volumes).sum(axis=1), np.abs(volumes).sum(axis=1), np.ones(len(cells)))
        votes, sizes, counts = allreduce(
            mesh.comm, [np.bincount(region, v, len(tags)).astype(float) for v in sums]
        )
        signs, smallest = np.copysign(1, votes), 1e-13 * sizes / np.maximum(1, counts)
        bad = cells.subset(~(signs[region, None] * volumes > smallest[region, None]).all(axis=1))
        count += len(bad)
        if len(bad):
            ids = mesh.node_ids[bad.nodes[:, 0]]
            found = (ids.min(), names[int(bad.tags[ids.argmin()])], bad.mean(mesh.points)[ids.argmin()])
            first = found if first is None or found[0] < first[0] else first
    count, first = allreduce(mesh.comm, count), global_min(mesh.comm, first)
    return int(count), f"{format_point(first[2])} in region '{first[1]}'" if first else ""


def refuse_inverted_cells(mesh: Mesh) -> None:
    """Raises an InputError with the place of an inverted or flat cell, if there is one. Collective."""
    count, place = count_inverted_cells(mesh)
    if count:
        verb = "cell is" if count == 1 else "cells are"
        raise InputError(f"mesh: {count} {verb} inverted or flat; one lies at {place}")
