"""XDMF files that meshio refuses: with several grids, shared geometry, or names in lower case."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from hpcsim.mesh.io.raw import TAGS, RawMesh, linear_block
from hpcsim.support.errors import InputError

_TYPES = {"polyline": "line", "edge": "line", "tri": "triangle", "quadrilateral": "quad", "tet": "tetra"}
_TYPES |= {"tetrahedron": "tetra", "hex": "hexahedron", "interval": "line"}
# No compression packs a mesh tighter than this.
_MOST_PACKING = 1000
# FEniCS marks what has no tag with 0 or with the largest integer.
_UNTAGGED = 2**31 - 1


def _attribute(element: Any, *names: str) -> str:
    return next((str(value) for key, value in element.items() if key.lower() in names), "")


def _children(element: Any, tag: str) -> list[Any]:
    return [child for child in element if child.tag.lower() == tag]


def _data(path: Path, holder: Any) -> Any:
    (item,) = _children(holder, "dataitem")
    text, form = (item.text or "").strip(), _attribute(item, "format").lower() or "xml"
    shape = [int(size) for size in _attribute(item, "dimensions").split()]
    if form == "xml":
        return np.array(text.split(), dtype=float).reshape(shape)
    if form != "hdf":
        raise InputError(f"{path} holds data in the form '{form}'; hpcsim reads XML and HDF")
    name, _, inside = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"{path} refers to {name}, which is not beside it")
    with h5py.File(path.parent / name, "r") as file:
        if file[inside].nbytes > _MOST_PACKING * (path.parent / name).stat().st_size:
            raise InputError(f"{name} claims {file[inside].size:,} numbers, far more than it can hold")
        return file[inside][...].reshape(shape or file[inside].shape)


def read_xdmf(path: Path) -> RawMesh:
    """Reads an XDMF file, of a time series the first grid.

    A grid without geometry or topology takes the first's.
    """
    root, grids = ElementTree.parse(path).getroot(), []
    waiting = [grid for domain in _children(root, "domain") for grid in _children(domain, "grid")]
    for grid in waiting:
        inner = _children(grid, "grid")
        waiting += inner[:1] if _attribute(grid, "collectiontype").lower() == "temporal" else inner
        grids += [] if inner else [grid]
    if not grids:
        raise InputError(f"{path} has no grid")
    whole = _read_grid(path, grids[0], grids[0])
    for grid in grids[1:]:
        whole.absorb(_read_grid(path, grid, grids[0]))
    return whole


def _read_grid(path: Path, grid: Any, first: Any) -> RawMesh:
    def part(tag: str) -> Any:
        found = [
            child
            for holder in (grid, first)
            for child in _children(holder, tag)
            if _children(child, "dataitem")
        ]
        if not found:
            raise InputError(f"{path} has no {tag}")
        return found[0]

    topology = part("topology")
    name = _attribute(topology, "topologytype", "type").lower().partition("_")[0]
    fields: dict[str, dict[str, Any]] = {"cell": {}, "node": {}}
    for attribute in _children(grid, "attribute"):
        centre = _attribute(attribute, "center").lower() or "node"
        if centre in fields:
            fields[centre][_attribute(attribute, "name")] = _data(path, attribute)
    block = linear_block(path, _TYPES.get(name, name), _data(path, topology), fields["cell"])
    whole = [
        v.ravel() for v in block.fields.values() if v.size == len(block.nodes) and (v == np.round(v)).all()
    ]
    if len(whole) == 1:
        block.fields[TAGS] = np.where(whole[0] >= _UNTAGGED, 0, whole[0])
    return RawMesh(path, _data(path, part("geometry")), [block], fields["node"])
