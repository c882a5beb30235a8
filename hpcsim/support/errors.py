"""The two errors that users see. Under MPI each is raised on all ranks together."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The job, one of its files or an argument is wrong. Exit code 2."""


class RunError(RuntimeError):
    """A sound job could not be carried out. Exit code 1."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A phrase for an error message that offers the nearest valid name, or else all of them."""
    by_folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name[:200].lower(), by_folded, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean '{by_folded[nearest[0]]}'?"
    return f"choose from {', '.join(by_folded.values())}" if by_folded else "there are none"


def format_point(point: Iterable[float]) -> str:
    """A point in cm as messages show it, such as "(1, 0.5, 0) cm"."""
    return "(" + ", ".join(f"{round(x, 9) + 0.0:.4g}" for x in point) + ") cm"
