"""Files that appear whole or not at all, and the files that ship with the package."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def by_step(folder: Path) -> list[Path]:
    """The HDF5 files that are named by a step, the earliest first."""
    return sorted((path for path in folder.glob("*.h5") if path.stem.isdecimal()), key=lambda p: int(p.stem))


def partial_path(path: Path) -> Path:
    """Where a file grows until it is whole."""
    return path.with_name(path.name + ".partial")


def sync(path: Path) -> None:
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


def write_whole(path: Path, text: str) -> None:
    try:
        partial_path(path).write_text(text, encoding="utf-8")
        publish(path)
    except OSError as error:
        partial_path(path).unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error


def shipped(folder: str) -> Path:
    """jobs/, meshes/ or slurm/: inside an installed package, or beside it in a checkout."""
    installed = _PACKAGE / "shipped" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder
