"""A run's EMG in other tools' formats. An export appears whole or not at all."""

import hashlib
import os
import shutil
import tempfile
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.results.export.bids import discharge_samples, write_bids
from hpcsim.results.recording import Recording
from hpcsim.results.result import Result, open_result
from hpcsim.run.storage import names
from hpcsim.run.storage.manifest import Manifest
from hpcsim.support import signals
from hpcsim.support.errors import InputError, suggest
from hpcsim.support.files import refuse_input_as_output

# In a BIDS export: each file's SHA-256, as `sha256sum --check` reads it.
_CHECKSUMS = "code/hpcsim.sha256"
_BIDS_FILES = {"README", "code", "dataset_description.json", "derivatives", "participants.tsv", "sub-01"}


def _write_openhdemg(result: Result, recording: Recording, path: Path) -> None:
    """Writes openhdemg's CSV: microvolts, the force or the drive in percent, and each unit's discharges as
    samples from 0.
    """
    header = [f"RAW_SIGNAL ({k})" for k in range(1, len(recording.channels) + 1)]
    table = 1e3 * recording.samples
    if (force := result.reference_force(recording.time_ms)) is not None:
        header, table = ["REF_SIGNAL", *header], np.column_stack([force[1], table])
    elif (corners := result.summary.get("drive")) is not None:
        levels = np.interp(recording.time_ms, corners["time_ms"], corners["level"], left=0.0)
        header, table = ["REF_SIGNAL", *header], np.column_stack([100 * levels, table])
    pulses = [discharge_samples(times, recording) for times in result.discharges.values()]
    if not pulses or max(map(len, pulses)) > len(table):
        raise InputError(
            "openhdemg's file needs motor units, none with more discharges than there are samples"
        )
    tails = [",".join(map(str, row)) for row in zip_longest(*pulses, fillvalue="")]
    form = "%.7g," * len(header)
    with path.open("w", encoding="utf-8") as file:
        print(",".join([*header, *(f"MUPULSES ({unit})" for unit in result.discharges)]), file=file)
        for row, tail in zip_longest(table, tails, fillvalue="," * (len(pulses) - 1)):
            print(form % tuple(row) + str(tail), file=file)


_WRITERS = {"bids": write_bids, "openhdemg": _write_openhdemg}


def _checksums(root: Path) -> list[str]:
    """A line with the SHA-256 of each file of an export."""
    lines = []
    for path in sorted(path for path in root.rglob("*") if not path.is_dir() and path != root / _CHECKSUMS):
        digest = ""
        if path.is_file():
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        lines.append(f"{digest}  {path.relative_to(root).as_posix()}\n")
    return lines


def _refuse_to_replace(out: Path, overwrite: bool) -> Path | None:
    """Refuses an `out` that exists without `overwrite`, or is a directory with more than an earlier export.

    An export without checksums may have been edited, so it is kept, at the path that is returned.
    """
    if not os.path.lexists(out) or (out.is_dir() and not any(out.iterdir())):
        return None
    if not overwrite:
        raise InputError(f"{out} exists; replace it with --overwrite")
    if not out.is_dir():
        return None
    if (out / _CHECKSUMS).is_file():
        written = (out / _CHECKSUMS).read_text(encoding="utf-8", errors="replace").splitlines(keepends=True)
        if edited := [line.partition("  ")[2].strip() for line in _checksums(out) if line not in written]:
            raise InputError(
                f"{out} holds more than an earlier export: {edited[0]} was added or edited; "
                "choose another --out"
            )
        return None
    kept = out.with_name(f"{out.name}.old")
    is_export = (out / "derivatives/hpcsim").is_dir() and {path.name for path in out.iterdir()} <= _BIDS_FILES
    if not is_export or os.path.lexists(kept):
        raise InputError(f"{out} holds more than an earlier export; choose another --out")
    return kept


def export(
    result: Result | str | Path, format: str, out: str | Path, *, overwrite: bool = False, **recording: Any
) -> list[str]:
    """Exports a run's EMG as "bids" or "openhdemg", with any keys of [recording] changed.

    Returns warnings.
    """
    result, out = result if isinstance(result, Result) else open_result(result), Path(out).resolve()
    result.refuse_unless_stored()
    if format.lower() not in _WRITERS:
        raise InputError(f"there is no format '{format}'; {suggest(format, _WRITERS)}")
    manifest = Manifest(result.directory)
    own = {*manifest.listed, manifest.path.name, *names.outputs(result.directory, {"electrodes"})}
    refuse_input_as_output([out], [result.directory, *(result.directory / name for name in own)])
    if out.is_dir() and format.lower() != "bids":
        raise InputError(f"{out} is a directory, and openhdemg's format is one CSV file")
    kept = _refuse_to_replace(out, overwrite)
    _ = result.discharges
    recorded = result.recording(**recording)
    out.parent.mkdir(parents=True, exist_ok=True)
    with (
        signals.unwinding(),
        tempfile.TemporaryDirectory(prefix=f".{out.name[:40]}.", dir=out.parent) as scratch,
    ):
        draft = Path(scratch, "new")
        _WRITERS[format.lower()](result, recorded, draft)
        if draft.is_dir():
            (draft / _CHECKSUMS).write_text("".join(_checksums(draft)), encoding="utf-8")
        with signals.postponed():
            _put_in_place(draft, out, kept or Path(scratch, "old"))
    return recorded.warnings + [f"the earlier export has no checksums, so it is kept as {kept}"] * bool(kept)


def _put_in_place(draft: Path, out: Path, old: Path) -> None:
    if out.is_dir():  # it stays, for it may be someone's working directory
        old.mkdir()
        for source, target in ((out, old), (draft, out)):
            for path in list(source.iterdir()):
                shutil.move(path, target / path.name)
        return
    if draft.is_dir():
        out.unlink(missing_ok=True)
    draft.replace(out)
