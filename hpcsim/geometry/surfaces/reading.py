"""The points and triangles in a file of surfaces."""

import io
from pathlib import Path

import numpy as np

from hpcsim.geometry.polydata import read_polydata
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import SURFACE_MEGABYTES
from hpcsim.support.text import read_bytes


def read_surface(path: Path) -> tuple[Floats, Ints]:
    """The points, in the file's unit, and the triangles of an STL, OBJ, PLY, VTP or VTK file, as they are."""
    kind = path.suffix.lower()[1:]
    if kind in ("vtp", "vtk"):
        data = read_polydata(path)
        points, triangles = data.points, data.triangles
    elif kind in ("stl", "obj", "ply"):
        points, triangles = _read_by_trimesh(path, kind)
    else:
        raise InputError(f"{path}: a surface is a file that ends in .stl, .obj, .ply, .vtp or .vtk")
    if not len(triangles):
        raise InputError(f"{path} holds no triangles: it is empty, damaged or no surface")
    if triangles.min() < 0 or triangles.max() >= len(points) or not np.isfinite(points[triangles]).all():
        raise InputError(f"{path} is damaged: some of its triangles have corners without coordinates")
    return points, triangles


def _read_by_trimesh(path: Path, kind: str) -> tuple[Floats, Ints]:
    import trimesh

    content = read_bytes(path, SURFACE_MEGABYTES)
    try:
        mesh = trimesh.load_mesh(io.BytesIO(content), kind, process=False, skip_materials=True)
        return np.array(mesh.vertices, float), np.array(mesh.faces, np.int64)
    except Exception as error:  # the parsers raise whatever a damaged file leads to
        raise InputError(f"{path} is damaged, or is no {kind.upper()} file ({error})") from None
