"""Surfaces and lines in VTK's files, both XML (.vtp) and legacy (.vtk)."""

import io
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import SURFACE_MEGABYTES
from hpcsim.support.text import read_bytes

_SECONDS, _SECONDS_PER_BYTE = 60, 1e-6


@dataclass(frozen=True, eq=False)
class PolyData:
    """Points in the file's unit, and the triangles and polylines between them."""

    points: Floats
    triangles: Ints
    line_points: Ints  # the points of all polylines, one line after the other
    line_offsets: Ints  # where each line begins among them, and where the last one ends

    @property
    def lines(self) -> list[Floats]:
        """The coordinates along each polyline."""
        return np.split(self.points[self.line_points], self.line_offsets[1:])[:-1]


def read_polydata(path: Path) -> PolyData:
    """Reads a file's points, its polygons and strips as triangles, and its polylines."""
    return PolyData(**read_arrays(path, "shapes"))


def read_arrays(path: Path, form: Literal["shapes", "mesh"]) -> dict[str, Any]:
    """The arrays that vtk_reader.py makes of a file.

    VTK's readers crash on some damaged files, so they run in a process of their own.
    """
    size = len(read_bytes(path, SURFACE_MEGABYTES))
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("vtk_reader.py")),
        str(path.absolute()),
        form,
    ]
    damaged = f"{path} is empty or damaged, or holds no VTK polydata"
    try:
        done = subprocess.run(command, capture_output=True, timeout=_SECONDS + _SECONDS_PER_BYTE * size)
    except subprocess.TimeoutExpired:
        raise InputError(f"{damaged} (VTK's reader did not finish)") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines() if done.returncode > 0 else []
        raise InputError(f"{damaged} ({said[-1][:200] if said else 'the reader of VTK stopped'})")
    data = dict(np.load(io.BytesIO(done.stdout)))
    if not np.isfinite(data["points"]).all():
        raise InputError(f"{path} is damaged: some of its coordinates are not numbers")
    return data
