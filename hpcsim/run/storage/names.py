"""The names of the files in a run directory, and the first lines by which hpcsim knows some of them."""

from pathlib import Path
from typing import Any

JOB, SUMMARY, LOG, REPORT = "job.toml", "summary.json", "run.log", "report.html"
MESH, FIELD_INDEX, SYNTHESIZED = "mesh.h5", "fields.xdmf", "synthesized.h5"
FIBRE_INDEX, BEAT_INDEX = "fibres.xdmf", "beats.xdmf"
# The job's table that gives each CSV file its columns.
TABLE_OF = {
    "emg": "electrodes",
    "muscles": "electrodes",
    "stimulators": "stimulators",
    "ecg": "ecg",
    "probes": "probes",
    "activation": "probes",
    "currents": "species",
    "totals": "species",
    "total_currents": "species",
    "voltammogram": "species",
    "impedance": "impedance",
    "errors": "output.exact",
}
# A run writes these only if its job has the table.
_BY_TABLE = {f"{name}.csv": table for name, table in TABLE_OF.items()}
_BY_TABLE |= {"emg.png": "electrodes", "currents.png": "species", "impedance.png": "impedance"}
_BY_TABLE |= {"voltammogram.png": "species"}
_BY_TABLE |= {"muscles.csv": "muscles", BEAT_INDEX: "output.beats"}
_NUMBERED = ("fields/*.h5", "checkpoints/*.h5")

RUN_MARK = "# Written by hpcsim: the job as it was run.\n"
LIBRARY_MARK = "# Written by hpcsim muaps: the job of these action potentials.\n"
REPORT_MARK = "<!DOCTYPE html>\n<!-- Written by hpcsim report, format 1. -->\n"


def beginning(path: Path, size: int = 4096) -> str:
    """The first bytes of a file as text with plain newlines, or nothing if it cannot be read."""
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return file.read(size).decode("utf-8-sig", errors="replace").replace("\r\n", "\n")
    except OSError:
        return ""


def has_mark(path: Path, mark: str) -> bool:
    """Whether the file begins with this text."""
    return beginning(path).startswith(mark)


def tables_in(settings: dict[str, Any]) -> set[str]:
    """The tables that a job's settings fill, with the keys of [output] as "output.KEY"."""
    output = settings.get("output")
    keys = {f"output.{key}": value for key, value in output.items()} if isinstance(output, dict) else {}
    return {table for table, content in (settings | keys).items() if content}


def outputs(directory: Path, tables: set[str]) -> list[str]:
    """The names that a run of a job with these tables may write. Of the numbered ones, those that exist."""
    names = [JOB, SUMMARY, LOG, MESH, FIELD_INDEX, FIBRE_INDEX, "fields.png"]
    names += [name for name, table in _BY_TABLE.items() if table in tables]
    numbered = [path for pattern in _NUMBERED for path in directory.glob(pattern) if path.stem.isdecimal()]
    numbered += [path for name in TABLE_OF for path in directory.glob(f"{name}.until-[0-9]*.csv")]
    return names + sorted(path.relative_to(directory).as_posix() for path in numbered)
