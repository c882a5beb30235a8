"""The indices that show ParaView the frames on the mesh and on the cables, and the maps of each beat."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.cells import CellBlock
from hpcsim.run.storage.names import MESH
from hpcsim.support.files import replace_tail, write_whole

FIBRES = "fibres"  # the group that holds the cables, in the mesh's file and in a frame
BEATS = "beats"  # the group of the last frame that holds the maps of each beat
_HEAD = (
    '<?xml version="1.0"?>\n'
    '<Xdmf Version="3.0"><Domain><Grid Name="fields" GridType="Collection" CollectionType="Temporal">\n'
)
_TAIL = "</Grid></Domain></Xdmf>\n"
# XDMF's name for each kind of cell, and the numbers that lead one in a mixed list.
_TOPOLOGIES = {
    "line": ("Polyline", (2, 2)),
    "triangle": ("Triangle", (4,)),
    "quad": ("Quadrilateral", (5,)),
    "tetra": ("Tetrahedron", (6,)),
    "wedge": ("Wedge", (8,)),
    "hexahedron": ("Hexahedron", (9,)),
}


def topology(blocks: list[CellBlock]) -> dict[str, NDArray[Any]]:
    """The cells' nodes and tags for XDMF, which wants mixed cells in one list, each led by its
    kind's number.
    """
    nodes = blocks[0].nodes
    if len(blocks) > 1:
        led = [np.hstack([np.tile(_TOPOLOGIES[b.kind.name][1], (len(b), 1)), b.nodes]) for b in blocks]
        nodes = np.concatenate([rows.ravel() for rows in led])
    return {
        "nodes": nodes.astype(np.int64),
        "tags": np.concatenate([block.tags for block in blocks]).astype(np.int32),
    }


def _add_data(parent: ElementTree.Element, file: str, name: str, shape: tuple[int, ...], dtype: Any) -> None:
    item = ElementTree.SubElement(
        parent,
        "DataItem",
        Format="HDF",
        DataType="Float" if dtype.kind == "f" else "Int",
        Precision=str(dtype.itemsize),
        Dimensions=" ".join(map(str, shape)),
    )
    item.text = f"{file}:{name}"


def _attribute(parent: ElementTree.Element, name: str, centre: str, is_vector: bool) -> ElementTree.Element:
    kind = "Vector" if is_vector else "Scalar"
    return ElementTree.SubElement(parent, "Attribute", Name=name, AttributeType=kind, Center=centre)


def _refer(parent: ElementTree.Element, dataset: h5py.Dataset) -> None:
    _add_data(parent, MESH, dataset.name, dataset.shape, dataset.dtype)


class Index:
    """An index, which grows by a frame at a time. Its fields have the type of its points."""

    def __init__(self, points: h5py.Dataset, cells: h5py.Dataset, **topology: str) -> None:
        self._mesh, self._nodes, self._type = ElementTree.Element("Grid"), len(points), points.dtype
        self._frames: list[str] = []
        self._saved, self._size = 0, 0  # the frames and the bytes in its file
        _refer(ElementTree.SubElement(self._mesh, "Topology", topology), cells)
        _refer(ElementTree.SubElement(self._mesh, "Geometry", GeometryType="XYZ"), points)

    @classmethod
    def of_mesh(cls, directory: Path) -> "Index":
        """The index of a run's cells, without frames."""
        with h5py.File(directory / MESH, "r") as file:
            kinds = list(file["cells"])
            shape = "Mixed" if len(kinds) > 1 else _TOPOLOGIES[kinds[0]][0]
            cells = next(file[name] for name in ("display", "mixed", f"cells/{kinds[0]}") if name in file)
            points, count = file.get("display", file)["points"], str(len(cells["tags"]))
            sizes = {"NumberOfElements": count} | ({"NodesPerElement": "2"} if shape == "Polyline" else {})
            index = cls(points, cells["nodes"], TopologyType=shape, **sizes)
            _refer(_attribute(index._mesh, "region", "Cell", False), cells["tags"])
            for name, dataset in file.get("static", {}).items():
                _refer(_attribute(index._mesh, name, "Node", dataset.ndim == 2), dataset)
        return index

    @classmethod
    def of_fibres(cls, directory: Path) -> "Index":
        """The index of a run's cables, without frames."""
        with h5py.File(directory / MESH, "r") as file:
            points, segments, units = (file[FIBRES][name] for name in ("points", "segments", "unit"))
            count = str(len(segments))
            index = cls(
                points, segments, TopologyType="Polyline", NodesPerElement="2", NumberOfElements=count
            )
            _refer(_attribute(index._mesh, "motor_unit", "Node", False), units)
        return index

    def add(self, file: str, time: float, fields: list[str]) -> None:
        grid = ElementTree.Element("Grid", Name="mesh", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=f"{time:.12g}")
        grid.extend(self._mesh)
        for name in fields:
            shown = _attribute(grid, name.rpartition("/")[2], "Node", False)
            _add_data(shown, file, f"/{name}", (self._nodes,), self._type)
        self._frames.append(ElementTree.tostring(grid, encoding="unicode") + "\n")

    def save(self, path: Path) -> None:
        """Writes the index. If the file is as this one left it, only the new frames are written."""
        if self._saved and path.is_file() and path.stat().st_size == self._size:
            replace_tail(path, _TAIL, "".join([*self._frames[self._saved :], _TAIL]))
        else:
            write_whole(path, "".join([_HEAD, *self._frames, _TAIL]))
        self._saved, self._size = len(self._frames), path.stat().st_size
