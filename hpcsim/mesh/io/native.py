"""hpcsim's own HDF5 mesh format, which every rank reads and writes in slices. See docs/formats.md."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.mesh.cells import KINDS, CellBlock
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.collective import Comm, together
from hpcsim.support.errors import InputError
from hpcsim.support.hdf5 import Rows, read_share, write_file

FORMAT = "hpcsim-mesh"
VERSION = 1


def is_native(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return bool(file.attrs.get("format") == FORMAT)
    except OSError:
        return False


def write_native(
    mesh: MeshSlice, path: Path, job: str = "", extra: Rows | None = None, in_cm: bool = True
) -> None:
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
    }
    attributes = {"format": FORMAT, "version": VERSION, "job": job, "description": json.dumps(description)}
    write_file(
        mesh.comm, path, {**rows, **(extra or {})}, attributes, units={"points": "cm" if in_cm else ""}
    )


def has_unit(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "points" not in file or bool(file["points"].attrs.get("units"))


def read_native(comm: Comm, path: Path) -> MeshSlice:
    def read() -> tuple[Any, ...]:
        try:
            with h5py.File(path, "r") as file:
                return _read_slice(comm, file, path)
        except (OSError, KeyError) as error:
            raise InputError(f"{path} is a damaged mesh file: {error}") from None

    return MeshSlice(comm, *together(comm, read))


def _escaped(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F")


def _read_fields(comm: Comm, group: Mapping[str, Any], multiple: int = 1) -> dict[str, Any]:
    return {
        name.replace("%2F", "/").replace("%25", "%"): read_share(comm, dataset, multiple)
        for name, dataset in group.items()
    }


def _read_slice(comm: Comm, file: h5py.File, path: Path) -> tuple[Any, ...]:
    """The arguments of a MeshSlice. No rank waits for another in here, so each may fail alone."""
    if file.attrs["version"] > VERSION:
        raise InputError(f"{path} has mesh format {file.attrs['version']}; this hpcsim reads up to {VERSION}")
    description = json.loads(file.attrs["description"])
    per_line = description["nodes_per_line"]

    def blocks(group: str) -> list[CellBlock]:
        homes = {name: file[group][name] for name in description[group]}
        return [
            CellBlock(
                KINDS[name],
                read_share(comm, home["nodes"]),
                read_share(comm, home["tags"]),
                _read_fields(comm, home.get("fields", {})),
            )
            for name, home in homes.items()
        ]

    return (
        read_share(comm, file["points"], per_line),
        blocks("cells"),
        blocks("facets"),
        description["regions"],
        description["boundaries"],
        _read_fields(comm, file.get("node_fields", {}), per_line),
        per_line,
        None if description["outline"] is None else np.array(description["outline"]),
    )
