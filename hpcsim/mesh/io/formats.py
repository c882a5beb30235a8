"""Opens a mesh file: with meshio, or with our own readers where it has none that works."""

import contextlib
import io
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.mesh.io.gmsh import read_gmsh
from hpcsim.mesh.io.listings import CARP_SUFFIXES, TETGEN_SUFFIXES, read_carp, read_tetgen
from hpcsim.mesh.io.raw import TAGS, RawMesh, linear_block
from hpcsim.mesh.io.xdmf import read_xdmf
from hpcsim.support.errors import InputError
from hpcsim.support.text import refuse_entities

# Where the usual tools keep the number of a cell's region.
TAG_FIELDS = (
    "gmsh:physical",
    "region",
    "regions",
    "medit:ref",
    "cell_tags",
    "tags",
    "material",
    "MaterialID",
)
_OWN = dict.fromkeys(CARP_SUFFIXES, read_carp) | dict.fromkeys(TETGEN_SUFFIXES, read_tetgen)
_SECOND_TRY = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}
# Processor time that meshio may take: this, and as much again for each 10 MB.
_PATIENCE = 20.0


def open_mesh(path: Path) -> RawMesh:
    suffix = path.suffix.lower()
    if path.stat().st_size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2:
        raise InputError(f"{path} is larger than half of this machine's memory, and is read whole")
    if suffix in _OWN:
        return _guarded(_OWN[suffix], path)
    with path.open("rb") as file:
        refuse_entities(path, file.read(1 << 24))
    try:
        return _guarded(_with_meshio, path)
    except InputError as refusal:
        if suffix not in _SECOND_TRY:
            raise
        try:
            return _guarded(_SECOND_TRY[suffix], path)
        except InputError as error:
            raise (refusal if "is neither Gmsh" in str(error) else error) from None


def _guarded(reader: Callable[[Path], RawMesh], path: Path) -> RawMesh:
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return reader(path)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} claims more points or cells than fit in memory") from None
    except (Exception, SystemExit) as error:  # readers fail in every way, and meshio's may exit
        reason = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise InputError(f"cannot read {path} as a mesh: {reason[:300]}") from None


@contextlib.contextmanager
def _within(seconds: float) -> Iterator[None]:
    """Some of meshio's readers wait for ever for a line that a truncated file lacks."""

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
    dimension, blocks = max((block.dim for block in mesh.cells if len(block)), default=0), []
    for index, block in enumerate(mesh.cells):
        if block.dim >= max(1, dimension - 1):
            fields = {name: data[index] for name, data in mesh.cell_data.items()} | {
                TAGS: np.zeros(len(block))
            }
            for tag, name in sets.items():
                if ":" not in name and mesh.cell_sets[name][index] is not None:
                    fields[TAGS][np.asarray(mesh.cell_sets[name][index], dtype=int)] = tag
            blocks.append(linear_block(path, block.type, block.data, fields))
    if not mesh.cell_data.keys() & set(TAG_FIELDS):
        names |= {(d, tag): name for d in (1, 2, 3) for tag, name in sets.items()}
    return RawMesh(path, mesh.points, blocks, dict(mesh.point_data), names)
