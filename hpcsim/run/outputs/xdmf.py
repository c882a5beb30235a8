"""fields.xdmf, the index that shows ParaView the mesh and the frames."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.cells import CellBlock
from hpcsim.run.storage.names import MESH

# XDMF's name and number for each kind of cell.
_TOPOLOGIES = {
    "triangle": ("Triangle", 4),
    "quad": ("Quadrilateral", 5),
    "tetra": ("Tetrahedron", 6),
    "wedge": ("Wedge", 8),
    "hexahedron": ("Hexahedron", 9),
}


def topology(blocks: list[CellBlock]) -> dict[str, NDArray[Any]]:
    """The cells' nodes and tags for XDMF, which wants mixed cells in one list, each led by its
    kind's number.
    """
    nodes = blocks[0].nodes
    if len(blocks) > 1:
        led = [np.insert(block.nodes, 0, _TOPOLOGIES[block.kind.name][1], axis=1) for block in blocks]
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


class Index:
    """The text of fields.xdmf, which grows by a frame at a time."""

    def __init__(self, directory: Path) -> None:
        self._mesh = ElementTree.Element("Grid")
        self._frames: list[str] = []

        def refer(parent: ElementTree.Element, dataset: h5py.Dataset) -> None:
            _add_data(parent, MESH, dataset.name, dataset.shape, dataset.dtype)

        with h5py.File(directory / MESH, "r") as file:
            kinds = list(file["cells"])
            shape = "Mixed" if len(kinds) > 1 else _TOPOLOGIES[kinds[0]][0]
            cells = next(file[name] for name in ("display", "mixed", f"cells/{kinds[0]}") if name in file)
            points = file.get("display", file)["points"]
            count, self._nodes = str(len(cells["tags"])), len(points)
            refer(
                ElementTree.SubElement(self._mesh, "Topology", TopologyType=shape, NumberOfElements=count),
                cells["nodes"],
            )
            refer(ElementTree.SubElement(self._mesh, "Geometry", GeometryType="XYZ"), points)
            refer(_attribute(self._mesh, "region", "Cell", False), cells["tags"])
            for name, dataset in file.get("static", {}).items():
                refer(_attribute(self._mesh, name, "Node", dataset.ndim == 2), dataset)

    def add(self, file: str, time: float, fields: list[str]) -> None:
        grid = ElementTree.Element("Grid", Name="mesh", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=f"{time:.12g}")
        grid.extend(self._mesh)
        for name in fields:
            _add_data(
                _attribute(grid, name, "Node", False), file, f"/{name}", (self._nodes,), np.dtype(float)
            )
        self._frames.append(ElementTree.tostring(grid, encoding="unicode"))

    def text(self) -> str:
        head = (
            '<Xdmf Version="3.0"><Domain><Grid Name="fields" GridType="Collection" CollectionType="Temporal">'
        )
        return "\n".join(['<?xml version="1.0"?>', head, *self._frames, "</Grid></Domain></Xdmf>\n"])
