"""A directory of MUAPs, with a file for each motor unit, which any number of jobs may fill together."""

import json
import os
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.job.comparing import differences
from hpcsim.job.loading import job_text, stored_job
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.run.storage.manifest import unlisted_file
from hpcsim.run.storage.names import LIBRARY_MARK, MESH, has_mark
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.files import refuse_input_as_output, sync
from hpcsim.support.limits import JOB_MEGABYTES
from hpcsim.support.text import read_text

FORMAT, VERSION = "hpcsim-muap", 1
# What no single action potential depends on.
_FREE_KEYS = re.compile(
    r"name|format|time\.end|mesh\.(file|fat|extra)|(firing|recording|output|checkpoint|solver|probes|ecg)\..*"
    r"|(muscles\..*\.)?pool\.(fires_at|stagger|fatigue|slowing|(drive|recruitment|twitch)\..*)"
    r"|motor_units\.\d+\.fires_at|(?!electrodes).*\.file"
)


@dataclass
class Muap:
    """One motor unit's action potential (MUAP) at the electrodes."""

    samples: Floats  # (samples, channels) in mV, at electrodes.rate from the discharge on
    facts: dict[str, Any]  # of the run that gave it, with this unit's as `unit`


def default_directory(job: Job) -> Path:
    """The directory runs/NAME-muaps, where a job's MUAPs go by default."""
    return Path("runs", f"{job.name}-muaps")


def refuse_unless_muscle(job: Job) -> TissueJob:
    """Returns the job if it has motor units and electrodes and starts at rest, and otherwise refuses it."""
    if not isinstance(job, TissueJob) or not job.unit_count or not job.electrodes.channels:
        raise InputError("action potentials need model = 'multidomain', and [electrodes]")
    if job.stimulators:
        raise InputError("stimulators: `hpcsim recruit` computes the MUAPs of such a job, and their sum")
    disturbances = {
        "stimuli": job.stimuli,
        "boundaries with a current or a potential": any(
            side.type != "ground" for side in job.boundaries.values()
        ),
        "start_from": job.start_from,
        "initial_Vm": any(
            [*(t.initial_Vm for t in job.tissues.values()), *(u.initial_Vm for u in job.motor_units)]
        ),
        "tissue.initial_states": any(tissue.initial_states for tissue in job.tissues.values()),
    }
    if given := [key for key, value in disturbances.items() if value]:
        raise InputError(
            f"a unit's action potential starts from a muscle at rest; remove {' and '.join(given)}"
        )
    return job


def lasting_differences(old: TissueJob, new: TissueJob, free: re.Pattern[str] = _FREE_KEYS) -> list[str]:
    """A sentence for each change that alters the MUAPs, apart from those of the keys that `free` matches."""
    changes = differences(old, new).items()
    return [line for key, line in changes if not (_FREE_KEYS.fullmatch(key) or free.fullmatch(key))]


class Library:
    """The files of one MUAP library. Its methods are not collective, and count motor units from 0."""

    def __init__(self, path: Path) -> None:
        self.path, self.job_file, self.picture = path, path / "job.toml", path / "muaps.png"
        self.mesh = path / MESH  # only with cables, or if a mesher made it

    def file_of(self, unit: int) -> Path:
        return self.path / "units" / f"{unit + 1:04}.h5"

    def exists(self) -> bool:
        """Whether the directory holds a library, complete or not."""
        return has_mark(self.job_file, LIBRARY_MARK)

    def job(self, changes: dict[str, Any] | None = None) -> TissueJob:
        """The library's own job, with any dotted keys changed."""
        if not self.exists():
            raise InputError(f"{self.path} holds no action potentials; `hpcsim muaps JOB` computes them")
        job = stored_job(read_text(self.job_file, JOB_MEGABYTES), self.job_file, changes)
        assert isinstance(job, TissueJob)
        return job

    def missing(self, job: TissueJob) -> list[int]:
        return [unit for unit in range(job.unit_count) if not self.file_of(unit).is_file()]

    def refuse_unless_open_to(self, job: TissueJob, restart: bool, overwrite: bool) -> None:
        """Raises an InputError unless this job may write here: into a free directory, or to add
        or replace.
        """
        if restart and overwrite:
            raise InputError("--restart continues and --overwrite replaces; give only one")
        if not self.exists():
            if self.path.is_file():
                raise InputError(f"{self.path} is a file; choose another --out")
            outputs = [self.job_file, *self._outputs(job)]
            taken = next(filter(os.path.lexists, outputs), None)
            if taken and not self.exists():  # another part of an array may have just begun
                raise unlisted_file(taken)
        elif restart:
            if lines := lasting_differences(self.job(), job):
                raise InputError(
                    "\n  ".join([f"the action potentials in {self.path} are another job's:", *lines[:20]])
                )
        elif not overwrite:
            raise InputError(
                f"{self.path} already holds action potentials; add those that it lacks with --restart, "
                "replace them with --overwrite, or choose another --out"
            )
        else:
            own = self._own_files()
            for path in self._outputs(job):
                if os.path.lexists(path) and path not in own:
                    raise unlisted_file(path)
            refuse_input_as_output(own, job.files)

    def _own_files(self) -> set[Path]:
        """The files that the library may replace: its picture and mesh, and one for each unit of its
        own job.
        """
        return set(self._outputs(self.job()))

    def _outputs(self, job: TissueJob) -> list[Path]:
        has_mesh = job.has_cables or job.mesh.needs_mesher
        return [self.picture, *[self.mesh] * has_mesh, *map(self.file_of, range(job.unit_count))]

    def prepare(self, job: TissueJob, overwrite: bool) -> None:
        """Creates the directory and stores the job. With `overwrite`, it first removes the earlier MUAPs."""
        if overwrite and self.exists():
            for file in (*self._own_files(), *self.path.glob("units/[0-9]*.h5.*.partial")):
                file.unlink(missing_ok=True)
        self.file_of(0).parent.mkdir(parents=True, exist_ok=True)
        self.put(
            self.job_file, lambda draft: draft.write_text(LIBRARY_MARK + job_text(job), encoding="utf-8")
        )

    def put(self, path: Path, write: Callable[[Path], Any]) -> None:
        """Writes a file that appears whole or not at all.

        The draft's name is unique, so jobs need no lock.
        """
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}.partial")
        try:
            write(draft)
            sync(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def store(self, unit: int, job: TissueJob, potential: Muap) -> None:
        """Writes one motor unit's file."""

        def write(draft: Path) -> None:
            with h5py.File(draft, "w") as file:
                file.attrs.update(
                    format=FORMAT, version=VERSION, job=job_text(job), rate_hz=1e3 * job.electrodes.rate
                )
                file.attrs["facts"] = json.dumps(potential.facts)
                file.create_dataset("emg", data=potential.samples, fletcher32=True).attrs["units"] = "mV"

        self.put(self.file_of(unit), write)

    def load(self, job: TissueJob) -> list[Muap]:
        """Reads the MUAPs of all units, and refuses a file that is missing, damaged or another job's."""
        if missing := self.missing(job):
            raise InputError(
                f"{self.path} lacks {len(missing)} of {job.unit_count} units, such as unit {missing[0] + 1}; "
                "`hpcsim muaps JOB --restart` adds them"
            )
        found, agreed = [], {read_text(self.job_file, JOB_MEGABYTES).removeprefix(LIBRARY_MARK)}
        for path in map(self.file_of, range(job.unit_count)):
            try:
                with h5py.File(path, "r") as file:
                    if file.attrs["version"] > VERSION:
                        raise InputError(
                            f"{path} has format {file.attrs['version']}; this hpcsim reads up to {VERSION}"
                        )
                    found.append(Muap(np.asarray(file["emg"]), json.loads(file.attrs["facts"])))
                    text = file.attrs["job"]
            except InputError:
                raise
            except (OSError, KeyError, ValueError):
                raise InputError(
                    f"{path} is damaged; remove it, and `hpcsim muaps JOB --restart` makes it anew"
                ) from None
            if text not in agreed and lasting_differences(stored_job(text, path), job):  # type: ignore[arg-type]
                raise InputError(
                    f"{path} is another job's; remove it, and `hpcsim muaps JOB --restart` makes it anew"
                )
            agreed.add(text)
        return found
