"""The run directory: which files are a run's, and the lock that keeps a second job out."""

import contextlib
import errno
import fcntl
import json
import os
import socket
import time
import tomllib
from pathlib import Path
from typing import Any

from hpcsim.support.errors import InputError
from hpcsim.support.files import write_whole

# The job's table that gives each CSV file its columns.
TABLE_OF = {
    "emg": "electrodes",
    "ecg": "ecg",
    "probes": "probes",
    "activation": "probes",
    "currents": "species",
    "totals": "species",
    "impedance": "impedance",
}
# These are a run's only if its job has the table. Otherwise they may be a user's own.
_TABLES_FILES = {f"{name}.csv": table for name, table in TABLE_OF.items() if name != "emg"}
_TABLES_FILES |= {"currents.png": "species", "impedance.png": "impedance"}
SYNTHESIZED = "synthesized.h5"
REPORT_MARK = "<!DOCTYPE html>\n<!-- Written by hpcsim report, format 1. -->\n"
# Nothing else is ever removed. Checkpoints go first, so that a kill leaves none without its outputs.
_RUN_FILES = (
    "summary.json",
    "checkpoints/*.h5*",
    "fields.xdmf",
    "fields/*.h5*",
    "emg.csv",
    SYNTHESIZED,
    *(f"{name}.until-*.csv" for name in TABLE_OF),
    "emg.png",
    "fields.png",
    "mesh.h5",
    "run.log",
    "job.toml",
)
_MARK = "# Written by hpcsim: the job as it was run.\n"
# The ranks of a killed job take a moment to die.
_LOCK_PATIENCE = 3.0


class RunDirectory:
    """Only rank 0 calls the methods."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints, self.fields = path / "checkpoints", path / "fields"
        self.job, self.summary, self.log = path / "job.toml", path / "summary.json", path / "run.log"
        self._lock_file, self._report = path / ".lock", path / "report.html"
        self._lock: int | None = None
        self._created: list[Path] = []

    def run_files(self) -> list[Path]:
        try:
            settings = tomllib.loads(self.job.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            settings = {}
        patterns = [*_RUN_FILES[:-1], *_files_of(settings), _RUN_FILES[-1]]
        report = [self._report] * is_report(self._report)
        return report + [file for pattern in patterns for file in sorted(self.path.glob(pattern))]

    def refuse_to_replace(self, settings: dict[str, Any]) -> None:
        """The files that this job writes, if they are there and are no run's."""
        for file in {self.path / name for name in _files_of(settings)} - set(self.run_files()):
            if file.exists():
                raise InputError(f"a run would replace {file}, which is no run's; choose another --out")

    def read_summary(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.summary.read_text(encoding="utf-8")))
        except (OSError, ValueError):
            return {}

    def claim(self, restart: bool, overwrite: bool) -> None:
        """The kernel releases the lock when its holder dies, so a dead job blocks nothing."""
        if restart and overwrite:
            raise InputError("--restart continues a run and --overwrite replaces it; give only one")
        try:
            self._created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._acquire()
        except OSError as error:
            raise InputError(f"cannot use {self.path} as the run directory: {error.strerror}") from None
        if (stranger := self._strangers_file()) is not None:
            self.release()
            raise InputError(f"a run would replace {stranger}, which is no run's; choose another --out")
        if self.run_files() and not (restart or overwrite):
            self.release()
            raise InputError(
                f"{self.path} already holds a run; continue it with --restart, replace it with --overwrite, "
                "or choose another --out"
            )

    def _strangers_file(self) -> Path | None:
        """Users give their own jobs and meshes these names too."""
        if self.log.exists() or self.summary.exists():
            return None
        if self.job.exists():
            return (
                None if self.job.is_file() and self.job.read_bytes().startswith(_MARK.encode()) else self.job
            )
        return next(self.path.glob("mesh.h5"), None)

    def _acquire(self) -> None:
        deadline = time.monotonic() + _LOCK_PATIENCE
        descriptor = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        # A job that ends within the wait was alive at its start: only a killed one leaves its file behind.
        while not self._try_lock(descriptor) or os.fstat(descriptor).st_nlink == 0:
            if time.monotonic() > deadline or os.fstat(descriptor).st_nlink == 0:
                holder = os.pread(descriptor, 200, 0).decode(errors="replace").strip()
                os.close(descriptor)
                raise InputError(f"{self.path} is in use by another job ({holder})")
            time.sleep(0.05)
        self._lock = descriptor
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())

    def _try_lock(self, descriptor: int) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some cluster file systems are mounted without locks. Runs have to work there too.
            return error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
        return True

    def release(self) -> None:
        """Also removes the directory if this job made it and wrote nothing."""
        if self._lock is not None:
            self._lock_file.unlink(missing_ok=True)
            os.close(self._lock)
            self._lock = None
            for folder in self._created:
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def clear(self) -> None:
        for file in self.run_files():
            file.unlink()

    def prepare(self, job_text: str) -> None:
        """From here on the directory holds an unfinished run."""
        for outdated in (self.summary, *[self._report] * is_report(self._report)):
            outdated.unlink(missing_ok=True)
        for folder in (self.checkpoints, self.fields):
            folder.mkdir(exist_ok=True)
        for pattern in _RUN_FILES:
            for leftover in self.path.glob(pattern.removesuffix("*") + ".partial"):
                leftover.unlink()
        self.write_job(job_text)

    def write_job(self, job_text: str) -> None:
        write_whole(self.job, _MARK + job_text)


def is_report(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(REPORT_MARK.encode())


def _files_of(settings: dict[str, Any]) -> list[str]:
    return [name for name, table in _TABLES_FILES.items() if settings.get(table)]


def refuse_unless_free(paths: list[Path], restart: bool, overwrite: bool) -> None:
    """For runs that start later. Each clears its own directory, once its set-up has succeeded."""
    for directory in map(RunDirectory, paths):
        directory.claim(restart, overwrite)
        directory.release()
