"""Which unknowns each compartment has, and which cell model each of them follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpcsim.fem.probes import Probes
from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.tissue.membrane import Cell
from hpcsim.mesh.groups import by_region, regions_in
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.values import check_regions, on_unknowns
from hpcsim.parallel.collective import allreduce, allreduce_max
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError

T = TypeVar("T")


class MembranePatch(NamedTuple):
    """The unknowns of one unit that have the same cell model and parameters."""

    unit: int
    cell: Cell
    tags: list[int]
    part: slice


class Layout(ABC):
    """A rank's compartment unknowns, by unit and then by patch, and how they relate to the mesh.

    Fields are shown at the owned points of `space`. `counts` has each unit's unknowns on all ranks.
    """

    def __init__(
        self, space: Space, starts: Ints, patches: list[MembranePatch], fractions: Floats, counts: Ints
    ) -> None:
        self.space, self.starts, self.patches, self.fractions, self.counts = (
            space,
            starts,
            patches,
            fractions,
            counts,
        )
        self.size = len(fractions)

    def of(self, unit: int) -> slice:
        """The slice of one motor unit's unknowns."""
        return slice(self.starts[unit], self.starts[unit + 1])

    @abstractmethod
    def places(self, which: Ints | slice) -> Floats:
        """The coordinates in cm of these unknowns."""

    @abstractmethod
    def site_ids(self) -> Ints:
        """For each unknown, an id that is unique within its unit, and the same on any rank count."""

    def id_bound(self) -> int:
        """A number above all site ids. Collective."""
        return int(allreduce_max(self.space.mesh.comm, self.space.ids.max(initial=0))) + 1

    @abstractmethod
    def conversion(self, to_values: bool) -> Callable[[Floats], Floats]:
        """A function that turns coefficients into values at the unknowns' points, or else back."""

    @abstractmethod
    def evaluate(self, key: str, value: Varying, part: slice) -> Floats:
        """A job's value at some unknowns. Errors are local to a rank."""

    @abstractmethod
    def summed(self, values: Floats) -> Floats:
        """At the mesh's points, the sum over the units of their fraction times these values. Collective."""

    def mean(self, values: Floats) -> Floats:
        """At the mesh's points, the mean by fraction of the values that are not NaN, or else NaN.
        Collective.
        """
        is_known = ~np.isnan(values)
        sums, weights = self.summed(np.where(is_known, values, 0.0)), self.summed(is_known.astype(float))
        return np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > 0)

    @abstractmethod
    def latest(self, times: Floats) -> Floats:
        """A map of the units' times at the mesh's points, with NaN where there is none. Collective."""

    @abstractmethod
    def probe_weights(self, probes: Probes) -> csr_array:
        """The weights that read the units' mean by fraction at some probes of `space`. Collective."""


class NodalLayout(Layout):
    """The `Layout` of compartments that have some of the unknowns of `space`, which `dof_of` names."""

    def __init__(
        self, anatomy: Anatomy, starts: Ints, dof_of: Ints, patches: list[MembranePatch], counts: Ints
    ) -> None:
        super().__init__(anatomy.spaces.inner, starts, patches, np.zeros(len(dof_of)), counts)
        self.dof_of, self._muscle = dof_of, anatomy.muscle

    def places(self, which: Ints | slice) -> Floats:
        return self.space.interpolated(self.space.mesh.points)[self.dof_of[which]]

    def site_ids(self) -> Ints:
        return self.space.ids[self.dof_of]

    def conversion(self, to_values: bool) -> Callable[[Floats], Floats]:
        return self.space.conversion(self.dof_of, to_values)

    def evaluate(self, key: str, value: Varying, part: slice) -> Floats:
        return on_unknowns(key, value, self.space, self._muscle, self.dof_of[part])

    def summed(self, values: Floats) -> Floats:
        return np.bincount(self.dof_of, self.fractions * values, self.space.owned).astype(float)

    def latest(self, times: Floats) -> Floats:
        found = np.full(self.space.owned, np.nan)
        np.fmax.at(found, self.dof_of, times)
        return found

    def probe_weights(self, probes: Probes) -> csr_array:
        weights = csr_array(probes.weights[:, self.dof_of])
        if not weights.nnz:
            return weights
        sums = self.summed(np.ones(self.size))[self.dof_of]
        return weights @ diags_array(np.divide(self.fractions, sums, out=0 * sums, where=sums > 0))


def arrange(anatomy: Anatomy, supports: list[Ints]) -> NodalLayout:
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
        if None not in cells or cells[None].regional:
            cells = _cells_by_region(f"{unit.owner_of('membrane')}.membrane", cells, anatomy)
            tags = [[regions[str(name)]] for name in cells]
            for index, own in enumerate(tags):
                chosen[space.support(tagged(anatomy.muscle, own))] = index
        for index, (cell, own) in enumerate(zip(cells.values(), tags, strict=True)):
            dofs.append(support[chosen[support] == index])
            patches.append(MembranePatch(number, cell, own, slice(size, size + len(dofs[-1]))))
            size += len(dofs[-1])
    starts = np.concatenate([[0], np.cumsum([len(part) for part in supports])])
    return NodalLayout(anatomy, starts, np.concatenate(dofs), patches, counts)


def _cells_by_region(key: str, given: dict[str | None, Cell], anatomy: Anatomy) -> dict[str | None, Cell]:
    """The cell of each excitable region, by rising tag, with that region's entry of each table."""
    regions, groups = anatomy.mesh.regions, anatomy.mesh.groups  # which may reach into the body
    muscle = sorted(
        (name for name, tag in regions.items() if tag in anatomy.muscle_tags), key=regions.__getitem__
    )
    grouped = regions_in(groups, groups)

    def spread(key: str, table: dict[Any, T], needed: list[str]) -> dict[str, T]:
        found = {
            name: x for name, x in by_region(table, groups).items() if name in muscle or name not in grouped
        }
        check_regions(key, found, muscle, needed, "tissue")
        return found

    cells = dict.fromkeys(muscle, given[None]) if None in given else spread(key, given, muscle)
    for region, cell in cells.items():
        values = {}
        for name, table in cell.regional.items():
            needed = [region] if table.elsewhere is None else []
            values[name] = spread(f"{key}.parameters.{name}", table.values, needed).get(
                region, table.elsewhere or 0.0
            )
        cells[region] = cell.with_constants(values)
    return {region: cells[region] for region in muscle}
