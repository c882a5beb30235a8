"""How much of a muscle some measurements reach, and why they might miss it. Lengths are in cm."""

import numpy as np
from scipy.spatial import KDTree

from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import format_point

NEAR = 0.5
_PROBES, _MOST = 1000, 50_000
_OTHER_SCALES = (10.0, 0.1, 100.0, 0.01, 1000.0, 0.001)


def reached(solid: Solid, points: Floats, near: float = NEAR) -> float:
    """The share of the solid's volume that lies near those of the points that are inside it."""
    inside = points[solid.distance(points) < 0]
    if not len(inside):
        return 0.0
    tree = KDTree(inside[:: 1 + len(inside) // _MOST])
    return float(np.mean(tree.query(solid.interior(_PROBES), distance_upper_bound=near)[0] < near))


def better_placed(solid: Solid, points: Floats, least: float, near: float = NEAR) -> str | None:
    """A phrase for the other unit or axes with which the points would reach more than `least`, if any."""
    changes = {
        f"they would fit if their coordinates were multiplied by {s:g}, so check the unit": np.full(3, s)
        for s in _OTHER_SCALES
    }
    changes[
        "they would fit with x and y reversed, so one file is in RAS and the other in LPS coordinates"
    ] = np.array([-1.0, -1.0, 1.0])
    some = points[:: 1 + len(points) // _MOST]
    shares = {phrase: reached(solid, some * factors, near) for phrase, factors in changes.items()}
    best = max(shares, key=lambda phrase: shares[phrase])
    return best if shares[best] > least else None


def whereabouts(solid: Solid, points: Floats) -> str:
    """A phrase that gives the boxes around the points and around the muscle."""
    theirs, own = (
        f"from {format_point(p.min(axis=0).round(2))} to {format_point(p.max(axis=0).round(2))}"
        for p in (points, solid.interior())
    )
    return f"they reach {theirs}, and the muscle {own}"
