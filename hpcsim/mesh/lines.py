"""Line cells among cells of a higher dimension: their cross-sections, and trees that join the mesh.

They are the last block of a mesh's cells.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from hpcsim.mesh.cells import CROSS_SECTION, LINE, CellBlock
from hpcsim.mesh.groups import by_region
from hpcsim.mesh.slices import FILE_NUMBER, MeshSlice
from hpcsim.parallel.collective import Comm, allgather_rows, allreduce, offsets
from hpcsim.support.arrays import Floats, Ints, ranges
from hpcsim.support.errors import InputError, format_point, suggest
from hpcsim.support.limits import SUBDIVIDED_CELLS

_STRAND = 0.05  # cm, the default diameter among volume cells
# In a sheet the default is this share of the mean edge. Wider links would slow a bilayer by their membrane.
_LINK = 0.1
_LONGEST_SEGMENT = 0.025  # cm, of a tree; a wave fails on segments far longer than its front
# The part of its region's cross-section that a line has, from `with_tree` until `with_cross_sections`.
_SHARE = "line:share"


def with_cross_sections(mesh: MeshSlice, diameter: float | Mapping[str, float] | None) -> MeshSlice:
    """Gives the lines their cross-section: pi d^2 / 4 in cm^2, or in a sheet the width d in cm. Collective.

    Without a diameter they keep those that they have, or get a default with a warning.
    """
    comm, lines, warnings = mesh.comm, mesh.cells[-1], list(mesh.warnings)
    if lines.kind is not LINE:
        if diameter is not None:
            raise InputError("mesh.lines.diameter: no line cells conduct; name them in mesh.lines.regions")
        return mesh
    if diameter is None and (mesh.dimension == 1 or CROSS_SECTION in lines.fields):
        return mesh
    if diameter is None:
        diameter = _STRAND if mesh.dimension == 3 else float(f"{_LINK * _mean_edge(mesh):.2g}")
        warnings.append(
            f"mesh.lines.diameter: {allreduce(comm, len(lines)):,} line cells conduct, and are taken to be "
            f"{10 * diameter:g} mm wide; that decides how strongly they couple"
        )
    diameters = _by_cell(mesh, lines, diameter)
    sections = diameters if mesh.dimension == 2 else np.pi / 4 * diameters**2
    fields = dict(lines.fields)
    fields[CROSS_SECTION] = sections * fields.pop(_SHARE, 1.0)
    lines = replace(lines, fields=fields)
    return replace(mesh, cells=[*mesh.cells[:-1], lines], warnings=warnings)


def _mean_edge(mesh: MeshSlice) -> float:
    edges = list(mesh.edge_lengths())[:-1]
    summed, count = allreduce(mesh.comm, [sum(own.sum() for own in edges), sum(own.size for own in edges)])
    return float(summed / count)


def _by_cell(mesh: MeshSlice, lines: CellBlock, given: float | Mapping[str, float]) -> Floats:
    if not isinstance(given, Mapping):
        return np.full(len(lines), given)
    table, values = by_region(given, mesh.groups), np.empty(len(lines))
    tags = allgather_rows(mesh.comm, np.unique(lines.tags))
    present = {name: tag for name, tag in mesh.regions.items() if tag in tags}
    for name in table.keys() - present.keys():
        raise InputError(f"mesh.lines.diameter: no region '{name}' has lines; {suggest(name, present)}")
    for name, tag in present.items():
        if name not in table:
            raise InputError(f"mesh.lines.diameter: there is no value for the region '{name}'")
        values[lines.tags == tag] = table[name]
    return values


def with_tree(mesh: MeshSlice, points: Floats, segments: Ints, name: str, radius: float) -> MeshSlice:
    """Adds a tree, which all ranks give alike, as the region `name`. Lengths are in cm. Collective.

    Further lines join each of its ends to all nodes within `radius`. They share one cross-section, so that a
    finer mesh adds no membrane. The tree's first point is its root, and stays free. The tree takes each field
    from the nearest node or cell.
    """
    comm, first = mesh.comm, int(mesh.starts[-1])
    if name in mesh.regions or name in mesh.groups:
        raise InputError(f"mesh.lines.name: the mesh has a region '{name}' already")
    ends = np.flatnonzero(np.bincount(segments.ravel(), minlength=len(points))[1:] == 1) + 1
    # A line needs a length, so an end that lies on a node retreats along its segment.
    touching, points = ends[_links(mesh, points[ends], 1e-3 * radius)[:, 0]], points.copy()
    for end, other in (segments.T, segments.T[::-1]):
        is_on = np.isin(end, touching)
        points[end[is_on]] += 0.1 * (points[other[is_on]] - points[end[is_on]])
    links = _links(mesh, points[ends], radius)
    warnings = mesh.warnings + _of_free_ends(points[ends], links[:, 0], radius)
    points, segments = _subdivided(points, segments)
    # Where regions meet, the highest tag's cell model holds, and the muscle should keep its own.
    tag, is_last = min(mesh.regions.values()) - 1, comm.rank == comm.size - 1
    nodes = np.vstack([first + segments, np.column_stack([first + ends[links[:, 0]], links[:, 1]])])
    places = np.vstack([points[segments].mean(axis=1), points[ends[links[:, 0]]]])
    block = mesh.cells[0]
    fields = _nearest(comm, mesh.corners(block.nodes).mean(axis=1), block.fields, places)
    fields[_SHARE] = np.concatenate([np.ones(len(segments)), 1 / np.bincount(links[:, 0])[links[:, 0]]])
    kept, cells = slice(None) if is_last else slice(0), list(mesh.cells)
    tree = CellBlock(LINE, nodes, np.full(len(nodes), tag, np.int32), fields).subset(kept)
    if cells[-1].kind is LINE:
        tree = _joined(cells.pop(), tree)
    at_points = _nearest(comm, mesh.points, mesh.node_fields, points)
    if FILE_NUMBER in at_points:
        at_points[FILE_NUMBER] = np.full(len(points), -1.0)
    return replace(
        mesh,
        points=np.vstack([mesh.points, points[kept]]),
        cells=[*cells, tree],
        regions=mesh.regions | {name: tag},
        node_fields={
            key: np.concatenate([own, at_points[key][kept]]) for key, own in mesh.node_fields.items()
        },
        nodes_per_line=1,
        warnings=warnings,
    )


def _subdivided(points: Floats, segments: Ints) -> tuple[Floats, Ints]:
    """The tree with its long segments cut into equal parts. The new points follow the others."""
    spans = np.diff(points[segments], axis=1)[:, 0]
    parts = np.maximum(1, np.ceil(np.linalg.norm(spans, axis=1) / _LONGEST_SEGMENT - 1e-3))
    SUBDIVIDED_CELLS.enforce(parts.sum(), "mesh.lines.unit")
    counts = parts.astype(np.int64)
    own, step = np.repeat(np.arange(len(counts)), counts), ranges(np.zeros_like(counts), counts)
    is_new = step > 0
    starts = np.where(is_new, len(points) + np.cumsum(is_new) - 1, segments[own, 0])
    ends = np.where(step + 1 < counts[own], np.roll(starts, -1), segments[own, 1])
    added = points[segments[own, 0]] + (step / counts[own])[:, None] * spans[own]
    return np.vstack([points, added[is_new]]), np.column_stack([starts, ends])


def _links(mesh: MeshSlice, ends: Floats, radius: float) -> Ints:
    """The sorted pairs of an end and the id of a node near it, on every rank."""
    near = KDTree(ends).sparse_distance_matrix(KDTree(mesh.points), radius, output_type="ndarray")
    pairs = allgather_rows(mesh.comm, np.column_stack([near["i"], mesh.node_ids[near["j"]]]).astype(np.int64))
    return pairs[np.lexsort(pairs.T[::-1])]


def _of_free_ends(ends: Floats, joined: Ints, radius: float) -> list[str]:
    free, within = np.setdiff1d(np.arange(len(ends)), joined), f"within {10 * radius:g} mm of a node"
    if len(free) == len(ends):
        where = f"; one lies at {format_point(ends[0])}" if len(ends) else ""
        raise InputError(
            f"mesh.lines: none of the tree's {len(ends):,} ends is {within} of the mesh{where}. "
            "Check its 'unit', or widen 'junction_radius'"
        )
    if not len(free):
        return []
    return [
        f"mesh.lines.junction_radius: {len(free):,} of the tree's {len(ends):,} ends are not {within}, "
        f"and stay unjoined; one lies at {format_point(ends[free[0]])}"
    ]


def _nearest(comm: Comm, own: Floats, fields: dict[str, Floats], places: Floats) -> dict[str, Floats]:
    """Each field's value at the nearest of all ranks' points, for places that all ranks give alike."""
    if not fields:
        return {}
    gaps, rows = KDTree(own).query(places)
    starts = offsets(comm, len(own))
    numbers = np.where(gaps == allreduce(comm, gaps, "min"), starts[comm.rank] + rows, starts[-1])
    is_mine, found = (numbers == allreduce(comm, numbers, "min")), {}
    for name, values in fields.items():
        picked = np.zeros((len(places), *values.shape[1:]))
        picked[is_mine] = values[rows[is_mine]]
        found[name] = allreduce(comm, picked).astype(values.dtype)
    return found


def _joined(first: CellBlock, second: CellBlock) -> CellBlock:
    first = replace(first, fields=first.fields | {_SHARE: np.ones(len(first))})
    shared = [name for name in first.fields if name in second.fields]
    return CellBlock(
        LINE,
        np.vstack([first.nodes, second.nodes]),
        np.concatenate([first.tags, second.tags]),
        {name: np.concatenate([first.fields[name], second.fields[name]]) for name in shared},
    )
