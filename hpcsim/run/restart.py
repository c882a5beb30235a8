"""Where a run starts: which checkpoint is sound, and whether the job may continue from it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcsim.job.comparing import differences
from hpcsim.job.loading import settings_of, stored_job
from hpcsim.job.schema import Job
from hpcsim.mesh.io.native import is_native
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm, on_root
from hpcsim.parallel.hdf5 import is_readable
from hpcsim.parallel.seal import is_intact
from hpcsim.run.outputs.checkpoints import Header, checkpoints_in, read_header
from hpcsim.run.outputs.tables import find_recorded
from hpcsim.run.report import Reporter
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.run.storage.names import MESH, TABLE_OF
from hpcsim.run.storage.stored_tables import read_numbers, read_rows
from hpcsim.support.errors import InputError, RunError
from hpcsim.support.files import by_step
from hpcsim.support.limits import JOB_MEGABYTES
from hpcsim.support.text import read_text

# These leave the solution as it is. Files may move, for a fingerprint or a digest covers their content.
_FREE_KEYS = ("format", "name", "time.end", "mesh.fat", "mesh.extra")
_FREE_TABLES = ("output.", "checkpoint.", "solver.", "electrodes.", "recording.", "ecg.", "probes.")


@dataclass
class Origin:
    """The checkpoint that a run starts from, with the job that wrote it."""

    path: Path
    header: Header
    job: Job
    passed_over: list[Path] = field(default_factory=list)  # newer checkpoints that are of no use


def changed_table(old: Job, new: Job, name: str) -> str | None:
    """The name of the job's table whose change keeps NAME.csv from being continued, or None."""
    table = TABLE_OF[name]
    changed = differences(old, new).keys() - {"electrodes.rate", "ecg.rate"}
    return table if any(key.startswith(f"{table}.") for key in changed) else None


def refuse_changed_physics(old: Job, new: Job, directory: Path) -> None:
    changes = differences(old, new)
    lines = [
        line
        for key, line in changes.items()
        if key not in _FREE_KEYS and not key.startswith(_FREE_TABLES) and not key.endswith(".file")
    ]
    if lines:
        advice = "Run it with another --out; start_from takes over this run's state."
        raise InputError(
            "\n  ".join([f"cannot restart {directory} with other physics:", *lines[:20]]) + f"\n{advice}"
        )


def refuse_earlier_end(origin: Origin, job: Job, directory: Path) -> None:
    """Refuses an end that the checkpoint has passed.

    A run of fixed steps may pass it by less than one step.
    """
    reached = origin.header.step * job.step if job.step else origin.header.progress["time_ms"]
    if job.end and reached - (job.step or 0.0) * (1 - 1e-6) > job.end * (1 + 1e-12):
        raise InputError(f"time.end: the run in {directory} has reached {reached:g} ms already")


def stored_mesh(comm: Comm, origin: Origin | None, job: Job) -> tuple[Path | None, list[str]]:
    """The mesh file of the checkpoint's run, if it takes the mesher's place, and warnings. Collective."""
    if origin is None or not job.mesh.needs_mesher:
        return None, []
    for key, line in differences(origin.job, job).items():
        if key.startswith("mesh."):
            raise InputError(f"mesh: this is not the mesh on which {origin.path} was computed: {line}")
    path = origin.path.absolute().parent.parent / MESH
    if on_root(comm, lambda: is_native(path)):
        return path, []
    return None, [f"{path} is missing or damaged; the mesh was built again, and has the same cells"]


def refuse_other_mesh(origin: Origin, job: Job, source: MeshSlice) -> list[str]:
    """Raises unless the checkpoint was computed on this mesh, and returns warnings. Collective."""

    def matches(stored: list[float], found: list[float]) -> bool:
        return len(stored) == len(found) and np.allclose(stored, found, rtol=1e-11, atol=1e-9)

    if matches(origin.header.mesh, source.fingerprint()):
        return []
    # Version 0.1.0 did not name itself here, and lost some boundaries of Gmsh's files.
    if "version" not in origin.header.progress and job.mesh.file and job.mesh.file.suffix.lower() == ".msh":
        cells = source.fingerprint(with_facets=False)
        if matches(origin.header.mesh[: len(cells)], cells):
            return [
                f"mesh.file: its cells are those of {origin.path}, but its boundaries differ; "
                "hpcsim 0.1.0 left out those that overlap"
            ]
    key = "mesh.file" if job.mesh.file else "mesh"
    advice = f"; that run's {MESH} has to lie beside its checkpoints" * job.mesh.needs_mesher
    raise InputError(f"{key}: this is not the mesh on which {origin.path} was computed{advice}")


def is_finished(directory: RunDirectory, job: Job, reporter: Reporter) -> bool:
    """Whether the directory holds this job's result already, with its tables whole."""
    summary = directory.read_summary()
    if summary.get("status") != "finished" or not directory.job.is_file():
        return False
    old = stored_job(read_text(directory.job, JOB_MEGABYTES), directory.job)
    refuse_changed_physics(old, job, directory.path)
    # A user may have raised time.end in the run's own job.toml.
    if "cutoff" not in summary and job.end > min(old.end, summary.get("time_ms", 0.0) * (1 + 1e-11)):
        return False
    try:
        for name in summary.get("rows") or [n for n in TABLE_OF if f"{n}.csv" in directory.run_files()]:
            if name == "activation":
                read_rows(directory.path, name, summary)
            else:
                read_numbers(directory.path, name, summary, settings_of(old))
    except InputError as error:
        if not checkpoints_in(directory.checkpoints):
            raise
        reporter.warn(str(error).rpartition(";")[0])
        return False
    for path in by_step(directory.fields):
        if not is_readable(path):
            reporter.warn(f"{path} is damaged; only --overwrite would write it again")
    return True


def newest_sound(comm: Comm, folder: Path, reporter: Reporter, outputs: Path | None) -> Origin | None:
    """The newest checkpoint that is intact, or None if there never was one. Collective.

    If `outputs` is given, the traces in that directory have to be intact too.
    """
    candidates = on_root(comm, lambda: checkpoints_in(folder))
    for index, path in enumerate(candidates):
        origin = _open(comm, path, outputs)
        if isinstance(origin, Origin):
            origin.passed_over = candidates[:index]
            return origin
        reporter.warn(f"passing over the checkpoint {path}: {origin}")
    if candidates:
        advice = "; --overwrite starts again from zero" if outputs else ""
        raise InputError(f"none of the checkpoints in {folder} can be used{advice}")
    return None


def other_run(comm: Comm, path: Path, reporter: Reporter) -> Origin:
    """The checkpoint that `start_from` names, as a run directory or as one file. Collective."""
    origin: Origin | str | None
    if on_root(comm, path.is_file):
        origin = _open(comm, path, None)
    else:
        origin = newest_sound(comm, RunDirectory(path).checkpoints, reporter, None)
    if not isinstance(origin, Origin):
        raise InputError(f"start_from: {path}: {origin or 'there is no checkpoint there'}")
    return origin


def _open(comm: Comm, path: Path, outputs: Path | None) -> Origin | str:
    """Opens a checkpoint, or returns the reason why it cannot be used. Collective."""
    try:
        if not is_intact(comm, path):
            return "it is damaged (its checksum does not match)"
    except RunError as error:
        return f"it cannot be read ({error})"

    def read() -> Origin | str:
        header = read_header(path)
        for name, record in header.progress["traces"].items():
            if outputs is not None and not find_recorded(outputs / f"{name}.csv", record, header.step):
                return f"{name}.csv no longer holds the rows that had been written by then"
        return Origin(path, header, stored_job(header.job, path))

    return on_root(comm, read)
