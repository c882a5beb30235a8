"""Meshes from other tools. Rank 0 reads them whole, and hands out slices."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.mesh.cells import KINDS, CellBlock
from hpcsim.mesh.io.formats import TAG_FIELDS, open_mesh
from hpcsim.mesh.io.lower_cells import attached_facets, conducting_lines, used_by
from hpcsim.mesh.io.raw import TAGS
from hpcsim.mesh.io.tagging import as_field, find_regions, tag_names, tagged_blocks
from hpcsim.mesh.orientation import orient
from hpcsim.mesh.slices import FILE_NUMBER, MeshSlice
from hpcsim.mesh.soundness.repairs import duplicates_warning
from hpcsim.parallel.collective import Comm, on_root, together
from hpcsim.parallel.routing import Route
from hpcsim.support.errors import InputError, suggest


def read_foreign(
    comm: Comm, path: Path, scale: float, tag_field: str | None = None, extra: Sequence[Path] = ()
) -> MeshSlice:
    """This rank's slice of another tool's mesh, with its lengths times `scale`. Collective."""
    return hand_out(comm, lambda: read_whole(path, scale, tag_field, extra))


def hand_out(comm: Comm, make: Callable[[], MeshSlice]) -> MeshSlice:
    """Has rank 0 make a mesh by itself, and returns each rank's slice of it. Collective."""
    whole: Any = together(comm, lambda: make() if comm.rank == 0 else None)

    def dealt(array: Any) -> Any:
        dtype, shape = on_root(comm, lambda: (array.dtype, array.shape))
        if comm.rank > 0:
            array = np.empty((0, *shape[1:]), dtype)
        return Route(comm, np.arange(len(array)) * comm.size // max(shape[0], 1)).send(array)

    def dealt_fields(fields: Any) -> dict[str, Any]:
        return {name: dealt(fields and fields[name]) for name in on_root(comm, lambda: list(fields))}

    def dealt_blocks(blocks: Any) -> list[CellBlock]:
        parts = []
        for index, name in enumerate(on_root(comm, lambda: [block.kind.name for block in blocks])):
            nodes, tags, fields = [
                blocks and getattr(blocks[index], key) for key in ("nodes", "tags", "fields")
            ]
            parts.append(CellBlock(KINDS[name], dealt(nodes), dealt(tags), dealt_fields(fields)))
        return parts

    shared = ("regions", "boundaries", "unused_nodes", "groups", "warnings")
    facts = on_root(comm, lambda: {name: getattr(whole, name) for name in shared})
    cells, facets = dealt_blocks(whole and whole.cells), dealt_blocks(whole and whole.facets)
    points, node_fields = dealt(whole and whole.points), dealt_fields(whole and whole.node_fields)
    solids = whole.solids if whole else {}
    return MeshSlice(comm, points, cells, facets, node_fields=node_fields, solids=solids, **facts)


def read_whole(
    path: Path, scale: float, tag_field: str | None, extra: Sequence[Path], lines: Sequence[str] = ()
) -> MeshSlice:
    """The mesh on this rank alone, with lengths times `scale`. `extra` files add fields and boundaries.

    `lines` names the groups of line cells that conduct.
    """
    try:
        return _read_whole(path, scale, tag_field, extra, lines)
    except MemoryError:
        raise InputError(
            f"{path} is read whole, and does not fit in the memory that is available here; run "
            "'hpcsim mesh convert' on a machine with more memory"
        ) from None


def _read_whole(
    path: Path, scale: float, tag_field: str | None, extra: Sequence[Path], lines: Sequence[str]
) -> MeshSlice:
    mesh = open_mesh(path)
    for other in extra:
        mesh.absorb(open_mesh(other))
    dimension = max((block.kind.dimension for block in mesh.blocks), default=0)
    if dimension < 1:
        raise InputError(f"{path} holds no cells")
    known = dict.fromkeys(name for block in mesh.blocks for name in block.fields if name != TAGS)
    if tag_field is not None and tag_field not in known:
        raise InputError(f"mesh.tags: {path} has no cell field '{tag_field}'; {suggest(tag_field, known)}")
    choices = [*([] if tag_field is None else [tag_field]), *TAG_FIELDS, TAGS]
    regions = find_regions(mesh, tagged_blocks(mesh, dimension, choices))
    if regions.duplicates:
        mesh.warnings.append(f"{path}: {duplicates_warning(regions.duplicates)}")
    lower = [block for below in range(1, dimension) for block, _ in tagged_blocks(mesh, below, choices)]
    conducting, lower = conducting_lines(mesh, regions, lower, lines)
    facets = attached_facets(mesh, regions.cells, lower)
    cells = regions.cells + conducting
    used = used_by(cells, len(mesh.points))
    renumbered = np.cumsum(used) - 1
    for block in cells + facets:
        block.nodes = renumbered[block.nodes]
    with np.errstate(over="ignore"):
        points = scale * mesh.points[used]
    if not (np.abs(points) < 1e30).all():
        raise InputError(f"{path}: a point's coordinate is not a number")
    orient(points, cells)
    fields = {name: as_field(data)[used] for name, data in mesh.node_fields.items() if ":" not in name}
    if not used.all():
        fields[FILE_NUMBER] = np.flatnonzero(used).astype(float)
    return MeshSlice(
        MPI.COMM_SELF,
        points,
        cells,
        facets,
        regions.tags,
        tag_names(mesh, facets),
        fields,
        unused_nodes=int((~used).sum()),
        groups=regions.groups,
        warnings=mesh.warnings,
    )
