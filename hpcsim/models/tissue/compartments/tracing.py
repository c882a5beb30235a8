"""Deals the cables out to the ranks, and traces each rank's own. Lengths are in cm.

phi is read at a cable's knots, which may be only some of its points, and is linear between them.
Where phi does not act on the membranes, a unit's cables of one length have the same V. They then share one
solution: a fibre of their mean length and summed cross-section, which sees the mean of phi over them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.matrices import one_per_row
from hpcsim.models.tissue.anatomy.cables.units import CableUnits
from hpcsim.models.tissue.anatomy.fibre_set import FibreSet, Polylines
from hpcsim.parallel.collective import Comm
from hpcsim.support.arrays import Floats, Ints, ranges

SHARED_WITHIN = 0.1
# Lengths are rounded down after this much is added, so that round ones do not lie on a threshold.
_OFF_ROUND = 0.37


@dataclass
class Solutions:
    """The cable equations that are solved, on all ranks, in the order of their units."""

    of_cable: Ints
    owners: Ints
    lengths: Floats
    areas: Floats  # of their tubes
    fractions: Floats
    knots: Ints  # how many each has
    points_per_knot: int

    @property
    def points(self) -> Ints:
        """How many points each has."""
        return self.points_per_knot * (self.knots - 1) + 1


def solutions_of(cables: CableUnits, spacing: float, points_per_knot: int, are_shared: bool) -> Solutions:
    """The equations for these cables, with points about `spacing` apart."""
    units = np.repeat(np.arange(len(cables.units)), list(map(len, cables.samples)))
    lengths, areas = (
        np.concatenate([getattr(s, name) for s in cables.samples]) for name in ("lengths", "areas")
    )
    weights, of_cable = areas * np.concatenate(cables.fractions), np.arange(len(units))
    if are_shared:
        classes = (lengths / SHARED_WITHIN + _OFF_ROUND).astype(np.int64)
        of_cable = np.unique(units * (classes.max() + 1) + classes, return_inverse=True)[1]
    summed, tubes = np.bincount(of_cable, weights), np.bincount(of_cable, areas)
    means = np.bincount(of_cable, weights * lengths) / summed
    knots = 1 + np.maximum(2, (means / (points_per_knot * spacing) + _OFF_ROUND).astype(np.int64))
    return Solutions(
        of_cable,
        units[np.unique(of_cable, return_index=True)[1]],
        means,
        tubes,
        summed / tubes,
        knots,
        points_per_knot,
    )


class TracedCables:
    """This rank's solutions as a `FibreSet`, and the paths of the cables that have them."""

    def __init__(self, comm: Comm, cables: CableUnits, solutions: Solutions, ranks: Ints) -> None:
        self.solutions, self.mine = solutions, np.flatnonzero(ranks == comm.rank)
        self.numbers = np.flatnonzero(ranks[solutions.of_cable] == comm.rank)  # among all cables
        own = np.searchsorted(self.mine, solutions.of_cable[self.numbers])
        knots, points = solutions.knots[self.mine], solutions.points[self.mine]
        self.counts, self.owners = knots[own], solutions.owners[self.mine][own]  # of each cable
        self.points = self._trace(cables)  # the cables' knots, end to end
        self.areas = np.concatenate([sample.areas for sample in cables.samples])[self.numbers]
        self.fractions = np.concatenate(cables.fractions)[self.numbers]
        starts = np.concatenate([[0], np.cumsum(points)])
        self.knot_points = np.repeat(starts[:-1], knots) + solutions.points_per_knot * ranges(
            0 * knots, knots
        )
        self.knot_of = ranges((np.cumsum(knots) - knots)[own], self.counts)  # for each of `points`
        shares = self.areas * self.fractions / (solutions.areas * solutions.fractions)[self.mine][own]
        # From the cables' knots to those of the solutions, and from there to the solutions' points.
        self.mean = csr_array(one_per_row(np.repeat(shares, self.counts), self.knot_of, int(knots.sum())).T)
        self.between_knots = self._between_knots(starts[-1])
        steps = np.repeat(solutions.lengths[self.mine] / (points - 1), points)
        volumes = steps * np.repeat(solutions.areas[self.mine], points)
        volumes[np.concatenate([starts[:-1], starts[1:] - 1])] /= 2
        paths = Polylines(
            self.between_knots @ (self.mean @ self.points),
            starts,
            steps * ranges(0 * points, points),
            volumes,
        )
        self.fibres = FibreSet(
            comm, paths, np.arange(len(points)), solutions.fractions[self.mine], solutions.owners[self.mine]
        )

    def _trace(self, cables: CableUnits) -> Floats:
        firsts, found = np.cumsum([0, *map(len, cables.samples)]), [np.empty((0, 3))]
        for unit in np.unique(self.owners).tolist():
            part, sample = slice(*np.searchsorted(self.owners, [unit, unit + 1])), cables.samples[unit]
            traced = cables.fields[unit].trace(sample.seeds[self.numbers[part] - firsts[unit]], sample.reach)
            found.append(traced.resampled(self.counts[part]))
        return np.concatenate(found)

    def _between_knots(self, size: int) -> csr_array:
        points = np.arange(size)
        before = np.searchsorted(self.knot_points, points, side="right") - 1
        shares = (points - self.knot_points[before]) / self.solutions.points_per_knot
        after, width = before + (shares > 0), len(self.knot_points)
        return one_per_row(1 - shares, before, width) + one_per_row(shares, after, width)


def deal_out(cables: CableUnits, solutions: Solutions, ranks: int, are_independent: bool) -> Ints:
    """The rank of each solution.

    Independent ones go round, so that the ranks share each unit and its rest. Coupled ones exchange values
    with their cells in every iteration, so a rank takes neighbours.
    """
    if are_independent:
        return np.arange(len(solutions.owners)) % ranks
    centres = np.array([sample.seeds.mean(axis=0) for sample in cables.samples])
    order = np.argsort(centres[solutions.owners, np.ptp(centres, axis=0).argmax()], kind="stable")
    work, dealt = solutions.points[order], np.empty(len(order), dtype=np.int64)
    dealt[order] = (np.cumsum(work) - work) * ranks // work.sum()
    return dealt
