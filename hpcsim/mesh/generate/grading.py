"""Node levels along one axis of a slab, finer towards some of them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsim.support.arrays import Floats, intervals
from hpcsim.support.errors import InputError

# Finer cells than this share of a side would be lost in the round-off of their coordinates.
_FINEST = 1e-15


class Focus(NamedTuple):
    """A level that the mesh must have. From it, cells start `finest` long and grow by a factor."""

    at: float
    finest: float = np.inf
    growth: float = 2.0


def graded_levels(side: float, spacing: float, foci: Sequence[Focus]) -> Floats:
    """The node coordinates along one side.

    Between two foci, cells take equal shares of the integral of dx / h(x).
    """
    if not foci:
        return np.linspace(0, side, intervals(side, spacing) + 1)
    marks = np.unique([0.0, side, *(focus.at for focus in foci if 1e-12 < focus.at / side < 1 - 1e-12)])
    finest = min(spacing, *(focus.finest for focus in foci))
    if finest < _FINEST * side:
        raise InputError("mesh.refine: a spacing is too fine for the size of this slab; check the units")
    levels, graded = [marks[:1]], [focus for focus in foci if focus.finest < np.inf]
    for start, end in itertools.pairwise(marks):
        near = np.append(0, np.geomspace(min(finest, end - start) / 100, (end - start) / 2, 4000))
        places = np.concatenate([start + near, end - near[-2::-1]])
        middles, sizes = (places[1:] + places[:-1]) / 2, np.full(len(places) - 1, spacing)
        for at, first, growth in graded:
            sizes = np.minimum(sizes, np.log(growth) * (first / (growth - 1) + np.abs(middles - at)))
        counted = np.append(0, np.cumsum(np.diff(places) / sizes))
        shares = np.linspace(0, counted[-1], intervals(counted[-1], 1.0) + 1)
        levels.append(np.append(np.interp(shares[1:-1], counted, places), end))
    return np.concatenate(levels)
