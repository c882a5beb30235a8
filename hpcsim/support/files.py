"""Files that appear whole or not at all, and the files that ship with the package."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpcsim.support import signals
from hpcsim.support.errors import InputError

_PACKAGE = Path(__file__).parent.parent


def by_step(folder: Path) -> list[Path]:
    """The HDF5 files that are named by a step, the earliest first."""
    return sorted((path for path in folder.glob("*.h5") if path.stem.isdecimal()), key=lambda p: int(p.stem))


def partial_path(path: Path) -> Path:
    """Where a file grows until it is whole."""
    return path.with_name(path.name + ".partial")


def sync(path: Path) -> None:
    """Flushes a file or a directory to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Renames the partial file into place, in a way that survives a power cut."""
    sync(partial_path(path))
    partial_path(path).replace(path)
    sync(path.parent)


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yields where to write the file. It is renamed into place, or removed if anything goes wrong."""
    with signals.unwinding():
        try:
            yield partial_path(path)
            publish(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        finally:
            with contextlib.suppress(OSError):
                partial_path(path).unlink()


def write_whole(path: Path, text: str) -> None:
    """Writes a text file that appears whole or not at all."""
    with drafted(path) as draft:
        draft.write_text(text, encoding="utf-8")


def replace_tail(path: Path, old: str, new: str) -> None:
    """Replaces the text `old` at a file's end by a longer one, in a single write. A failure puts it back."""
    before, after = old.encode(), new.encode()
    with path.open("r+b", buffering=0) as file:
        start = file.seek(-len(before), os.SEEK_END)
        try:
            if file.write(after) != len(after):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            file.truncate(start + len(before))
            os.pwrite(file.fileno(), before, start)
            raise OSError(error.errno, error.strerror, str(path)) from None


def refuse_input_as_output(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises if a command would replace a file that it reads, under whatever name or link."""
    read = {_identity(path): path for path in inputs if path.exists()}
    for output in outputs:
        if output.exists() and _identity(output) in read:
            raise InputError(
                f"this would replace {read[_identity(output)]}, which it also reads; choose another output"
            )


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def shipped(folder: str) -> Path:
    """The path of jobs/, meshes/ or slurm/, which lie inside an installed package, or beside it in a
    checkout.
    """
    installed = _PACKAGE / "shipped" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder
