"""Remeshing by the program Mmg, through files in the binary Medit format."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.mesh.mesher.tetrahedra import OUTSIDE, Tetrahedra, boundary_tags, edge_keys, ends_of, volumes
from hpcsim.support import signals
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, RunError

_PROGRAMS = ("mmg3d_O3", "mmg3d")
# The format's keywords.
_DIMENSION, _VERTICES, _EDGES, _TRIANGLES, _TETRAHEDRA, _RIDGES, _END, _SOLUTION = 3, 4, 5, 6, 8, 14, 54, 62
_VERTEX = np.dtype([("point", "f8", 3), ("tag", "i4")])
_FIRST_INTERFACE = 8  # lower tags of triangles are those of the boundaries, plus 1
_SECONDS, _SECONDS_PER_CELL = 120, 2e-3  # over twenty times what it takes
_MEGABYTES, _MEGABYTES_PER_CELL = 300, 6e-4
# Without -nofem Mmg splits every edge across a thin sheet. Its search for edges to swap would take four
# fifths of the time, and leaves more slivers than moving the nodes afterwards does.
_ARGUMENTS = "-in in.meshb -sol in.solb -out out.meshb -nr -nofem -noswap"
# Has Linux kill Mmg when its parent dies, even by SIGKILL. A request for a checkpoint is not for Mmg.
_STARTER = """
import ctypes, os, signal, sys
getattr(ctypes.CDLL(None), "prctl", lambda *_: 0)(1, signal.SIGKILL)
signal.signal(signal.SIGUSR1, signal.SIG_IGN)
if os.getppid() == int(sys.argv[1]):
    os.execv(sys.argv[2], sys.argv[2:])
"""


class MesherError(RunError):
    """Mmg gave no sound mesh. It may succeed on other cells."""


def find_mmg() -> str:
    """The path of Mmg's program, from PATH or from beside Python."""
    folders = os.pathsep.join([os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)])
    for name in _PROGRAMS:
        if found := shutil.which(name, path=folders):
            return str(Path(found).absolute())
    raise InputError(
        f"mesh: surfaces, images and the generated limb need the mesher Mmg, and {_PROGRAMS[0]} is not on "
        "PATH; start hpcsim through ./with-env, or install conda-forge's mmgsuite (see docs/install.md)"
    )


def remeshed(
    mesh: Tetrahedra, sizes: Floats, deviation: float, box: Floats | None, cells: float
) -> Tetrahedra:
    """About `cells` tetrahedra, whose edges have the `sizes` that are given at the nodes, in cm.

    Interfaces move by at most `deviation`, and the faces of the box stay plane.
    """
    most = len(mesh.nodes) + cells
    options = {"hausd": deviation, "hgrad": 2.0, "hmin": 0.6 * sizes.min(), "hmax": sizes.max(), "rn": 0}
    options |= {"m": int(_MEGABYTES + _MEGABYTES_PER_CELL * most), "v": 0}
    with signals.unwinding(), tempfile.TemporaryDirectory(prefix="hpcsim-mmg-") as name:
        folder = Path(name)
        _write(folder / "in.meshb", _sections(mesh, box))
        _write(folder / "in.solb", {_SOLUTION: ([len(sizes), 1, 1], sizes)})
        values = [text for key, value in options.items() for text in (f"-{key}", str(value))]
        _run([*_ARGUMENTS.split(), *values], folder, _SECONDS + _SECONDS_PER_CELL * most)
        result, triangles = _read(folder / "out.meshb")
    if box is not None:
        for wall, coordinate in enumerate(box.T.ravel()):
            result.points[triangles[triangles[:, 3] == wall + 2, :3] - 1, wall // 2] = coordinate
    if not (volumes(result.points, result.nodes) > 0).all():
        raise MesherError("Mmg left flat cells")
    return result


def _sections(mesh: Tetrahedra, box: Floats | None) -> dict[int, tuple[list[int], NDArray[Any]]]:
    faces = mesh.interfaces()
    is_outer = faces.ahead == OUTSIDE
    tags = _FIRST_INTERFACE + np.unique(edge_keys(faces.behind, np.abs(faces.ahead)), return_inverse=True)[1]
    tags[is_outer] = 1 + boundary_tags(mesh.points, faces.nodes[is_outer], box)
    # The edges between two boundaries are sharp.
    sides = edge_keys(faces.nodes[is_outer], np.roll(faces.nodes[is_outer], 1, axis=1)).ravel()
    order = np.argsort(sides)
    is_sharp = (np.diff(sides[order]) == 0) & (np.diff(tags[is_outer][order // 3]) != 0)
    ridges = ends_of(np.unique(sides[order[1:][is_sharp]])).T
    vertices = np.zeros(len(mesh.points), _VERTEX)
    vertices["point"] = mesh.points
    rows = {
        _TETRAHEDRA: np.column_stack([mesh.nodes, mesh.tags]) + 1,
        _TRIANGLES: np.column_stack([faces.nodes + 1, tags]),
        _EDGES: np.column_stack([ridges + 1, np.zeros(len(ridges))]),
        _RIDGES: np.arange(len(ridges)) + 1,
    }
    tables = {_VERTICES: vertices} | {key: table.astype("i4") for key, table in rows.items() if len(table)}
    return {key: ([len(table)], table) for key, table in tables.items()}


def _write(path: Path, sections: dict[int, tuple[list[int], NDArray[Any]]]) -> None:
    with path.open("wb") as file:
        file.write(np.array([1, 2, _DIMENSION, 20, 3], "i4").tobytes())
        for keyword, (counts, table) in sections.items():
            following = file.tell() + 8 + 4 * len(counts) + table.nbytes
            file.write(np.array([keyword, following, *counts], "i4").tobytes() + table.tobytes())
        file.write(np.array([_END, 0], "i4").tobytes())


def _read(path: Path) -> tuple[Tetrahedra, Ints]:
    """The mesh, and its triangles' nodes and tags as the file has them."""
    rows = {_VERTICES: _VERTEX, _TETRAHEDRA: np.dtype(("i4", 5)), _TRIANGLES: np.dtype(("i4", 4))}
    tables: dict[int, Any] = {}
    try:
        content, place = path.read_bytes(), 20
        while len(tables) < len(rows):
            keyword, following, count = np.frombuffer(content, "i4", 3, place).tolist()
            if keyword in rows:
                tables[keyword] = np.frombuffer(content, rows[keyword], count, place + 12)
            if following <= place:
                raise ValueError("a table is missing")
            place = following
    except (OSError, ValueError) as error:
        raise MesherError(f"Mmg's mesh cannot be read ({error})") from None
    cells = tables[_TETRAHEDRA].astype(int) - 1
    return Tetrahedra(tables[_VERTICES]["point"].copy(), cells[:, :4], cells[:, 4]), tables[_TRIANGLES]


def _run(arguments: list[str], folder: Path, seconds: float) -> None:
    # Mmg may be linked to MPI, and must not take itself for one of the launcher's ranks.
    environment = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    command = [sys.executable, "-I", "-S", "-c", _STARTER, str(os.getpid()), find_mmg(), *arguments]
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise MesherError(f"Mmg did not finish in {seconds:.0f} s") from None
    if done.returncode and signals.received():
        raise RunError("interrupted while meshing")
    if done.returncode:
        lines = [line.strip(" #") for line in done.stdout.decode(errors="replace").splitlines()]
        said = [line for line in lines if line and "ELAPSED" not in line]
        raise MesherError(f"Mmg ended with the code {done.returncode} ({' '.join(said[-3:])[:300]})")
