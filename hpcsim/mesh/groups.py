"""Groups of cells that overlap, such as Gmsh's physical groups "all" and "scar". Regions never do."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np

from hpcsim.parallel.collective import Comm, allreduce
from hpcsim.support.arrays import Bools, Ints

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


class Overlay:
    """Lays further groups over a mesh's regions, and cuts those into parts that no group divides.

    What is left of a region keeps its name and its tag. A later group counts as the smaller, and its parts
    get the higher tags.
    """

    def __init__(self, regions: dict[str, int], tags: Ints) -> None:
        self._regions = dict(sorted(regions.items(), key=lambda entry: entry[1]))
        # Each part is the name of its region, and then those of its groups.
        self._parts: list[tuple[str, ...]] = [(name,) for name in self._regions]
        self._part_of = np.searchsorted(list(self._regions.values()), tags)
        self._emptied: set[tuple[str, ...]] = set()
        self._added: list[str] = []

    def add(self, comm: Comm, name: str, members: Bools) -> None:
        """Adds the group of these cells. Collective."""
        count, part_of = len(self._parts), self._part_of
        inside, outside = allreduce(
            comm, [np.bincount(part_of[m], minlength=count) for m in (members, ~members)]
        )
        cut = np.flatnonzero(inside)
        part_of[members] = count + np.searchsorted(cut, part_of[members])
        self._emptied.update(self._parts[k] for k in cut if not outside[k])
        self._parts += [(*self._parts[k], name) for k in cut]
        self._added.append(name)

    def result(self, groups: Groups) -> tuple[Ints, dict[str, int], Groups, dict[str, str]]:
        """The cells' tags, the parts' tags by name, the mesh's `groups` with the new ones, and each part's
        region.
        """
        parts = [part for part in self._parts if part not in self._emptied]
        uses = Counter(part[1:] for part in parts)
        names = {part: "+".join(part[1:] if part[1:] and uses[part[1:]] == 1 else part) for part in parts}
        new = enumerate((part for part in parts if part[1:]), start=max(self._regions.values()) + 1)
        tags = {(name,): tag for name, tag in self._regions.items()} | {part: tag for tag, part in new}
        cut = dict.fromkeys(part[0] for part in parts if part[1:] and part[0] not in groups)
        wider = {
            group: [names[part] for part in parts if part[0] in own]
            for group, own in (groups | {region: [region] for region in cut}).items()
        }
        return (
            np.array([tags.get(part, -1) for part in self._parts], dtype=np.int32)[self._part_of],
            {names[part]: tags[part] for part in parts},
            wider | {group: [names[part] for part in parts if group in part[1:]] for group in self._added},
            {names[part]: part[0] for part in parts},
        )
