"""A checksum of a whole file, kept in its first bytes. The ranks share the reading.

HDF5 skips such a header, and its library can crash on damaged metadata, so the seal is tested first.
"""

import os
import zlib
from pathlib import Path

import numpy as np

from hpcsim.parallel.collective import Comm, allreduce, even_share, on_root, together
from hpcsim.support.arrays import scrambled

HEADER_BYTES = 512
_BLOCK = 1 << 20


def _header(comm: Comm, path: Path, sync: bool) -> bytes:
    size = on_root(comm, lambda: path.stat().st_size)

    def sums() -> list[int]:
        found = []
        with path.open("rb") as file:
            if sync:
                os.fsync(file.fileno())
            for block in even_share(comm, -(-max(0, size - HEADER_BYTES) // _BLOCK)):
                file.seek(HEADER_BYTES + block * _BLOCK)
                found.append(block << 32 | zlib.crc32(file.read(_BLOCK)))
        return found

    checksum = allreduce(
        comm, scrambled(np.array(together(comm, sums), dtype=np.uint64)).sum(dtype=np.uint64)
    )
    return f"hpcsim seal\nbytes {size}\nchecksum {int(checksum):016x}\n".encode().ljust(HEADER_BYTES, b"\0")


def seal(comm: Comm, path: Path) -> None:
    """Flushes a file to disk, and writes its size and checksum into its first HEADER_BYTES. Collective."""
    header = _header(comm, path, sync=True)

    def write() -> None:
        with path.open("r+b") as file:
            file.write(header)

    on_root(comm, write)


def is_intact(comm: Comm, path: Path) -> bool:
    """Whether a file still has the size and the checksum that `seal` wrote. Collective."""

    def read() -> bytes:
        with path.open("rb") as file:
            return file.read(HEADER_BYTES)

    return _header(comm, path, sync=False) == on_root(comm, read)
