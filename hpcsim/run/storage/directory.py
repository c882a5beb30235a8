"""The run directory: who may write to it, and which of its files are a run's."""

import contextlib
import json
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcsim.job.schema import Job
from hpcsim.run.storage import names
from hpcsim.run.storage.locking import DirectoryLock
from hpcsim.run.storage.manifest import Manifest
from hpcsim.support.errors import InputError
from hpcsim.support.files import by_step, partial_path, refuse_input_as_output, write_whole

# `submit` and `scale` write these, and they outlast the runs beside them.
_BATCH_FILES = (".sbatch", "sweep.csv", "scaling.csv", "scaling.png")


class RunDirectory:
    """The directory of one run. Only rank 0 calls the methods."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints, self.fields = path / "checkpoints", path / "fields"
        self.job, self.summary, self.log = path / names.JOB, path / names.SUMMARY, path / names.LOG
        self._lock: DirectoryLock | None = None
        self._created: list[Path] = []

    @cached_property
    def manifest(self) -> Manifest:
        """The list of the files that hpcsim has written here."""
        return Manifest(self.path)

    def run_files(self) -> list[str]:
        """The run's files that exist.

        Checkpoints come early, so that `clear` leaves none without its outputs.
        """
        found = [name for name in self.manifest.listed if not name.endswith(_BATCH_FILES)]
        found.sort(
            key=lambda name: (name != names.SUMMARY, "checkpoints/" not in name, name == names.JOB, name)
        )
        return [name for name in found if os.path.lexists(self.path / name)]

    def read_summary(self) -> dict[str, Any]:
        """The content of summary.json, which is empty if the file is missing or damaged."""
        try:
            return dict(json.loads(self.summary.read_text(encoding="utf-8-sig")))
        except (OSError, ValueError, TypeError):
            return {}

    def claim(
        self, outputs: Iterable[str], inputs: Iterable[Path], restart: bool, overwrite: bool
    ) -> list[str]:
        """Locks the directory for a job that writes and reads these files, and returns warnings."""
        if restart and overwrite:
            raise InputError("--restart continues a run and --overwrite replaces it; give only one")
        try:
            self._created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = DirectoryLock(self.path)
        except OSError as error:
            raise InputError(f"cannot use {self.path} as the run directory: {error.strerror}") from None
        try:
            self._refuse_losses(outputs, inputs, restart or overwrite)
        except InputError:
            self.release()
            raise
        unprotected = f"the file system of {self.path} has no locks, so a job on another node is not kept out"
        return [] if self._lock.is_enforced else [unprotected]

    def _refuse_losses(self, outputs: Iterable[str], inputs: Iterable[Path], may_replace: bool) -> None:
        if names.has_mark(self.job, names.LIBRARY_MARK):
            raise InputError(
                f"{self.path} holds the action potentials of `hpcsim muaps`; choose another --out"
            )
        folders = [path.name for path in (self.checkpoints, self.fields) if not path.is_dir()]
        self.manifest.refuse_unlisted([*outputs, *folders])
        present = self.run_files()
        refuse_input_as_output([self.path, *(self.path / name for name in present)], inputs)
        if present and not may_replace:
            raise InputError(
                f"{self.path} already holds a run; continue it with --restart, replace it with --overwrite, "
                "or choose another --out"
            )

    def release(self) -> None:
        """Unlocks the directory, and removes it if this job made it and wrote nothing."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None
            for folder in self._created:
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def clear(self) -> None:
        """Removes the run that is there."""
        self._remove_leftovers()
        present = self.run_files()
        absent = [name for name in self.manifest.listed - {*present} if not name.endswith(_BATCH_FILES)]
        self.manifest.remove(present + absent)

    def prepare(self, job_text: str) -> None:
        """Writes the job and removes any summary, so that from here on the directory holds an
        unfinished run.
        """
        self._remove_leftovers()
        self.manifest.remove([names.SUMMARY])
        for folder in (self.checkpoints, self.fields):
            folder.mkdir(exist_ok=True)
        self.write_job(job_text)
        self.manifest.claim(names.LOG)

    def _remove_leftovers(self) -> None:
        """Removes the files that a killed job had begun, and the report, which is about to be outdated."""
        for name in self.manifest.listed:
            partial_path(self.path / name).unlink(missing_ok=True)
        if names.has_mark(self.path / names.REPORT, names.REPORT_MARK):
            (self.path / names.REPORT).unlink()

    def write_job(self, job_text: str) -> None:
        """Writes job.toml, with the first line that marks it as a run's."""
        write_whole(self.manifest.claim(names.JOB), names.RUN_MARK + job_text)

    def write_summary(self, content: dict[str, Any]) -> None:
        """Writes summary.json."""
        write_whole(self.manifest.claim(names.SUMMARY), json.dumps(content, indent=2) + "\n")

    def remove_old_checkpoints(self, keep: int) -> None:
        """Removes all but the newest `keep` checkpoints.

        Their names stay listed, so that a copy may be put back.
        """
        ours = [
            path for path in by_step(self.checkpoints) if f"checkpoints/{path.name}" in self.manifest.listed
        ]
        for path in ours[:-keep]:
            path.unlink()


def claim(directory: RunDirectory, job: Job, restart: bool, overwrite: bool) -> list[str]:
    """Locks the directory for a run of this job, and returns warnings."""
    tables = names.tables_in(job.model_dump(exclude_none=True))
    return directory.claim(names.outputs(directory.path, tables), job.files, restart, overwrite)


def refuse_unless_free(paths: list[Path], job: Job, restart: bool, overwrite: bool) -> None:
    """Refuses directories that later runs could not claim. Each run clears its own, after its set-up."""
    for directory in map(RunDirectory, paths):
        claim(directory, job, restart, overwrite)
        directory.release()
