"""Reads a run's CSV files back, and notices those that are not as the run left them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.job.parsing.units import parse_quantity
from hpcsim.run.storage.names import TABLE_OF
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.text import read_text

_FIRST_HEADINGS = ("time_ms", "time_s", "probe", "potential_V", "current_mA")


def read_rows(directory: Path, name: str, summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of NAME.csv. `summary` is empty for a run that is under way or was killed."""
    path, count = directory / f"{name}.csv", summary.get("rows", {}).get(name)
    if not path.is_file():
        cause = f"the job needs [{TABLE_OF[name]}]" if count is None else "it has been removed"
        raise InputError(f"{directory} has no {path.name}; {cause}")
    # The last piece is empty, or a row that was never finished.
    *lines, _ = read_text(path, None).split("\n")
    header, *rows = [line.split(",") for line in lines if line] or [[""]]
    if header[0] not in _FIRST_HEADINGS:
        raise _changed(path, "it does not begin with the run's header, separated by commas")
    if count not in (None, len(rows)):
        raise _changed(path, f"it has {len(rows):,} of its {count:,} rows")
    for number, row in enumerate(rows, start=2):
        if len(row) != len(header):
            raise _changed(path, f"line {number} has {len(row)} values for {len(header)} columns")
    return header, rows


def read_numbers(
    directory: Path, name: str, summary: dict[str, Any], job: dict[str, Any]
) -> tuple[list[str], Floats]:
    """The header, and the values as (rows, columns). `job` holds the settings of the run."""
    header, rows = read_rows(directory, name, summary)
    try:
        table = np.array(rows, dtype=float).reshape(-1, len(header))
    except ValueError as error:
        raise _changed(directory / f"{name}.csv", str(error)) from None
    if summary.get("status") in ("finished", "stopped") and "rows" not in summary:
        _refuse_early_end(directory / f"{name}.csv", table[:, 0], header[0], summary["time_ms"], job)
    return header, table


def _refuse_early_end(path: Path, times: Floats, heading: str, reached: float, job: dict[str, Any]) -> None:
    """Refuses a table that ends before the run did. It serves the summaries of 0.1.0, which count no rows."""
    if heading == "time_ms":
        given = job["output"]["probe_rate"] if path.stem == "probes" else job[TABLE_OF[path.stem]]["rate"]
        rate, end = parse_quantity(given, "kHz"), parse_quantity(job["time"]["end"], "ms")
        last = math.floor(min(reached, end) * rate + 1e-9) / rate
    else:
        last = reached / 1e3 if heading == "time_s" else 0.0
    if last > 0 and times.max(initial=0.0) < last * (1 - 1e-9):
        raise _changed(path, f"its rows end before {heading} = {last:g}")


def _changed(path: Path, symptom: str) -> InputError:
    return InputError(f"{path} is not as the run wrote it: {symptom}; restore it, or run the job again")
