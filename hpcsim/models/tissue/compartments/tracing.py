"""Traces each rank's own cables. Lengths are in cm.

phi is read at a cable's knots, which may be only some of its points, and is linear between them.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.matrices import one_per_row
from hpcsim.models.tissue.anatomy.cables.units import CableUnits
from hpcsim.models.tissue.anatomy.fibres.fibre_set import FibreSet, Polylines
from hpcsim.models.tissue.compartments.solutions import Solutions
from hpcsim.parallel.collective import Comm
from hpcsim.support.arrays import Bools, Floats, Ints, ranges


class TracedCables:
    """This rank's solutions as a `FibreSet`, and the paths of the pieces of cables that have them."""

    def __init__(self, comm: Comm, cables: CableUnits, solutions: Solutions, ranks: Ints) -> None:
        self.solutions, self.mine = solutions, np.flatnonzero(ranks == comm.rank)
        pieces = solutions.pieces
        self.numbers = np.flatnonzero(ranks[pieces.solutions] == comm.rank)  # among all pieces
        own = np.searchsorted(self.mine, pieces.solutions[self.numbers])
        knots, points = solutions.knots[self.mine], solutions.points[self.mine]
        self.counts, self.owners = knots[own], pieces.owners[self.numbers]  # of each piece
        self.points = self._trace(cables)  # the pieces' knots, end to end
        self.areas, self.fractions = pieces.areas[self.numbers], pieces.fractions[self.numbers]
        starts = np.concatenate([[0], np.cumsum(points)])
        self.knot_points = np.repeat(starts[:-1], knots) + solutions.points_per_knot * ranges(
            0 * knots, knots
        )
        self.knot_of = ranges((np.cumsum(knots) - knots)[own], self.counts)  # for each of `points`
        shares = self.areas * self.fractions / (solutions.areas * solutions.fractions)[self.mine][own]
        # From the pieces' knots to those of the solutions, and from there to the solutions' points.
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

    @cached_property
    def piece_of(self) -> Ints:
        """The piece that each of `points` belongs to."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def shares(self) -> Floats:
        """For each of `points`, its piece's share of the currents of its solution."""
        return self.mean.sum(axis=0)

    def _are_ends(self, knots: Ints) -> tuple[Bools, Bools]:
        pieces = self.piece_of[knots]
        left = np.cumsum(self.counts)[pieces] - knots
        return left == self.counts[pieces], left == 1

    def steps_at(self, knots: Ints) -> Floats:
        """The vector from these of `points` to the next, or at a piece's end from the one before."""
        firsts = knots - self._are_ends(knots)[1]
        return self.points[firsts + 1] - self.points[firsts]

    def segments_after(self, knots: Ints) -> tuple[Ints, Ints, Floats, Floats]:
        """The lengths of cable around each point, from these of `points` up to the next.

        Returns each one's knot, its point of the solutions, its middle, and the vector between its ends.
        """
        (is_first, is_last), stride = self._are_ends(knots), self.solutions.points_per_knot
        counts = np.where(is_last, 1, stride)
        of, offsets = np.repeat(np.arange(len(knots)), counts), ranges(0 * counts, counts)
        low, high = offsets - 0.5 * ~(is_first[of] & (offsets == 0)), offsets + 0.5 * ~is_last[of]
        steps, own = self.steps_at(knots)[of] / stride, knots[of]
        middles = self.points[own] + (low + high)[:, None] / 2 * steps
        return own, self.knot_points[self.knot_of[own]] + offsets, middles, (high - low)[:, None] * steps

    def _trace(self, cables: CableUnits) -> Floats:
        firsts, found = np.cumsum([0, *map(len, cables.samples)]), [np.empty((0, 3))]
        for unit in np.unique(self.owners).tolist():
            part, sample = slice(*np.searchsorted(self.owners, [unit, unit + 1])), cables.samples[unit]
            pieces, own = self.solutions.pieces, self.numbers[part]
            traced = cables.fields[unit].trace(sample.seeds[pieces.cables[own] - firsts[unit]], sample.reach)
            found.append(traced.between(pieces.firsts[own], pieces.lasts[own], self.counts[part]))
        return np.concatenate(found)

    def _between_knots(self, size: int) -> csr_array:
        points = np.arange(size)
        before = np.searchsorted(self.knot_points, points, side="right") - 1
        shares = (points - self.knot_points[before]) / self.solutions.points_per_knot
        after, width = before + (shares > 0), len(self.knot_points)
        return one_per_row(1 - shares, before, width) + one_per_row(shares, after, width)
