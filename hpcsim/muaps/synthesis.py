"""EMG as the sum of the units' action potentials, each shifted to its discharges."""

import math
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import hpcsim
from hpcsim.job.loading import job_text
from hpcsim.job.tissue.conflicts import of_the_discharges
from hpcsim.job.tissue.job import TissueJob
from hpcsim.muaps.library import Library, Muap, lasting_differences
from hpcsim.results.result import Result, open_result
from hpcsim.run.storage import names
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.support import signals
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.files import partial_path, publish, sync
from hpcsim.support.limits import SYNTHESIZED_GIGABYTES

FORMAT, VERSION = "hpcsim-synthesized", 1
_BLOCK = 2**15  # samples that are in memory at once
# Beyond these the sum is 5% off or more; see docs/accuracy.md.
_RECOVERY_MS, _WEAK_FEEDBACK = 15.0, 0.35


def synthesize(
    muaps: str | Path,
    out: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
) -> Result:
    """Sums a library's MUAPs to a recording, as `hpcsim synthesize` does, and returns the result.

    `changes` maps dotted keys to values. Paths among them are relative to the working directory.
    """
    began, library = time.monotonic(), Library(Path(muaps))
    job = _with_other_discharges(library, dict(changes or {}))
    potentials, discharges = library.load(job), job.discharges()
    directory = RunDirectory(Path("runs", job.name) if out is None else Path(out))
    outputs = [names.JOB, names.SUMMARY, names.SYNTHESIZED, *[names.MESH] * library.mesh.is_file()]
    if RunDirectory(directory.path).run_files() and not overwrite:
        raise InputError(
            f"{directory.path} already holds a run; replace it with --overwrite, or choose another --out"
        )
    with signals.unwinding():
        warnings = directory.claim(outputs, job.files, restart=False, overwrite=overwrite)
        draft = directory.path / f".{names.SYNTHESIZED}.partial"  # `clear` removes the usual drafts
        try:
            ready = time.monotonic()
            _write(draft, job, potentials, discharges)
            sync(draft)
            seconds = {"setup": ready - began, "stepping": time.monotonic() - ready, "output": 0.0}
            summary = _summary(job, potentials, discharges, warnings)
            with signals.postponed():
                directory.clear()
                directory.write_job(job_text(job))
                draft.replace(directory.manifest.claim(names.SYNTHESIZED))
                if library.mesh.is_file():  # for the report
                    mesh = directory.manifest.claim(names.MESH)
                    shutil.copyfile(library.mesh, partial_path(mesh))
                    publish(mesh)
                directory.write_summary(summary | {"seconds": seconds | {"total": sum(seconds.values())}})
        finally:
            draft.unlink(missing_ok=True)
            directory.release()
    return open_result(directory.path)


def _with_other_discharges(library: Library, changes: dict[str, Any]) -> TissueJob:
    """The library's job with changes. A file of discharges replaces its drive, and a drive its file.

    If the changes give both, both stay.
    """
    old, has_file = library.job(), any(f"{key}.".startswith("firing.") for key in changes)
    driven = [
        pool.key for pool in old.pools if any(f"{key}.".startswith(f"{pool.key}.drive.") for key in changes)
    ]
    replaced: dict[str, Any] = {}
    if has_file or driven:
        replaced |= {} if has_file else {"firing": None}
        replaced |= {f"motor_units.{k + 1}.fires_at": [] for k in range(len(old.motor_units))}
        replaced |= {f"{pool.key}.fires_at": [] for pool in old.pools if has_file or pool.key in driven}
        replaced |= {f"{pool.key}.drive": None for pool in old.pools if has_file and pool.key not in driven}
    job = library.job(replaced | changes)
    if lines := lasting_differences(old, job):
        advice = "Only the discharges, time.end and [recording] can change without `hpcsim muaps`."
        raise InputError(
            "\n  ".join(["the action potentials are those of another job:", *lines[:20]]) + f"\n{advice}"
        )
    if problems := list(of_the_discharges(job)):
        raise InputError("\n".join(problems))
    SYNTHESIZED_GIGABYTES.enforce(
        4e-9 * job.time.end * job.electrodes.rate * len(job.electrodes.channels), "time.end"
    )
    return job


def _cubic_weights(delays: Floats) -> Floats:
    """Lagrange weights of the samples 2 and 1 before, at, and 1 after a place, to read it
    `delays` earlier.
    """
    d = delays[:, None]
    return (
        np.hstack(
            [
                -d * (1 - d) * (1 + d),
                3 * d * (1 + d) * (2 - d),
                3 * (1 - d) * (1 + d) * (2 - d),
                -d * (1 - d) * (2 - d),
            ]
        )
        / 6
    )


def _write(path: Path, job: TissueJob, potentials: list[Muap], discharges: list[list[float]]) -> None:
    rate, channels = job.electrodes.rate, len(job.electrodes.channels)
    count, longest = math.floor(job.time.end * rate + 1e-6) + 1, max(len(p.samples) for p in potentials)
    places = [np.round(rate * np.array(times), 6) for times in discharges]
    muscles = [potential.facts["unit"].get("muscle") for potential in potentials]
    distinct = list(dict.fromkeys(muscles))
    pending = np.zeros((len(distinct), _BLOCK + longest, channels), dtype=np.float32)
    with h5py.File(path, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, job=job_text(job), rate_hz=1e3 * rate)
        emg = file.create_dataset("emg", (count, channels), np.float32)
        parts = (
            file.create_dataset("muscles", (len(distinct), count, channels), np.float32)
            if len(distinct) > 1
            else None
        )
        for dataset in file.values():
            dataset.attrs["units"] = "mV"
        for start in range(0, count, _BLOCK):
            for potential, muscle, own in zip(potentials, muscles, places, strict=True):
                due = own[(start <= own) & (own < start + _BLOCK)] - start
                _add(pending[distinct.index(muscle)], potential.samples, due)
            block = pending[:, : min(_BLOCK, count - start)]
            emg[start : start + _BLOCK] = block[0] if parts is None else block.sum(axis=0)
            if parts is not None:
                parts[:, start : start + _BLOCK] = block
            pending = np.roll(pending, -_BLOCK, axis=1)
            pending[:, -_BLOCK:] = 0


def _add(emg: NDArray[np.float32], potential: Floats, places: Floats) -> None:
    """Adds a MUAP to the EMG at each of `places`, which count samples and need not be whole."""
    if len(places):
        padded = np.pad(potential.astype(emg.dtype), ((2, 1), (0, 0)))
        shifts = np.stack([padded[k : k + len(potential)].ravel() for k in range(4)])
        flat, firsts = emg.reshape(-1), places.astype(int)
        for first, weights in zip(
            emg.shape[1] * firsts, _cubic_weights(places - firsts).astype(emg.dtype), strict=True
        ):
            flat[first : first + potential.size] += weights @ shifts


def _summary(
    job: TissueJob, potentials: list[Muap], discharges: list[list[float]], warnings: list[str]
) -> dict[str, Any]:
    facts = {key: value for key, value in potentials[0].facts.items() if key != "unit"}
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
