"""Which unknowns each compartment has, and which cell model each of them follows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.membrane import Cell
from hpcsim.mesh.groups import by_region, regions_in
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.values import check_regions
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError


class MembranePatch(NamedTuple):
    """The unknowns of one unit that have the same cell model and parameters."""

    unit: int
    cell: Cell
    tags: list[int]
    part: slice


@dataclass
class Layout:
    """The order of a rank's compartment unknowns: by unit, then by patch, then as in the space."""

    space: Space
    starts: Ints
    dof_of: Ints
    patches: list[MembranePatch]
    fractions: Floats
    counts: Ints  # of each unit, on all ranks

    def of(self, unit: int) -> slice:
        """The slice of one motor unit's unknowns."""
        return slice(self.starts[unit], self.starts[unit + 1])

    def places(self, which: Ints) -> Floats:
        """The coordinates in cm of these unknowns."""
        return self.space.interpolated(self.space.mesh.points)[self.dof_of[which]]

    def shares(self, unit: int | None = None) -> Floats:
        """Each unknown's weight in the mean, by fraction, over all units or over one."""
        fractions = np.zeros_like(self.fractions)
        part = slice(None) if unit is None else self.of(unit)
        fractions[part] = self.fractions[part]
        sums = np.bincount(self.dof_of, fractions, self.space.owned)[self.dof_of]
        return np.divide(fractions, sums, out=fractions, where=sums > 0)


def arrange(anatomy: Anatomy, supports: list[Ints]) -> Layout:
    """Orders the unknowns that each unit has, its `supports`, by cell model. Collective.

    Where regions meet, a shared unknown takes the cell model of the one with the highest tag.
    """
    space, regions = anatomy.spaces.inner, anatomy.mesh.regions
    counts = allreduce(anatomy.mesh.comm, [len(part) for part in supports])
    problems = [
        f"{unit.key}: the territory holds no node of the muscle; widen it, or refine the mesh"
        for unit, count in zip(anatomy.units, counts, strict=True)
        if count == 0
    ]
    if problems:
        raise InputError("\n".join(problems[:10]))
    patches, dofs, size = [], [], 0
    for number, (unit, support) in enumerate(zip(anatomy.units, supports, strict=True)):
        cells, chosen = unit.membrane.by_region, np.zeros(space.owned, dtype=np.int32)
        tags = [anatomy.muscle_tags]
        if None not in cells:
            muscle = {name: tag for name, tag in regions.items() if tag in anatomy.muscle_tags}
            groups = anatomy.mesh.groups  # which may reach into the body
            spread, grouped = by_region(cells, groups).items(), regions_in(groups, groups)
            cells = {name: cell for name, cell in spread if name in muscle or name not in grouped}
            check_regions(
                f"{unit.owner_of('membrane')}.membrane", list(map(str, cells)), muscle, muscle, "tissue"
            )
            cells = dict(sorted(cells.items(), key=lambda entry: regions[str(entry[0])]))
            tags = [[regions[str(name)]] for name in cells]
            for index, own in enumerate(tags):
                chosen[space.support(tagged(anatomy.muscle, own))] = index
        for index, (cell, own) in enumerate(zip(cells.values(), tags, strict=True)):
            dofs.append(support[chosen[support] == index])
            patches.append(MembranePatch(number, cell, own, slice(size, size + len(dofs[-1]))))
            size += len(dofs[-1])
    starts = np.concatenate([[0], np.cumsum([len(part) for part in supports])])
    return Layout(space, starts, np.concatenate(dofs), patches, np.zeros(size), counts)
