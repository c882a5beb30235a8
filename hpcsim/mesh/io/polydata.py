"""The reader of VTK's polydata as a mesh: triangles and lines, with their fields."""

from pathlib import Path
from typing import Any

from hpcsim.geometry.polydata import read_arrays
from hpcsim.mesh.cells import LINE, TRIANGLE
from hpcsim.mesh.io.raw import RawBlock, RawMesh


def is_polydata(path: Path, head: bytes) -> bool:
    """Whether a file that begins with these bytes is a .vtp, or a legacy .vtk of the same content."""
    suffix = path.suffix.lower()
    return suffix == ".vtp" or (suffix == ".vtk" and b"DATASET POLYDATA" in head[:1024].upper())


def read_polydata_mesh(path: Path) -> RawMesh:
    """Reads the file. Polygons and strips become triangles, and polylines become line cells."""
    arrays = read_arrays(path, "mesh")

    def fields(home: str) -> dict[str, Any]:
        return {name.partition("/")[2]: own for name, own in arrays.items() if name.startswith(f"{home}/")}

    blocks = [RawBlock(kind, arrays[kind.name], fields(kind.name)) for kind in (TRIANGLE, LINE)]
    return RawMesh(path, arrays["points"], blocks, fields("points"))
