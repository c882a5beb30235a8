"""The `Layout` of cables that pass through the cells."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from hpcsim.fem.assembly.forms import load
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.probes import Probes
from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.varying import Varying
from hpcsim.models.tissue.anatomy.anatomy import CableAnatomy
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.compartments.layout import Layout, MembranePatch
from hpcsim.models.tissue.compartments.tracing import TracedCables
from hpcsim.models.values import at_points
from hpcsim.parallel.collective import allreduce, allreduce_max
from hpcsim.support.arrays import Bools, Floats, Ints, ranges

_PROBE_REACH = 0.1  # cm, or a cable's width if that is more


class CableLayout(Layout):
    """The points of the cables' solutions, by unit and then end to end.

    On the mesh a value is shown as its mean over the cells around a point. `smeared` gives the sums for that.
    """

    def __init__(
        self, anatomy: CableAnatomy, traced: TracedCables, smeared: Callable[[Floats], Floats]
    ) -> None:
        self._anatomy, self._traced, self._smeared = anatomy, traced, smeared
        fibres, solutions, count = traced.fibres, traced.solutions, len(anatomy.units)
        starts = fibres.starts[np.searchsorted(fibres.owners, np.arange(count + 1))]
        tags = {name: muscle.tags for name, muscle in anatomy.muscles_by_table.items()}
        patches = [
            MembranePatch(
                k, unit.membrane.by_region[None], tags[unit.muscle], slice(*starts[k : k + 2].tolist())
            )
            for k, unit in enumerate(anatomy.units)
        ]
        counts = np.bincount(solutions.owners, solutions.points, count).astype(np.int64)
        super().__init__(anatomy.spaces.outer, starts, patches, fibres.at_points(fibres.weights), counts)
        self.volumes = fibres.paths.volumes

    def places(self, which: Ints | slice) -> Floats:
        return self._traced.fibres.paths.points[which]

    def site_ids(self) -> Ints:
        counts, mine = self._traced.solutions.points, self._traced.mine
        return ranges((np.cumsum(counts) - counts)[mine], counts[mine])

    def id_bound(self) -> int:
        return int(self.counts.sum())

    def conversion(self, to_values: bool) -> Callable[[Floats], Floats]:
        return lambda array: array

    def evaluate(self, key: str, value: Varying, part: slice) -> Floats:
        places = self.places(part)
        return (
            at_points(key, value, places) if value.constant is None else np.full(len(places), value.constant)
        )

    def in_regions(self, tags: list[int]) -> Bools:
        """Whether each unknown's muscle lies wholly in the regions with these tags."""
        return np.repeat([set(patch.tags) <= set(tags) for patch in self.patches], np.diff(self.starts))

    @cached_property
    def _muscles(self) -> list[tuple[Bools, Ints]]:
        """For each muscle that has units: their unknowns, and its owned points of the mesh."""
        return [
            (self.in_regions(list(tags)), self.space.support(tagged(self._anatomy.muscle, list(tags))))
            for tags in dict.fromkeys(tuple(patch.tags) for patch in self.patches)
        ]

    def summed(self, values: Floats) -> Floats:
        sums = np.zeros(self.space.owned)
        for unknowns, points in self._muscles:
            sums[points] += self._smeared(unknowns * self.fractions * self.volumes * values)[points]
        return sums / self._mesh_volumes

    @cached_property
    def _mesh_volumes(self) -> Floats:
        mesh = self.space.mesh
        nodal = mesh.with_ghosts(load(Space(mesh), list(map(Integrand, self._anatomy.muscle))))
        return np.maximum(self.space.interpolated(nodal)[: self.space.owned], 1e-30)

    def mean(self, values: Floats) -> Floats:
        # A cable just outside a cell has a negative weight at one corner, which could take a mean out of
        # range.
        known = values[~np.isnan(values)]
        highest, minus_lowest = allreduce_max(
            self.space.mesh.comm, [x.max(initial=-np.inf) for x in (known, -known)]
        )
        return np.minimum(np.maximum(super().mean(values), -minus_lowest), highest)

    def latest(self, times: Floats) -> Floats:
        return self.mean(times)

    def probe_weights(self, probes: Probes) -> csr_array:
        """A probe reads each unit's nearest cable, if it lies in that unit's territory."""
        traced, comm, shape = self._traced, self.space.mesh.comm, (len(probes.places), self.size)
        if not len(probes.places):
            return csr_array(shape)
        cable_of, firsts = (
            np.repeat(np.arange(len(traced.counts)), traced.counts),
            np.cumsum([0, *traced.counts]),
        )
        gaps, knots = (
            np.full((shape[0], len(self.patches)), np.inf),
            np.zeros((shape[0], len(self.patches)), int),
        )
        for unit in np.unique(traced.owners).tolist():
            first, last = firsts[np.searchsorted(traced.owners, [unit, unit + 1])]
            found, nearest = KDTree(traced.points[first:last]).query(probes.places)
            reach = np.maximum(_PROBE_REACH, np.sqrt(traced.areas[cable_of[first + nearest]]))
            gaps[:, unit], knots[:, unit] = np.where(found <= reach, found, np.inf), first + nearest
        is_nearest = np.isfinite(gaps) & (gaps == allreduce(comm, gaps, "min"))
        rows, knots = np.nonzero(is_nearest)[0], knots[is_nearest]
        cables = cable_of[knots]
        shares = traced.fractions[cables]
        shares = shares / allreduce(comm, np.bincount(rows, shares, shape[0]).astype(float))[rows]
        # The place along the cable, in points from this knot.
        before, after = np.maximum(knots - 1, firsts[cables]), np.minimum(knots + 1, firsts[cables + 1] - 1)
        tangents = (traced.points[after] - traced.points[before]) / (after - before)[:, None]
        offsets = ((probes.places[rows] - traced.points[knots]) * tangents).sum(axis=1) / (tangents**2).sum(
            axis=1
        )
        offsets = traced.solutions.points_per_knot * np.clip(offsets, before - knots, after - knots - 1e-9)
        left = traced.knot_points[traced.knot_of[knots]] + np.floor(offsets).astype(int)
        weights = np.concatenate([shares * (1 - offsets % 1), shares * (offsets % 1)])
        return coo_array((weights, (np.tile(rows, 2), np.concatenate([left, left + 1]))), shape=shape).tocsr()
