"""hpcsim's own HDF5 mesh format, which every rank reads and writes in slices. See docs/formats.md."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.mesh.cells import KINDS, LINE, CellBlock, CellKind
from hpcsim.mesh.io.solids import describe_solid, packed, unpacked
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm, on_root, together
from hpcsim.parallel.hdf5 import Rows, read_share, write_file
from hpcsim.parallel.memory import refuse_need
from hpcsim.support.errors import InputError
from hpcsim.support.limits import MESH_NODES

FORMAT = "hpcsim-mesh"
VERSION = 1
_INTEGERS = (("nodes", np.int64), ("tags", np.int32))
# What h5py, json and numpy raise on a file that is not as it should be.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError, OverflowError)


def is_native(path: Path) -> bool:
    """Whether the file is a mesh in hpcsim's own format."""
    try:
        with h5py.File(path, "r") as file:
            return bool(file.attrs.get("format") == FORMAT)
    except _DAMAGE:
        return False


def write_native(
    mesh: MeshSlice, path: Path, job: str = "", extra: Rows | None = None, in_cm: bool = True
) -> None:
    """Writes the mesh with the text of its job, and any `extra` datasets. Collective."""
    rows: dict[str, Any] = {"points": mesh.points}
    rows |= {f"node_fields/{_escaped(name)}": values for name, values in mesh.node_fields.items()}
    for group, blocks in (("cells", mesh.cells), ("facets", mesh.facets)):
        for block in blocks:
            home = f"{group}/{block.kind.name}"
            rows |= {
                f"{home}/nodes": block.nodes.astype(np.int64),
                f"{home}/tags": block.tags.astype(np.int32),
            }
            rows |= {f"{home}/fields/{_escaped(name)}": values for name, values in block.fields.items()}
    description = {
        "regions": mesh.regions,
        "boundaries": mesh.boundaries,
        "cells": [block.kind.name for block in mesh.cells],
        "facets": [block.kind.name for block in mesh.facets],
        "nodes_per_line": mesh.nodes_per_line,
        "outline": None if mesh.outline is None else mesh.outline.tolist(),
    } | ({"groups": mesh.groups} if mesh.groups else {})
    solids = on_root(mesh.comm, lambda: {name: describe_solid(s) for name, s in mesh.solids.items()})
    if solids:
        description |= {"solids": solids, "warnings": mesh.warnings}
    for number, name in enumerate(solids):
        rows[f"solids/{number}"] = packed(mesh.solids[name]) if mesh.comm.rank == 0 else np.empty(0, np.uint8)
    attributes = {"format": FORMAT, "version": VERSION, "job": job, "description": json.dumps(description)}
    write_file(
        mesh.comm, path, {**rows, **(extra or {})}, attributes, units={"points": "cm" if in_cm else ""}
    )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged mesh file: {error}") from None


def has_unit(path: Path) -> bool:
    """Whether the file's lengths are known to be in cm."""
    with _opened(path) as file:
        return "points" not in file or bool(file["points"].attrs.get("units"))


def read_native(comm: Comm, path: Path) -> MeshSlice:
    """This rank's slice of the mesh, with lengths as they are stored. Collective."""

    def size() -> tuple[int, int]:
        with _opened(path) as file:
            if file.attrs["version"] > VERSION:
                raise InputError(
                    f"{path} has mesh format {file.attrs['version']}; this hpcsim reads up to {VERSION}"
                )
            stored = [file["points"]]
            for group in filter(file.__contains__, ("cells", "facets", "node_fields")):
                file[group].visititems(lambda _, item: stored.append(item))
            return len(stored[0]), sum(item.nbytes for item in stored if isinstance(item, h5py.Dataset))

    def read() -> dict[str, Any]:
        with _opened(path) as file:
            return _read_slice(comm, file)

    nodes, stored_bytes = on_root(comm, size)
    MESH_NODES.enforce(nodes, path)
    refuse_need(comm, f"{path}: its {nodes:,} nodes and their cells", 5 * stored_bytes, 10 * stored_bytes)
    return MeshSlice(comm, **together(comm, read))


def _escaped(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F")


def _expect(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _read_rows(comm: Comm, dataset: h5py.Dataset, count: int, kinds: str = "fiub", multiple: int = 1) -> Any:
    _expect(dataset.dtype.kind in kinds, f"{dataset.name} holds the wrong type of numbers")
    _expect(len(dataset) == count, f"{dataset.name} has {len(dataset):,} rows in place of {count:,}")
    return read_share(comm, dataset, multiple)


def _read_fields(comm: Comm, group: Mapping[str, Any], count: int, multiple: int = 1) -> dict[str, Any]:
    return {
        name.replace("%2F", "/").replace("%25", "%"): _read_rows(comm, dataset, count, multiple=multiple)
        for name, dataset in group.items()
    }


def _read_block(comm: Comm, home: h5py.Group, kind: CellKind, node_count: int, names: Any) -> CellBlock:
    count = len(home["nodes"])
    nodes, tags = (_read_rows(comm, home[name], count, "iu").astype(t, copy=False) for name, t in _INTEGERS)
    _expect(nodes.shape[1:] == (len(kind.vertices),) and tags.ndim == 1, f"{home.name} has the wrong shape")
    _expect(((nodes >= 0) & (nodes < node_count)).all(), "a cell names a point that the file does not have")
    _expect(all(type(tag) is int and abs(tag) < 2**31 for tag in names.values()), "a name has no whole tag")
    _expect(np.isin(tags, list(names.values())).all(), f"{home.name} has a tag without a name")
    return CellBlock(kind, nodes, tags, _read_fields(comm, home.get("fields", {}), count))


def _read_slice(comm: Comm, file: h5py.File) -> dict[str, Any]:
    """The arguments of a MeshSlice. No rank waits for another in here, so each may fail alone."""
    description, count = json.loads(file.attrs["description"]), len(file["points"])
    per_line, outline, groups = (
        description["nodes_per_line"],
        description["outline"],
        description.get("groups", {}),
    )
    regions, boundaries = dict(description["regions"].items()), dict(description["boundaries"].items())
    _expect(
        type(per_line) is int and per_line > 0 and count % per_line == 0, "its lines do not fit its points"
    )
    _expect(all(set(own) <= regions.keys() for own in groups.values()), "a group has an unknown region")
    points = _read_rows(comm, file["points"], count, multiple=per_line).astype(float, copy=False)
    _expect(
        points.shape[1:] == (3,) and (np.abs(points) < 1e30).all(), "a point lacks three finite coordinates"
    )
    cells, facets = (
        [_read_block(comm, file[group][name], KINDS[name], count, names) for name in description[group]]
        for group, names in (("cells", regions), ("facets", boundaries))
    )
    whole = cells[:-1] if len(cells) > 1 and cells[-1].kind is LINE else cells
    dimensions = {b.kind.dimension for b in whole} | {b.kind.dimension + 1 for b in facets}
    _expect(any(len(file["cells"][name]["nodes"]) for name in description["cells"]), "it has no cells")
    _expect(dimensions in ({1}, {2}, {3}), "its cells and facets are not those of one 1D, 2D or 3D mesh")
    solids = description.get("solids", {}) if comm.rank == 0 else {}
    return {
        "points": points,
        "cells": cells,
        "facets": facets,
        "regions": regions,
        "boundaries": boundaries,
        "node_fields": _read_fields(comm, file.get("node_fields", {}), count, per_line),
        "nodes_per_line": per_line,
        "outline": None if outline is None else np.array(outline, dtype=float).reshape(-1, 3),
        "groups": groups,
        "warnings": [str(line) for line in description.get("warnings", [])],
        "solids": {name: unpacked(solids[name], file[f"solids/{k}"][:]) for k, name in enumerate(solids)},
    }
