"""Cells of a lower dimension than the mesh's. They mark its faces and edges, and never conduct."""

import numpy as np

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.io.raw import ENTITIES, RawMesh
from hpcsim.support.arrays import Bools
from hpcsim.support.errors import InputError


def attached_facets(
    mesh: RawMesh, cells: list[CellBlock], lower: list[CellBlock], used: Bools
) -> list[CellBlock]:
    """The facets among the `lower` cells. `used` marks the points of the `cells`.

    What is left out, and is no edge of a cell either, gets a refusal or one of the mesh's warnings.
    A facet that spans nodes of the mesh without being a face stays, for the check of soundness to find.
    """
    dimension, facets = cells[0].kind.dimension, []
    # Gmsh also meshes the curves and surfaces that only helped to construct the geometry.
    is_from_gmsh = any(ENTITIES in block.fields for block in mesh.blocks)
    for block in lower:
        is_facet, is_attached = block.kind.dimension == dimension - 1, used[block.nodes].all(axis=1)
        doubtful = np.flatnonzero(is_attached & (not is_facet or is_from_gmsh & (block.tags == 0)))
        is_stray = ~is_attached
        is_stray[doubtful] = ~_lie_on(cells, block.subset(doubtful), len(used))
        if is_stray.any():
            place = ", ".join(f"{x:.4g}" for x in block.subset(is_stray).mean(mesh.points)[0])
            found = (
                f"{mesh.path}: {is_stray.sum():,} of its {block.kind.name} cells are no "
                f"{'faces' if block.kind.dimension == 2 else 'edges'} of its {dimension}D cells "
                f"(one lies at ({place}) in the file's unit)"
            )
            if mesh.all_conduct or (not is_from_gmsh and (is_stray & is_attached).any()):
                raise InputError(f"{found}. Only {dimension}D cells conduct in this mesh; remove the others")
            mesh.warnings.append(f"{found}; they are left out, and conduct nothing")
        elif mesh.all_conduct:
            use = "are taken as boundaries" if is_facet else "are left out"
            mesh.warnings.append(f"{mesh.path}: its {block.kind.name} cells {use}, and conduct nothing")
        if is_facet:
            facets.append(CellBlock(block.kind, block.nodes, block.tags).subset(~is_stray))
    return facets


def _lie_on(cells: list[CellBlock], lower: CellBlock, point_count: int) -> Bools:
    """Whether each of the lower cells is a face or an edge of one of the cells."""
    if not len(lower):
        return np.empty(0, dtype=bool)
    is_named, keys = np.zeros(point_count, dtype=bool), []
    is_named[lower.nodes] = True
    for block in cells:
        near = block.nodes[is_named[block.nodes].sum(axis=1) > 1]
        parts = block.kind.edges if lower.kind.dimension == 1 else block.kind.faces
        keys += [keys_of(near[:, part]) for part in parts]
    return np.isin(keys_of(lower.nodes), np.concatenate(keys))
