"""Groups of cells that overlap, such as Gmsh's physical groups "all" and "scar". Regions never do."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")
K = TypeVar("K", bound=str | None)

# The regions that each such group consists of. The largest group comes first.
Groups = dict[str, list[str]]


def by_region(table: Mapping[K, T], groups: Groups) -> dict[K | str, T]:
    """A job's table with each group replaced by its regions. Where two overlap, the smaller one counts."""
    entries: dict[K | str, T] = dict(table.items())
    spread: dict[K | str, T] = {
        region: entries[name] for name, regions in groups.items() if name in entries for region in regions
    }
    return spread | {name: value for name, value in entries.items() if name not in groups}


def regions_in(names: Iterable[str], groups: Groups) -> list[str]:
    """A job's list of names with each group replaced by its regions."""
    return list(by_region(dict.fromkeys(names), groups))
