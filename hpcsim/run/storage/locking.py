"""The lock that keeps a second job out of a run directory."""

import contextlib
import os
import re
import socket
import time
from pathlib import Path

from hpcsim.support.errors import InputError
from hpcsim.support.locks import lock

# The ranks of a killed job take a moment to die.
_PATIENCE = 3.0
_HOLDER = re.compile(r"process (\d+) on (.*)")
# POSIX locks do not keep a process from itself.
_held: set[Path] = set()


class DirectoryLock:
    """Holds a directory from its creation until `release`. The lock of a job that has died blocks nothing."""

    def __init__(self, directory: Path) -> None:
        self._path = directory.resolve() / ".lock"
        if self._path in _held:
            raise InputError(f"{directory} is in use by this process")
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            self.is_enforced = self._acquire(directory)
        except InputError:
            os.close(self._descriptor)
            raise
        _held.add(self._path)
        with contextlib.suppress(OSError):
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())

    def _acquire(self, directory: Path) -> bool:
        """Takes the lock, and returns whether the file system has locks.

        If not, only a job on this node is noticed.
        """
        deadline = time.monotonic() + _PATIENCE
        while True:
            answer = lock(self._descriptor, wait=False)
            holder = os.pread(self._descriptor, 400, 0).decode(errors="replace").strip()
            if holder and not _HOLDER.fullmatch(holder):
                raise InputError(f"{self._path} is not hpcsim's lock; choose another --out")
            # A job that ends within the wait was alive: only a killed one leaves its file behind.
            has_ended = os.fstat(self._descriptor).st_nlink == 0
            is_free = answer == "locked" or (answer == "unsupported" and not _runs_here(holder))
            if is_free and not has_ended:
                return answer == "locked"
            if has_ended or time.monotonic() > deadline:
                raise InputError(f"{directory} is in use by another job ({holder})")
            time.sleep(0.05)

    def release(self) -> None:
        """Removes the lock's file and frees the directory."""
        self._path.unlink(missing_ok=True)
        os.close(self._descriptor)
        _held.discard(self._path)


def _runs_here(holder: str) -> bool:
    named = _HOLDER.fullmatch(holder)
    if named is None or named[2] != socket.gethostname() or int(named[1]) == os.getpid():
        return False
    return Path("/proc", named[1]).exists()
