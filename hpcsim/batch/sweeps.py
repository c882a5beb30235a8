"""Parameter sweeps: every combination of some keys' values."""

import csv
import io
import itertools
import math
from pathlib import Path

from hpcsim.support.errors import InputError
from hpcsim.support.limits import SWEEP_RUNS

TABLE = "sweep.csv"


def combinations(sweeps: list[str]) -> list[list[str]]:
    """Expands KEY=A,B,C arguments into the KEY=VALUE changes of each run. The last key varies fastest."""
    axes: dict[str, list[str]] = {}
    for sweep in sweeps:
        key, _, text = (part.strip() for part in sweep.partition("="))
        values = _split(text)
        if not key or not all(values):
            raise InputError(f"--sweep takes KEY=VALUE,VALUE,..., such as pool.seed=1,2,3, not '{sweep}'")
        if key in axes:
            raise InputError(f"--sweep: {key} is given twice")
        axes[key] = [f"{key}={value}" for value in values]
    SWEEP_RUNS.enforce(math.prod(map(len, axes.values())), "--sweep")
    return [list(changes) for changes in itertools.product(*axes.values())]


def sweep_table(names: list[str], swept: list[list[str]]) -> str:
    """The text of sweep.csv, with a row for each run and a column for each swept key."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["run", *(change.partition("=")[0] for change in swept[0])])
    for name, changes in zip(names, swept, strict=True):
        table.writerow([name, *(change.partition("=")[2] for change in changes)])
    return text.getvalue()


def refuse_other_sweep(path: Path, table: str, restart: bool) -> None:
    """Refuses a directory that holds a sweep already, unless a restart continues the same sweep.

    Runs that are still queued have no files, so only the table shows that their numbers are taken.
    """
    if path.exists() and not (restart and table.startswith(path.read_text(encoding="utf-8"))):
        raise InputError(
            f"{path} lists a sweep already; --restart continues it if its runs keep their values, "
            "and --overwrite replaces it"
        )


def _split(text: str) -> list[str]:
    """Splits a text at the commas that lie outside brackets and quotes."""
    values, depth, quote = [""], 0, None
    for character in text:
        if quote is not None:
            quote = None if character == quote else quote
        elif character in "\"'":
            quote = character
        else:
            depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0 and quote is None:
            values.append("")
        else:
            values[-1] += character
    return [value.strip() for value in values]
