"""Parameter sweeps: every combination of some keys' values."""

import itertools
import math

from hpcsim.support.errors import InputError

_MOST_RUNS = 10_000


def combinations(sweeps: list[str]) -> list[list[str]]:
    """From KEY=A,B,C arguments to the KEY=VALUE changes of each run. The last key varies fastest."""
    axes: dict[str, list[str]] = {}
    for sweep in sweeps:
        key, _, text = (part.strip() for part in sweep.partition("="))
        values = _split(text)
        if not key or not all(values):
            raise InputError(f"--sweep takes KEY=VALUE,VALUE,..., such as pool.seed=1,2,3, not '{sweep}'")
        if key in axes:
            raise InputError(f"--sweep: {key} is given twice")
        axes[key] = [f"{key}={value}" for value in values]
    if math.prod(map(len, axes.values())) > _MOST_RUNS:
        raise InputError(f"--sweep: more than {_MOST_RUNS:,} combinations")
    return [list(changes) for changes in itertools.product(*axes.values())]


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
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
