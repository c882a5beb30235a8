"""Meshes from other tools. meshio reads them on rank 0, which hands out slices."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.mesh.cells import KINDS, CellBlock
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Ints, in_3d
from hpcsim.support.collective import Comm, on_root, together
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.routing import Route

# Where the usual tools keep the number of a cell's region.
_TAG_FIELDS = (
    "gmsh:physical",
    "region",
    "regions",
    "medit:ref",
    "cell_tags",
    "tags",
    "material",
    "MaterialID",
)


def read_foreign(comm: Comm, path: Path, scale: float, tag_field: str | None = None) -> MeshSlice:
    whole: Any = together(comm, lambda: _read_whole(path, scale, tag_field) if comm.rank == 0 else None)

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


def _open(path: Path) -> Any:
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            return meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio's readers fail in every way, and may exit
        reason = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise InputError(f"cannot read {path} as a mesh: {reason}") from None


def _read_whole(path: Path, scale: float, tag_field: str | None) -> MeshSlice:
    mesh = _open(path)
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dimension < 2:
        raise InputError(f"{path} holds no surface or volume cells")
    if tag_field is not None and tag_field not in mesh.cell_data:
        raise InputError(
            f"mesh.tags: {path} has no cell field '{tag_field}'; {suggest(tag_field, mesh.cell_data)}"
        )
    tag_field = tag_field or next((name for name in _TAG_FIELDS if name in mesh.cell_data), None)
    cells, regions = _blocks(mesh, dimension, tag_field, path)
    facets, boundaries = _blocks(mesh, dimension - 1, tag_field, path)
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(mesh.points) for block in cells + facets):
        raise InputError(f"{path}: a cell names a point that the file does not have")

    used = np.zeros(len(mesh.points), dtype=bool)
    for block in cells:
        used[block.nodes] = True
    facets = [CellBlock(b.kind, b.nodes, b.tags).subset(used[b.nodes].all(axis=1)) for b in facets]
    renumbered = np.cumsum(used) - 1
    for block in cells + facets:
        block.nodes = renumbered[block.nodes]
    points = scale * in_3d(mesh.points[used])
    if not np.isfinite(points).all():
        raise InputError(f"{path}: a point's coordinate is not a number")
    fields = {name: _as_field(data)[used] for name, data in mesh.point_data.items() if ":" not in name}
    return MeshSlice(
        MPI.COMM_SELF, points, cells, facets, regions, boundaries, fields, unused_nodes=int((~used).sum())
    )


def _as_field(data: Any) -> Any:
    values = np.asarray(data, dtype=float)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _blocks(
    mesh: Any, dimension: int, tag_field: str | None, path: Path
) -> tuple[list[CellBlock], dict[str, int]]:
    """The cells of one dimension, a block for each kind, and the names of their tags."""
    chosen = [index for index, block in enumerate(mesh.cells) if block.dim == dimension and len(block)]
    tags, names = _tags(mesh, chosen, dimension, tag_field)
    blocks = []
    for kind in dict.fromkeys(mesh.cells[index].type for index in chosen):
        if kind not in KINDS:
            raise InputError(f"{path} has cells of type '{kind}'; hpcsim takes {', '.join(list(KINDS)[1:])}")
        parts = [index for index in chosen if mesh.cells[index].type == kind]
        fields = {
            name: np.concatenate([_as_field(data[index]) for index in parts])
            for name, data in mesh.cell_data.items()
            if ":" not in name and name != tag_field
        }
        nodes = np.vstack([mesh.cells[index].data for index in parts]).astype(np.int64)
        blocks.append(CellBlock(KINDS[kind], nodes, np.concatenate([tags[index] for index in parts]), fields))
    return blocks, names


def _tags(
    mesh: Any, chosen: list[int], dimension: int, field: str | None
) -> tuple[dict[int, Ints], dict[str, int]]:
    """Each block's tags and their names. A tag without a name goes by its number."""
    known: dict[int, str] = {}
    tags: dict[int, Ints]
    if field is not None:
        tags = {index: np.asarray(mesh.cell_data[field][index]).ravel().astype(np.int32) for index in chosen}
        for name, entry in mesh.field_data.items():
            if np.shape(entry) == (2,) and entry[1] == dimension:
                known[int(entry[0])] = name
    else:
        tags = {index: np.zeros(len(mesh.cells[index]), dtype=np.int32) for index in chosen}
        # The larger sets first, so that one of all cells does not hide the others.
        sizes = {name: sum(np.size(part) for part in parts) for name, parts in mesh.cell_sets.items()}
        for tag, name in enumerate(sorted(sizes, key=lambda name: -sizes[name]), start=1):
            known[tag] = name
            for index in chosen:
                if ":" not in name and mesh.cell_sets[name][index] is not None:
                    tags[index][np.asarray(mesh.cell_sets[name][index], dtype=int)] = tag
    present = sorted({int(tag) for values in tags.values() for tag in np.unique(values)})
    return tags, {known.get(tag, str(tag)): tag for tag in present}
