"""EMG as the sum of the units' action potentials, each shifted to its discharges."""

import json
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import hpcsim
from hpcsim.job.loading import job_text
from hpcsim.job.tissue_conflicts import of_the_discharges
from hpcsim.job.tissue_job import TissueJob
from hpcsim.muaps.library import Library, Potential, lasting_differences
from hpcsim.results.result import Result, open_result
from hpcsim.run.directory import SYNTHESIZED, RunDirectory
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.files import partial_path, publish, write_whole

FORMAT, VERSION = "hpcsim-synthesized", 1
_BLOCK = 2**15  # samples that are in memory at once
_MOST_BYTES = 2e11
# Beyond these the sum is 5% off or more; see docs/accuracy.md.
_RECOVERY_MS, _WEAK_FEEDBACK = 15.0, 0.35


def synthesize(
    muaps: str | Path,
    out: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
) -> Result:
    """As `hpcsim synthesize`. `changes` maps dotted keys to values; its paths are relative to here."""
    began, library = time.monotonic(), Library(Path(muaps))
    job = _with_other_discharges(library, dict(changes or {}))
    potentials, discharges = library.load(job), job.discharges()
    directory = RunDirectory(Path("runs", job.name) if out is None else Path(out))
    if directory.path.resolve() == library.path.resolve():
        raise InputError(f"--out: {out} holds the action potentials; choose another")
    if directory.run_files() and not overwrite:
        raise InputError(
            f"{directory.path} already holds a run; replace it with --overwrite, or choose another --out"
        )
    directory.claim(restart=False, overwrite=overwrite)
    try:
        ready, path = time.monotonic(), directory.path / SYNTHESIZED
        _write(partial_path(path), job, potentials, discharges)
        directory.clear()
        publish(path)
        directory.write_job(job_text(job))
        seconds = {"setup": ready - began, "stepping": time.monotonic() - ready, "output": 0.0}
        summary = _summary(job, potentials, discharges) | {
            "seconds": seconds | {"total": sum(seconds.values())}
        }
        write_whole(directory.summary, json.dumps(summary, indent=2) + "\n")
    finally:
        partial_path(directory.path / SYNTHESIZED).unlink(missing_ok=True)
        directory.release()
    return open_result(directory.path)


def _with_other_discharges(library: Library, changes: dict[str, Any]) -> TissueJob:
    """A file of discharges replaces the job's drive, and a drive its file, unless both are given."""
    has_file, has_drive = (
        any(f"{key}.".startswith(table) for key in changes) for table in ("firing.", "pool.drive.")
    )
    old = library.job()
    replaced: dict[str, Any] = {}
    if has_file or has_drive:
        replaced |= {"firing": None} if has_drive and not has_file else {}
        replaced |= {f"motor_units.{k + 1}.fires_at": [] for k in range(len(old.motor_units))}
        replaced |= {"pool.fires_at": []} | ({} if has_drive else {"pool.drive": None}) if old.pool else {}
    job = library.job(replaced | changes)
    if lines := lasting_differences(old, job):
        advice = "Only the discharges, time.end and [recording] can change without `hpcsim muaps`."
        raise InputError(
            "\n  ".join(["the action potentials are those of another job:", *lines[:20]]) + f"\n{advice}"
        )
    if problems := list(of_the_discharges(job)):
        raise InputError("\n".join(problems))
    if 4 * job.time.end * job.electrodes.rate * len(job.electrodes.channels) > _MOST_BYTES:
        raise InputError(f"time.end: the recording would take over {_MOST_BYTES / 1e9:g} GB; check the units")
    return job


def _cubic_weights(delays: Floats) -> Floats:
    """Lagrange's, for the samples 2 and 1 before, at, and 1 after each place, to read it `delays` earlier."""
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


def _write(path: Path, job: TissueJob, potentials: list[Potential], discharges: list[list[float]]) -> None:
    rate, channels = job.electrodes.rate, len(job.electrodes.channels)
    count, longest = math.floor(job.time.end * rate + 1e-6) + 1, max(len(p.samples) for p in potentials)
    places = [np.round(rate * np.array(times), 6) for times in discharges]
    pending = np.zeros((_BLOCK + longest, channels), dtype=np.float32)
    with h5py.File(path, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, job=job_text(job), rate_hz=1e3 * rate)
        emg = file.create_dataset("emg", (count, channels), np.float32)
        emg.attrs["units"] = "mV"
        for start in range(0, count, _BLOCK):
            for potential, own in zip(potentials, places, strict=True):
                _add(pending, potential.samples, own[(start <= own) & (own < start + _BLOCK)] - start)
            emg[start : start + _BLOCK] = pending[: min(_BLOCK, count - start)]
            pending = np.roll(pending, -_BLOCK, axis=0)
            pending[-_BLOCK:] = 0


def _add(emg: NDArray[np.float32], potential: Floats, places: Floats) -> None:
    """`places` count samples, and need not be whole."""
    if len(places):
        padded = np.pad(potential.astype(emg.dtype), ((2, 1), (0, 0)))
        shifts = np.stack([padded[k : k + len(potential)].ravel() for k in range(4)])
        flat, firsts = emg.reshape(-1), places.astype(int)
        for first, weights in zip(
            emg.shape[1] * firsts, _cubic_weights(places - firsts).astype(emg.dtype), strict=True
        ):
            flat[first : first + potential.size] += weights @ shifts


def _summary(job: TissueJob, potentials: list[Potential], discharges: list[list[float]]) -> dict[str, Any]:
    facts = {key: value for key, value in potentials[0].facts.items() if key != "unit"}
    units = [
        potential.facts["unit"] | {"fires_at_ms": times, "threshold": threshold, "unanswered_ms": []}
        for potential, times, threshold in zip(potentials, discharges, job.thresholds(), strict=True)
    ]
    warnings = list(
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
        "warnings": warnings + _doubts(job, potentials, discharges),
        "versions": {"hpcsim": hpcsim.__version__},
        "motor_units": units,
        "drive": job.drive_facts(),
    }


def _doubts(job: TissueJob, potentials: list[Potential], discharges: list[list[float]]) -> list[str]:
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
