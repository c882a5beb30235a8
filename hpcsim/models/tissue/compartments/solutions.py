"""The cable equations that are solved for a limb's cables, and their ranks. Lengths are in cm.

A cable whose waves are s times as fast as its unit's is the same as one of 1 / s its length and
cross-section.

Where phi does not act on the membranes, V is symmetric about a cable's end plate, and each half is a cable
with a sealed end there. A unit's pieces of one length then have the same V. They share one solution: a fibre
of their mean length and summed cross-section, which sees the mean of phi over them.
"""

from dataclasses import dataclass

import numpy as np

from hpcsim.models.tissue.anatomy.cables.units import CableUnits
from hpcsim.support.arrays import Floats, Ints

_SHARED_WITHIN = 0.05
# The end of a shorter half would be felt at the end plate.
_SHORTEST_HALF = 1.0
# Lengths are rounded down after this much is added, so that round ones do not lie on a threshold.
_OFF_ROUND = 0.37


@dataclass
class Pieces:
    """Cables or their halves, in the order of the cables. A first half runs backwards, from the end plate."""

    cables: Ints
    owners: Ints  # their motor units
    firsts: Floats  # along the traced fibre
    lasts: Floats
    areas: Floats  # of their tubes, over their relative velocity
    fractions: Floats
    solutions: Ints


@dataclass
class Solutions:
    """The equations on all ranks, in the order of their units, and the pieces that have them."""

    pieces: Pieces
    owners: Ints
    lengths: Floats
    junctions: Floats  # from their first points
    areas: Floats
    fractions: Floats
    knots: Ints  # how many each has
    points_per_knot: int

    @property
    def points(self) -> Ints:
        """How many points each has."""
        return self.points_per_knot * (self.knots - 1) + 1


def solutions_of(cables: CableUnits, spacing: float, points_per_knot: int, are_shared: bool) -> Solutions:
    """The equations for these cables, with points about `spacing` apart."""
    starts, junctions, ends, speeds = (
        np.concatenate([getattr(spans, name) for spans in cables.spans])
        for name in ("starts", "junctions", "ends", "speeds")
    )
    is_split = are_shared & (np.minimum(junctions - starts, ends - junctions) >= _SHORTEST_HALF)
    of = np.repeat(np.arange(len(starts)), 1 + is_split)
    firsts, speeds = np.where(is_split, junctions, starts)[of], speeds[of]
    lasts = np.where(is_split[of] & (np.diff(of, prepend=-1) > 0), starts[of], ends[of])
    lengths, plates = np.abs(lasts - firsts) / speeds, (junctions[of] - firsts) / speeds
    units = np.repeat(np.arange(len(cables.units)), list(map(len, cables.samples)))[of]
    areas, fractions = (
        np.concatenate([s.areas for s in cables.samples])[of] / speeds,
        np.concatenate(cables.fractions)[of],
    )
    which = np.arange(len(of))
    if are_shared:
        before, after = (
            (part / _SHARED_WITHIN + _OFF_ROUND).astype(np.int64) for part in (plates, lengths - plates)
        )
        which = np.unique(
            (units * (before.max() + 1) + before) * (after.max() + 1) + after, return_inverse=True
        )[1]
    summed, tubes = np.bincount(which, areas * fractions), np.bincount(which, areas)
    lengths, plates = (np.bincount(which, areas * fractions * part) / summed for part in (lengths, plates))
    knots = 1 + np.maximum(2, (lengths / (points_per_knot * spacing) + _OFF_ROUND).astype(np.int64))
    pieces, owners = (
        Pieces(of, units, firsts, lasts, areas, fractions, which),
        units[np.unique(which, return_index=True)[1]],
    )
    return Solutions(pieces, owners, lengths, plates, tubes, summed / tubes, knots, points_per_knot)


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
