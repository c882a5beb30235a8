"""Checks of the cells' shapes."""

import numpy as np

from hpcsim.fem import kernels
from hpcsim.fem.reference import tabulate
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats
from hpcsim.support.collective import anywhere, least, total
from hpcsim.support.errors import InputError, format_point


def longest_edges(points: Floats, cells: CellBlock) -> Floats:
    longest = np.zeros(len(cells))
    for a, b in cells.kind.edges:
        edge = points[cells.nodes[:, a]] - points[cells.nodes[:, b]]
        longest = np.maximum(longest, np.einsum("cx,cx->c", edge, edge))
    return np.sqrt(longest)


def count_inverted_cells(mesh: Mesh) -> tuple[int, str]:
    """Their number, and where one lies.

    Tools differ in orientation, so a cell is inverted if it disagrees with most in its region.
    """
    # A curved surface has no side to compare with.
    is_oriented = mesh.dimension == 3 or not anywhere(mesh.comm, mesh.points[:, 2].any())
    count, first = 0, None
    for block in mesh.cells:
        cells = block.subset(block.nodes[:, 0] < mesh.owned)
        table = tabulate(cells.kind, "centre" if cells.kind.is_simplex else "nodal")
        volumes = kernels.determinants(mesh.points, cells.nodes, table)
        volumes = volumes if is_oriented else np.abs(volumes)
        for name, tag in mesh.regions.items():
            inside = np.flatnonzero(cells.tags == tag)
            votes, size = total(mesh.comm, [np.sign(volumes[inside]).sum(), np.abs(volumes[inside]).sum()])
            smallest = 1e-13 * size / max(1, total(mesh.comm, len(inside)))
            bad = cells.subset(inside[~(np.copysign(1, votes) * volumes[inside] > smallest).all(axis=1)])
            count += len(bad)
            if len(bad):
                ids = mesh.node_ids[bad.nodes[:, 0]]
                found = (ids.min(), name, bad.mean(mesh.points)[ids.argmin()])
                first = found if first is None or found[0] < first[0] else first
    count, first = total(mesh.comm, count), least(mesh.comm, first)
    return int(count), f"{format_point(first[2])} in region '{first[1]}'" if first else ""


def refuse_inverted_cells(mesh: Mesh) -> None:
    count, place = count_inverted_cells(mesh)
    if count:
        verb = "cell is" if count == 1 else "cells are"
        raise InputError(f"mesh: {count} {verb} inverted or flat; one lies at {place}")
