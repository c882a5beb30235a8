"""A run's EMG in other tools' formats. An export appears whole or not at all."""

import os
import shutil
import tempfile
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.results.bids import discharge_samples, write_bids
from hpcsim.results.recording import Recording
from hpcsim.results.result import Result, open_result
from hpcsim.support.errors import InputError, suggest

_BIDS_FILES = {"README", "code", "dataset_description.json", "derivatives", "participants.tsv", "sub-01"}
_BIDS_FILE_COUNT = 15


def _write_openhdemg(result: Result, recording: Recording, path: Path) -> None:
    """Microvolts, the drive in percent, and each unit's discharges as samples from 0."""
    names = [f"RAW_SIGNAL ({k})" for k in range(1, len(recording.channels) + 1)]
    table = 1e3 * recording.samples
    if (corners := result.summary.get("drive")) is not None:
        levels = np.interp(recording.time_ms, corners["time_ms"], corners["level"], left=0.0)
        names, table = ["REF_SIGNAL", *names], np.column_stack([100 * levels, table])
    pulses = [discharge_samples(times, recording) for times in result.discharges.values()]
    if not pulses or max(map(len, pulses)) > len(table):
        raise InputError(
            "openhdemg's file needs motor units, none with more discharges than there are samples"
        )
    tails = [",".join(map(str, row)) for row in zip_longest(*pulses, fillvalue="")]
    form = "%.7g," * len(names)
    with path.open("w", encoding="utf-8") as file:
        print(",".join([*names, *(f"MUPULSES ({unit})" for unit in result.discharges)]), file=file)
        for row, tail in zip_longest(table, tails, fillvalue="," * (len(pulses) - 1)):
            print(form % tuple(row) + str(tail), file=file)


_WRITERS = {"bids": write_bids, "openhdemg": _write_openhdemg}


def _refuse_to_replace(out: Path, overwrite: bool) -> None:
    if not os.path.lexists(out) or (out.is_dir() and not any(out.iterdir())):
        return
    if not overwrite:
        raise InputError(f"{out} exists; replace it with --overwrite")
    if out.is_dir():
        is_ours = (out / "derivatives/hpcsim").is_dir() and {
            file.name for file in out.iterdir()
        } <= _BIDS_FILES
        if not is_ours or sum(file.is_file() for file in out.rglob("*")) > _BIDS_FILE_COUNT:
            raise InputError(f"{out} holds more than an earlier export; choose another --out")


def export(
    result: Result | str | Path, format: str, out: str | Path, *, overwrite: bool = False, **recording: Any
) -> list[str]:
    """Writes "bids" or "openhdemg", with any keys of [recording] changed. Returns warnings."""
    result, out = result if isinstance(result, Result) else open_result(result), Path(out).resolve()
    if format.lower() not in _WRITERS:
        raise InputError(f"there is no format '{format}'; {suggest(format, _WRITERS)}")
    if out.parent == result.directory.resolve() and out.name in ("emg.csv", "job.toml", "summary.json"):
        raise InputError(f"{out} belongs to the run; choose another --out")
    if out.is_dir() and format.lower() != "bids":
        raise InputError(f"{out} is a directory, and openhdemg's format is one CSV file")
    _refuse_to_replace(out, overwrite)
    _ = result.discharges
    recorded = result.recording(**recording)
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{out.name[:40]}.", dir=out.parent) as scratch:
        draft = Path(scratch, "new")
        _WRITERS[format.lower()](result, recorded, draft)
        if out.is_dir():  # kept, for it may be someone's working directory
            for old in list(out.iterdir()):
                shutil.move(old, Path(scratch, f"old-{old.name}"))
            for new in list(draft.iterdir()):
                shutil.move(new, out / new.name)
        else:
            if draft.is_dir():
                out.unlink(missing_ok=True)
            draft.replace(out)
    return recorded.warnings
