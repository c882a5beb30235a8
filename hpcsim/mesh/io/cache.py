"""Meshes that were costly to make, kept on disk by a key. A file's name ends in the hash of its content."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpcsim.mesh.io.foreign import hand_out
from hpcsim.mesh.io.native import read_native, write_native
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm, on_any_rank, together
from hpcsim.support.errors import RunError
from hpcsim.support.jit import cache_directory
from hpcsim.support.locks import lock

MOST_BYTES = 1e9


def cache_folder() -> Path:
    """The folder of the meshes, beside those of the compiled kernels."""
    return cache_directory().parent / "meshes"


def cached(comm: Comm, key: str, make: Callable[[], MeshSlice]) -> MeshSlice:
    """This rank's slice of the mesh with this key, a hexadecimal hash. Collective.

    Rank 0 makes a missing one whole. It also deals out one whose file the others cannot read, as where each
    node of a cluster has its own cache.
    """
    found: Any = together(comm, lambda: _file_or_mesh(key, make) if comm.rank == 0 else None)
    path = comm.bcast(found if isinstance(found, Path) else None)
    if path is None:
        return hand_out(comm, lambda: found)
    if on_any_rank(comm, not os.access(path, os.R_OK)):
        return hand_out(comm, lambda: read_native(MPI.COMM_SELF, path))
    return read_native(comm, path)


def _file_or_mesh(key: str, make: Callable[[], MeshSlice]) -> Path | MeshSlice:
    """The mesh's file, or the mesh itself if it cannot be stored. One process makes it while others wait."""
    folder = cache_folder()
    with _turn(folder / f"{key[:2]}.lock"):
        for path in folder.glob(f"{key}-*.h5"):
            with contextlib.suppress(OSError):
                if path.stem.endswith(_hash(path)):
                    path.touch()
                    return path
                path.unlink()
        mesh, draft = make(), folder / f"{uuid.uuid4().hex}.h5"
        try:
            write_native(mesh, draft)
            path = draft.replace(folder / f"{key}-{_hash(draft)}.h5")
        except (OSError, RunError) as error:
            mesh.warnings.append(
                f"mesh: it will be built again next time, since it cannot be cached: {error}"
            )
            return mesh
        _trim(folder)
        return path


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Holds a lock if one can be had. Without it, a mesh is at worst made twice."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, exist_ok=True)
            lock(stack.enter_context(path.open("w")).fileno(), wait=True)
        yield


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _trim(folder: Path) -> None:
    """Removes the meshes that were used longest ago, until the rest fit. The newest always stays."""
    with contextlib.suppress(OSError):  # another process is at it
        total = 0
        for index, path in enumerate(sorted(folder.glob("*.h5*"), key=os.path.getmtime, reverse=True)):
            total += path.stat().st_size
            if index and total > MOST_BYTES:
                path.unlink()
