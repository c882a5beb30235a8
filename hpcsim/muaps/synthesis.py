"""EMG as the sum of the units' action potentials, each shifted to its discharges."""

import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import hpcsim
from hpcsim.job.loading import job_text, settings_of
from hpcsim.job.tissue.job import TissueJob
from hpcsim.muaps.changing import GivenDischarges, all_discharges, changed_job
from hpcsim.muaps.channels import at_electrodes
from hpcsim.muaps.library import Library, Muap
from hpcsim.muaps.opened import Muaps, open_muaps
from hpcsim.muaps.summing import shape_of, summed_blocks
from hpcsim.results.result import Result, open_result
from hpcsim.results.unstored import UnstoredResult
from hpcsim.run.storage import names
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.support import signals
from hpcsim.support.errors import InputError
from hpcsim.support.files import drafted, partial_path, publish, sync

FORMAT, VERSION = "hpcsim-synthesized", 1
# Beyond these the sum is 5% off or more; see docs/accuracy.md.
_RECOVERY_MS, _WEAK_FEEDBACK = 15.0, 0.35


def synthesize(
    muaps: Muaps | str | Path,
    out: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
    discharges: GivenDischarges | None = None,
    grid: str | None = None,
    store: bool = True,
) -> Result:
    """Sums a library's MUAPs to a recording, as `hpcsim synthesize` does, and returns the result.

    `changes` maps dotted keys to values. Paths among them are relative to the working directory.
    `discharges` has each unit's times in ms, and `grid` names the one grid that is recorded.
    """
    if out is not None and not store:
        raise InputError("store=False writes nothing, so it takes no `out`")
    began, muaps = time.monotonic(), muaps if isinstance(muaps, Muaps) else open_muaps(muaps)
    job, library = changed_job(muaps, dict(changes or {}), grid, discharges is not None), muaps.library
    potentials = at_electrodes(muaps.stored, muaps.checked_job.electrodes, job.electrodes)
    times, warnings = all_discharges(job, discharges)
    if not store:
        ready, parts = time.monotonic(), np.empty(shape_of(job, potentials), np.float32)
        for stretch, block in summed_blocks(job, potentials, times):
            parts[:, stretch] = block
        summary = summary_of(job, potentials, times, warnings) | _seconds(began, ready)
        return UnstoredResult(settings_of(job), summary, parts)
    directory = RunDirectory(Path("runs", job.name) if out is None else Path(out))
    outputs = [names.JOB, names.SUMMARY, names.SYNTHESIZED, *[names.MESH] * library.mesh.is_file()]
    if RunDirectory(directory.path).run_files() and not overwrite:
        raise InputError(
            f"{directory.path} already holds a run; replace it with --overwrite, or choose another --out"
        )
    with signals.unwinding():
        warnings += directory.claim(outputs, job.files, restart=False, overwrite=overwrite)
        try:
            store_sum(
                directory,
                library,
                job,
                potentials,
                times,
                summary_of(job, potentials, times, warnings),
                began,
            )
        finally:
            directory.release()
    return open_result(directory.path)


def store_sum(
    directory: RunDirectory,
    library: Library,
    job: TissueJob,
    potentials: list[Muap],
    discharges: list[list[float]],
    summary: dict[str, Any],
    began: float,
    files: Mapping[str, bytes] | None = None,
) -> None:
    """Sums the MUAPs, and only then replaces what a claimed directory holds, with any further `files`."""
    draft, ready = directory.path / f".{names.SYNTHESIZED}.partial", time.monotonic()  # `clear` spares it
    try:
        _write(draft, job, potentials, discharges)
        sync(draft)
        with signals.postponed():
            directory.clear()
            directory.write_job(job_text(job))
            draft.replace(directory.manifest.claim(names.SYNTHESIZED))
            if library.mesh.is_file():  # for the report
                mesh = directory.manifest.claim(names.MESH)
                shutil.copyfile(library.mesh, partial_path(mesh))
                publish(mesh)
            for name, content in (files or {}).items():
                with drafted(directory.manifest.claim(name)) as path:
                    path.write_bytes(content)
            directory.write_summary(summary | _seconds(began, ready))
    finally:
        draft.unlink(missing_ok=True)


def _write(path: Path, job: TissueJob, potentials: list[Muap], discharges: list[list[float]]) -> None:
    shape = shape_of(job, potentials)
    with h5py.File(path, "w") as file:
        file.attrs.update(
            format=FORMAT, version=VERSION, job=job_text(job), rate_hz=1e3 * job.electrodes.rate
        )
        emg = file.create_dataset("emg", shape[1:], np.float32)
        parts = file.create_dataset("muscles", shape, np.float32) if shape[0] > 1 else None
        for dataset in file.values():
            dataset.attrs["units"] = "mV"
        for stretch, block in summed_blocks(job, potentials, discharges):
            emg[stretch] = block[0] if parts is None else block.sum(axis=0)
            if parts is not None:
                parts[:, stretch] = block


def _seconds(began: float, ready: float) -> dict[str, Any]:
    now = time.monotonic()
    return {"seconds": {"setup": ready - began, "stepping": now - ready, "output": 0.0, "total": now - began}}


def summary_of(
    job: TissueJob, potentials: list[Muap], discharges: list[list[float]], warnings: list[str]
) -> dict[str, Any]:
    """The summary of a sum of these MUAPs, but for its seconds."""
    facts = {key: value for key, value in potentials[0].facts.items() if key not in ("unit", "drives")}
    units = [
        potential.facts["unit"] | {"fires_at_ms": times, "threshold": threshold, "unanswered_ms": []}
        for potential, times, threshold in zip(potentials, discharges, job.thresholds(), strict=True)
    ]
    warnings = warnings + list(
        dict.fromkeys(warning for potential in potentials for warning in potential.facts["warnings"])
    )
    return facts | {
        "format": 1,
        "status": "finished",
        "model": job.model,
        "synthesized": True,
        "ranks": 1,
        "steps": 0,
        "time_ms": job.time.end,
        "warnings": warnings + job.missed_targets() + _doubts(job, potentials, discharges),
        "versions": {"hpcsim": hpcsim.__version__},
        "motor_units": units,
        **job.drive_facts(),
    }


def _doubts(job: TissueJob, potentials: list[Muap], discharges: list[list[float]]) -> list[str]:
    found = [] if any(discharges) else ["nothing fires before time.end, so the recording is flat"]
    if early := sum(int((np.diff(times) < _RECOVERY_MS).sum()) for times in discharges):
        found.append(
            f"{early:,} of {sum(map(len, discharges)):,} discharges come within {_RECOVERY_MS:g} ms "
            "of their unit's last; a fibre has not recovered by then, which a sum does not know"
        )
    active = [p.facts["unit"]["feedback"] for p, times in zip(potentials, discharges, strict=True) if times]
    if job.coupling == "two-way" and len(active) > 1 and max(active) > _WEAK_FEEDBACK:
        found.append(
            f"f sigma_i / sigma_e reaches {max(active):.2g}, and above {_WEAK_FEEDBACK} units that fire "
            "together change each other's potentials by more than about 5%; `hpcsim run` is exact"
        )
    return found
