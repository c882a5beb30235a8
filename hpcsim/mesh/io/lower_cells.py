"""Cells of a lower dimension than the mesh's: lines that conduct, and those that mark faces and edges."""

import json
from collections.abc import Sequence

import numpy as np

from hpcsim.mesh.cells import LINE, CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.io.raw import ENTITIES, RawMesh
from hpcsim.mesh.io.tagging import Regions, tag_names
from hpcsim.support.arrays import Bools
from hpcsim.support.errors import InputError, suggest


def used_by(cells: list[CellBlock], point_count: int) -> Bools:
    """Whether each point belongs to one of the cells."""
    used = np.zeros(point_count, dtype=bool)
    for block in cells:
        used[block.nodes] = True
    return used


def conducting_lines(
    mesh: RawMesh, regions: Regions, lower: list[CellBlock], wanted: Sequence[str]
) -> tuple[list[CellBlock], list[CellBlock]]:
    """Splits the `lower` cells into a block of lines that conduct, if there are any, and the rest.

    Those are the `wanted` groups, and in openCARP's format each group that is more than the cells' edges.
    Their names join the `regions`.
    """
    lines = next((block for block in lower if block.kind is LINE), None)
    names = {} if lines is None else tag_names(mesh, [lines])
    for name in wanted:
        if name not in names and regions.cells[0].kind is not LINE:
            raise InputError(f"mesh.lines.regions: {mesh.path} has no lines '{name}'; {suggest(name, names)}")
    if lines is None:
        return [], lower
    tags = {names[name] for name in wanted}
    if mesh.all_conduct:
        tags |= set(lines.tags[~_lie_on(regions.cells, lines, len(mesh.points))].tolist())
    if not tags:
        return [], lower
    conducts = np.isin(lines.tags, list(tags))
    chosen, rest = lines.subset(conducts), lines.subset(~conducts)
    for name, tag in names.items():
        if tag in tags:
            is_taken = tag in regions.tags.values()  # Gmsh numbers each dimension's groups by themselves
            own = regions.tags.setdefault(name, max(*regions.tags.values(), *tags) + 1 if is_taken else tag)
            chosen.tags[lines.tags[conducts] == tag] = own
    like = regions.cells[0].fields
    chosen.fields = {
        name: chosen.fields.get(name, np.full((len(chosen), *values.shape[1:]), np.nan))
        for name, values in like.items()
    }
    return [chosen], [block for block in (rest, *lower[1:]) if len(block)]


def attached_facets(mesh: RawMesh, cells: list[CellBlock], lower: list[CellBlock]) -> list[CellBlock]:
    """The facets among the `lower` cells.

    What is left out, and is no edge of a cell either, gets a refusal or one of the mesh's warnings.
    A facet that spans nodes of the mesh without being a face stays, for the check of soundness to find.
    """
    dimension, facets, used = cells[0].kind.dimension, [], used_by(cells, len(mesh.points))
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
            hint = _hint(mesh, block.subset(is_stray))
            if mesh.all_conduct or (not is_from_gmsh and (is_stray & is_attached).any()):
                raise InputError(f"{found}. Remove them{hint}")
            mesh.warnings.append(f"{found}; they are left out{hint}")
        elif mesh.all_conduct:
            use = "are taken as boundaries" if is_facet else "are left out"
            mesh.warnings.append(f"{mesh.path}: its {block.kind.name} cells {use}{_hint(mesh, block)}")
        if is_facet:
            facets.append(CellBlock(block.kind, block.nodes, block.tags).subset(~is_stray))
    return facets


def _hint(mesh: RawMesh, block: CellBlock) -> str:
    """How a job makes these cells conduct, if it can."""
    if block.kind is not LINE:
        return "; such cells cannot conduct"
    return f"; with mesh.lines.regions = {json.dumps(list(tag_names(mesh, [block]))[:5])} they conduct"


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
