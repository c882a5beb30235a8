"""The counts of iterations that a run reports. They go through checkpoints, so they cover the whole run."""

from typing import Any

from hpcsim.models.interface import Model


class IterationCounts:
    """An `Observer` that keeps the sum and the largest count in a step, for each kind of solve."""

    def __init__(self, model: Model) -> None:
        self._model, self._before = model, model.iterations
        self._counts = {kind: {"sum": 0, "max": 0, "steps": 0} for kind in self._before}
        self._setup = 0

    def start(self, done: int, record: dict[str, Any] | None) -> None:
        """Begins counting, from a checkpoint's `record` if given.

        Release 0.1 recorded only the outer iterations.
        """
        self._before = self._model.iterations
        self._setup = sum(self._before.values())
        if record is not None:
            self._counts["outer"] = {"sum": record["sum"], "max": record["max"], "steps": done}
            self._counts |= record.get("others", {})

    def observe(self, _done: int) -> None:
        before, self._before = self._before, self._model.iterations
        for kind, total in self._before.items():
            counts, taken = self._counts[kind], total - before[kind]
            counts.update(sum=counts["sum"] + taken, max=max(counts["max"], taken), steps=counts["steps"] + 1)

    def record(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        others = {kind: counts for kind, counts in self._counts.items() if kind != "outer"}
        return {"sum": self._counts["outer"]["sum"], "max": self._counts["outer"]["max"], "others": others}

    def summary(self) -> dict[str, float]:
        """The outer iterations' `mean` and `max` in a step, `inner_mean` and so on, and those of `setup`."""
        found: dict[str, float] = {}
        for kind, counts in self._counts.items():
            prefix = "" if kind == "outer" else f"{kind}_"
            found |= {f"{prefix}mean": counts["sum"] / max(1, counts["steps"]), f"{prefix}max": counts["max"]}
        return found | {"setup": self._setup}


def iterations_in_words(summary: dict[str, float]) -> str:
    """The mean counts of a step, as in "8.0 iterations (and 74.0 inner)"."""
    others = [f"{mean:.1f} {key[:-5]}" for key, mean in summary.items() if key.endswith("_mean") and mean]
    return f"{summary['mean']:.1f} iterations" + (f" (and {', '.join(others)})" if others else "")
