"""Where hpcsim keeps what it has compiled or computed. This module is light enough to precede MPI."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path


def _candidates() -> Iterator[Path]:
    if "HPCSIM_CACHE" in os.environ:
        yield Path(os.environ["HPCSIM_CACHE"])
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcsim"  # noqa: PTH111
    yield Path(tempfile.gettempdir()) / f"hpcsim-{os.getuid()}"


def folder_in_cache(name: str) -> Path:
    """A writable folder of this name in the first cache that can have it."""
    for root in _candidates():
        folder = root.absolute() / name
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so another user's will not do.
            if root.stat().st_uid == os.getuid():
                folder.mkdir(exist_ok=True)
                if os.access(folder, os.W_OK):
                    return folder
    return Path(tempfile.mkdtemp(prefix="hpcsim-"))
