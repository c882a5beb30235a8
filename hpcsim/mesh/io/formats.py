"""Opens a mesh file: with meshio, or with our own readers where it has none that works."""

import contextlib
import html
import io
import os
import re
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.mesh.io.carp import CARP_SUFFIXES, read_carp
from hpcsim.mesh.io.gmsh.reader import is_gmsh, read_gmsh
from hpcsim.mesh.io.polydata import is_polydata, read_polydata_mesh
from hpcsim.mesh.io.raw import GROUPS, TAGS, RawBlock, RawMesh, linear_block
from hpcsim.mesh.io.tetgen import TETGEN_SUFFIXES, read_tetgen
from hpcsim.mesh.io.xdmf import read_xdmf
from hpcsim.parallel.memory import usable_bytes
from hpcsim.support.errors import InputError
from hpcsim.support.text import refuse_entities

# Where the usual tools keep the number of a cell's region.
TAG_FIELDS = (
    GROUPS,
    "region",
    "regions",
    "medit:ref",
    "cell_tags",
    "tags",
    "material",
    "MaterialID",
)
_OWN = dict.fromkeys(CARP_SUFFIXES, read_carp) | dict.fromkeys(TETGEN_SUFFIXES, read_tetgen)
_XDMF_SUFFIXES = (".xdmf", ".xmf")
# Processor time that meshio may take: this, and as much again for each 10 MB.
_PATIENCE = 20.0
# Reading takes at least so many times a file's size in memory.
_LEAST_GROWTH = 5


def files_of_mesh(path: Path) -> list[Path]:
    """The path, and all existing files that are read with it: companions of the same stem, or HDF5 data."""
    suffix = path.suffix.lower()
    others = [path.with_suffix(s) for own in (CARP_SUFFIXES, TETGEN_SUFFIXES) if suffix in own for s in own]
    if suffix in _XDMF_SUFFIXES and path.is_file():
        with path.open("rb") as file:
            # Numbers in the file itself can be many, so it is searched piece by piece.
            pieces = iter(lambda: file.read(1 << 24) + file.readline(1 << 16), b"")
            names = [name for piece in pieces for name in re.findall(rb">([^<>:\0]{1,4096}):[^<>]*", piece)]
        others = [path.parent / html.unescape(os.fsdecode(name.strip())) for name in dict.fromkeys(names)]
    return list(dict.fromkeys([path, *filter(os.path.isfile, others)]))


def open_mesh(path: Path) -> RawMesh:
    """Reads a file of another tool, whole and on this rank alone."""
    suffix = path.suffix.lower()
    _refuse_too_large(path, [path])
    if suffix in _OWN:
        _refuse_too_large(path, files_of_mesh(path))
        return _guarded(_OWN[suffix], path)
    if suffix in (".msh", ".msh2", ".msh4") and is_gmsh(path):
        return _guarded(read_gmsh, path)
    if suffix == ".h5":
        raise InputError(
            f"{path} is no mesh that 'hpcsim mesh convert' wrote, or is damaged; if it holds the data of "
            "an XDMF file, name that file"
        )
    with path.open("rb") as file:
        head = file.read(1 << 24)
    refuse_entities(path, head)
    if is_polydata(path, head):
        return _guarded(read_polydata_mesh, path)
    if suffix not in _XDMF_SUFFIXES:
        return _guarded(_with_meshio, path)
    if b"temporal" not in head.lower():  # of a series in time, only the first grid is read
        _refuse_too_large(path, files_of_mesh(path))
    try:
        return _guarded(_with_meshio, path)
    except InputError:
        return _guarded(read_xdmf, path)


def _refuse_too_large(path: Path, files: list[Path]) -> None:
    need, available = _LEAST_GROWTH * sum(file.stat().st_size for file in files), usable_bytes()
    if need > available:
        raise InputError(
            f"{path} is read whole, which takes at least {need / 1e9:.3g} GB, and {available / 1e9:.3g} GB "
            "of memory are available here; run 'hpcsim mesh convert' on a machine with more memory"
        )


def _guarded(reader: Callable[[Path], RawMesh], path: Path) -> RawMesh:
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return reader(path)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} has or claims more points or cells than fit in memory") from None
    except (Exception, SystemExit) as error:  # readers fail in every way, and meshio's may exit
        reason = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise InputError(f"cannot read {path} as a mesh: {reason[:300]}") from None


@contextlib.contextmanager
def _within(seconds: float) -> Iterator[None]:
    """Limits the processor time, since some of meshio's readers wait for ever on a truncated file."""

    def give_up(*_: Any) -> None:
        raise TimeoutError("it seems to be cut short")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def _with_meshio(path: Path) -> RawMesh:
    import meshio

    size = max(file.stat().st_size for file in (path, path.with_suffix(".h5")) if file.exists())
    with _within(_PATIENCE * (1 + size / 1e7)):
        mesh = meshio.read(path)
    names = {
        (int(entry[1]), int(entry[0])): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,)
    }
    # Cell sets stand in for tags. The larger come first, so that one of all cells does not hide the others.
    sizes = {name: sum(np.size(part) for part in parts) for name, parts in mesh.cell_sets.items()}
    sets = dict(enumerate(sorted(sizes, key=lambda name: -sizes[name]), start=1))
    has_tags = bool(mesh.cell_data.keys() & set(TAG_FIELDS))
    blocks: list[RawBlock] = []
    repeats: list[RawBlock] = []
    for index, block in enumerate(mesh.cells):
        if block.dim > 0:
            members = {
                tag: np.asarray(mesh.cell_sets[name][index], dtype=int)
                for tag, name in sets.items()
                if ":" not in name and mesh.cell_sets[name][index] is not None
            }
            tags = np.zeros(len(block))
            for tag, rows in members.items():
                tags[rows] = tag
            fields = {name: data[index] for name, data in mesh.cell_data.items()} | {TAGS: tags}
            blocks.append(linear_block(path, block.type, block.data, fields))
            for tag, rows in () if has_tags else members.items():
                again = blocks[-1].subset(rows[tags[rows] != tag])
                again.fields[TAGS][:], again.repeats = tag, ~again.is_repeat
                repeats.append(again)
    if not has_tags:
        names |= {(d, tag): name for d in (1, 2, 3) for tag, name in sets.items()}
    return RawMesh(path, mesh.points, blocks + repeats, dict(mesh.point_data), names)
