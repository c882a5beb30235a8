"""Meshes from other tools. Rank 0 reads them whole, and hands out slices."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.mesh.cells import KINDS, CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.io.formats import TAG_FIELDS, open_mesh
from hpcsim.mesh.io.raw import TAGS, RawBlock, RawMesh
from hpcsim.mesh.orientation import orient
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Ints
from hpcsim.support.collective import Comm, on_root, together
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.routing import Route


def read_foreign(
    comm: Comm, path: Path, scale: float, tag_field: str | None = None, extra: Sequence[Path] = ()
) -> MeshSlice:
    return hand_out(comm, lambda: read_whole(path, scale, tag_field, extra))


def hand_out(comm: Comm, make: Callable[[], MeshSlice]) -> MeshSlice:
    """Slices of the mesh that rank 0 makes by itself."""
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

    regions, boundaries, unused = on_root(comm, lambda: (whole.regions, whole.boundaries, whole.unused_nodes))
    cells, facets = dealt_blocks(whole and whole.cells), dealt_blocks(whole and whole.facets)
    points, node_fields = dealt(whole and whole.points), dealt_fields(whole and whole.node_fields)
    return MeshSlice(comm, points, cells, facets, regions, boundaries, node_fields, unused_nodes=unused)


def read_whole(path: Path, scale: float, tag_field: str | None, extra: Sequence[Path]) -> MeshSlice:
    """The `extra` files add their fields and boundaries."""
    mesh = open_mesh(path)
    for other in extra:
        mesh.absorb(open_mesh(other))
    dimension = max((block.kind.dimension for block in mesh.blocks), default=0)
    if dimension < 2:
        raise InputError(f"{path} holds no surface or volume cells")
    known = dict.fromkeys(name for block in mesh.blocks for name in block.fields if name != TAGS)
    if tag_field is not None and tag_field not in known:
        raise InputError(f"mesh.tags: {path} has no cell field '{tag_field}'; {suggest(tag_field, known)}")
    choices = [*([] if tag_field is None else [tag_field]), *TAG_FIELDS, TAGS]
    cells = [_without_repeats(block) for block in _blocks(mesh, dimension, choices)]
    used = np.zeros(len(mesh.points), dtype=bool)
    for block in cells:
        used[block.nodes] = True
    facets = [
        CellBlock(b.kind, b.nodes, b.tags).subset(used[b.nodes].all(axis=1))
        for b in _blocks(mesh, dimension - 1, choices)
    ]
    renumbered = np.cumsum(used) - 1
    for block in cells + facets:
        block.nodes = renumbered[block.nodes]
    points = scale * mesh.points[used]
    if not (np.abs(points) < 1e30).all():
        raise InputError(f"{path}: a point's coordinate is not a number")
    orient(points, cells)
    fields = {name: _as_field(data)[used] for name, data in mesh.node_fields.items() if ":" not in name}
    regions, boundaries = _names(mesh, cells), _names(mesh, facets)
    return MeshSlice(
        MPI.COMM_SELF, points, cells, facets, regions, boundaries, fields, unused_nodes=int((~used).sum())
    )


def _as_field(data: Any) -> Any:
    values = np.asarray(data, dtype=float)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _blocks(mesh: RawMesh, dimension: int, choices: list[str]) -> list[CellBlock]:
    """The cells of one dimension, a block for each kind. The first choice that they have tags them."""
    chosen = [block for block in mesh.blocks if block.kind.dimension == dimension]
    tag_field = next((name for name in choices if any(name in block.fields for block in chosen)), TAGS)
    names = [
        name for block in chosen[:1] for name in block.fields if all(name in other.fields for other in chosen)
    ]
    blocks = []
    for kind in dict.fromkeys(block.kind for block in chosen):
        parts = [block for block in chosen if block.kind is kind]
        fields = {
            name: np.concatenate([_as_field(part.fields[name]) for part in parts])
            for name in names
            if ":" not in name and name != tag_field
        }
        tags = np.concatenate([_tags(mesh, part, tag_field) for part in parts])
        blocks.append(CellBlock(kind, np.vstack([part.nodes for part in parts]), tags, fields))
    return blocks


def _tags(mesh: RawMesh, block: RawBlock, field: str) -> Ints:
    values = np.nan_to_num(_as_field(block.fields.get(field, np.zeros(len(block.nodes)))))
    if values.ndim > 1 or np.abs(values).max() > 2**31 - 1:
        raise InputError(f"{mesh.path}: the field '{field}' holds no tags")
    return values.astype(np.int32)


def _without_repeats(block: CellBlock) -> CellBlock:
    """Gmsh lists a cell once for each group that it is in. It goes to the smallest."""
    keys = keys_of(block.nodes)
    _, groups, sizes = np.unique(block.tags, return_inverse=True, return_counts=True)
    order = np.argsort(sizes[groups], kind="stable")
    return block.subset(np.sort(order[np.unique(keys[order], return_index=True)[1]]))


def _names(mesh: RawMesh, blocks: list[CellBlock]) -> dict[str, int]:
    """A tag without a name goes by its number."""
    present = sorted({(block.kind.dimension, int(tag)) for block in blocks for tag in np.unique(block.tags)})
    return {mesh.names.get(key, str(key[1])): key[1] for key in present}
