"""HDF5 files that all ranks write together, each its own rows."""

import contextlib
import ctypes
import errno
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.collective import Comm, even_share, on_root, together
from hpcsim.parallel.neighbours import MESSAGE_BYTES
from hpcsim.support import signals
from hpcsim.support.errors import RunError
from hpcsim.support.files import partial_path, publish

Rows = Mapping[str, NDArray[Any]]
_ENOTSUPP = 524  # the kernel's own number, which some network file systems let through


def has_parallel_hdf5() -> bool:
    """Whether h5py was built with MPI."""
    return bool(h5py.get_config().mpi)


def is_readable(path: Path) -> bool:
    """Whether HDF5 opens the file, which it does not if that was cut short."""
    try:
        h5py.File(path, "r").close()
    except OSError:
        return False
    return True


def write_file(comm: Comm, path: Path, rows: Rows, attributes: Mapping[str, Any], **layout: Any) -> None:
    """Writes a file as `write_partial` does, and renames it into place when it is whole. Collective."""
    with signals.unwinding():
        try:
            write_partial(comm, path, rows, attributes, **layout)
            on_root(comm, lambda: publish(path))
        finally:
            if comm.rank == 0:
                with contextlib.suppress(OSError):
                    partial_path(path).unlink()


def write_partial(
    comm: Comm,
    path: Path,
    rows: Rows,
    attributes: Mapping[str, Any],
    units: Mapping[str, str] | None = None,
    header_bytes: int = 0,
) -> None:
    """Writes an HDF5 file under its `partial_path`. Collective.

    Each dataset holds the ranks' rows, one rank after another. All ranks have to give the same names.
    """
    counts = np.array(comm.allgather([len(array) for array in rows.values()]), dtype=np.int64)
    shapes = {name: (int(n), *rows[name].shape[1:]) for name, n in zip(rows, counts.sum(axis=0), strict=True)}
    starts = dict(zip(rows, counts[: comm.rank].sum(axis=0), strict=True))
    target = partial_path(path)

    def lay_out() -> None:
        # One rank takes all the space first. A full disk is then an ordinary error, where in the
        # middle of a parallel write it would leave the ranks waiting for each other.
        size = sum(int(np.prod(shapes[name])) * array.itemsize for name, array in rows.items())
        _reserve(target, size + sum(len(str(value)) for value in attributes.values()) + 65536)
        with h5py.File(target, "w", userblock_size=header_bytes) as file:
            file.attrs.update(attributes)
            for name, array in rows.items():
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                dataset = file.create_dataset(name, shapes[name], array.dtype, dcpl=early)
                if units and name in units:
                    dataset.attrs["units"] = units[name]
        _reserve(target, target.stat().st_size, keep=True)

    def fill_alone() -> None:
        with h5py.File(target, "r+") as file:
            for name, array in rows.items():
                if len(array):
                    file[name][starts[name] : starts[name] + len(array)] = array

    try:
        on_root(comm, lay_out)
        if comm.size > 1 and has_parallel_hdf5():
            file = h5py.File(target, "r+", driver="mpio", comm=comm)
            try:
                for (name, array), most in zip(rows.items(), counts.max(axis=0), strict=True):
                    _write_collectively(comm, file[name], array, int(starts[name]), int(most))
            except RunError:  # raised on all ranks, so they can close together
                file.close()
                raise
            file.close()
        else:
            for turn in range(comm.size):
                together(comm, fill_alone if turn == comm.rank else lambda: None)
    except RunError as error:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                target.unlink()
        raise RunError(f"cannot write {path}: {str(error).removeprefix('input or output: ')}") from None


def _write_collectively(comm: Comm, dataset: h5py.Dataset, rows: NDArray[Any], start: int, most: int) -> None:
    """Writes this rank's rows from row `start` on, so that MPI-IO can merge the ranks' requests.

    `most` is the largest number of rows on any rank. h5py's own assignment would hang where a rank has none.
    """
    if not dataset.size:
        return
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    at_once = max(1, MESSAGE_BYTES * len(dataset) // dataset.nbytes)
    for first in range(0, most, at_once):
        part, in_file = np.ascontiguousarray(rows[first : first + at_once]), dataset.id.get_space()
        if len(part):
            in_file.select_hyperslab((start + first, *[0] * (part.ndim - 1)), part.shape)
        else:
            in_file.select_none()
        in_memory = h5py.h5s.create_simple(part.shape)
        together(comm, functools.partial(dataset.id.write, in_memory, in_file, part, dxpl=transfer))


def _reserve(path: Path, size: int, keep: bool = False) -> None:
    """Takes the space where the file system can do that at once, and otherwise looks whether it is free.

    `posix_fallocate` will not do: on such a file system glibc writes to every block, so each file would be
    written twice.
    """
    with path.open("r+b" if keep else "wb") as file:
        number = _fallocate(file.fileno(), size)
        if number in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, _ENOTSUPP):
            disk = os.fstatvfs(file.fileno())
            is_full = disk.f_blocks and not keep and size > disk.f_bavail * disk.f_frsize
            number = errno.ENOSPC if is_full else 0
            file.truncate(size)
        if number:
            raise OSError(number, os.strerror(number))


def _fallocate(descriptor: int, size: int) -> int:
    """Calls Linux's own fallocate, and returns its error number, or 0."""
    call = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    if call is None:
        return errno.ENOSYS
    while call(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        if ctypes.get_errno() != errno.EINTR:
            return ctypes.get_errno()
    return 0


def read_share(comm: Comm, dataset: h5py.Dataset, multiple: int = 1) -> NDArray[Any]:
    """Reads this rank's even share of the rows, cut at multiples of `multiple`."""
    part = even_share(comm, len(dataset) // multiple)
    return np.asarray(dataset[part.start * multiple : part.stop * multiple])
