"""Smooth curves by their arc length, and branches that leave them. Lengths are in cm."""

import numpy as np
import scipy

from hpcsim.support.arrays import Floats, unit_vectors

_STEP, _MOST_POINTS = 0.02, 20_000
# A corner would excite an axon far more easily than the bend of a real nerve does.
_ROUNDING = 0.4


class Curve:
    """A polyline, which is read at distances from its start."""

    def __init__(self, points: Floats) -> None:
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        self.points, self.arcs = (
            points[np.append(True, steps > 0)],
            np.append(0.0, np.cumsum(steps[steps > 0])),
        )
        self.length = float(self.arcs[-1])

    def at(self, arcs: Floats | float) -> Floats:
        """The points at these distances."""
        return np.stack([np.interp(arcs, self.arcs, axis) for axis in self.points.T], axis=-1)

    def evenly(self, spacing: float) -> Floats:
        """Points from its start to its end, at most `spacing` apart."""
        return self.at(np.linspace(0, self.length, min(2 + int(self.length / spacing), _MOST_POINTS)))

    def tangent(self, arc: float) -> Floats:
        """The direction at this distance."""
        return unit_vectors(self.at(arc + _STEP) - self.at(arc - _STEP))

    def rounded(self) -> "Curve":
        """The curve with the same ends, whose corners are smoothed over a few millimetres."""
        points, width = self.evenly(_STEP), _ROUNDING / _STEP
        margin = int(4 * width) + 1
        extended = np.pad(points, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
        return Curve(scipy.ndimage.gaussian_filter1d(extended, width, axis=0)[margin:-margin])

    def frames(self) -> Floats:
        """Two unit vectors across the curve at each point, which twist as little as they can: (points,
        2, 3).
        """
        tangents = unit_vectors(np.gradient(self.points, axis=0))
        first = np.eye(3)[np.abs(tangents[0].round(6)).argmin()]
        firsts = np.array([first := unit_vectors(first - (first @ along) * along) for along in tangents])
        return np.stack([firsts, np.cross(tangents, firsts)], axis=1)

    def approach(self, target: Floats) -> tuple[float, float]:
        """The distance along it of its nearest approach to a point, and the gap there.

        For a point beyond its end, the gap counts as zero.
        """
        gaps = np.linalg.norm(self.points - target, axis=1)
        return float(self.arcs[gaps.argmin()]), float(gaps.min()) * (gaps.argmin() < len(gaps) - 1)

    def branch(self, parting: float, target: Floats) -> "Curve":
        """The curve that follows this one for the distance `parting`, and then bends smoothly to a point."""
        start, shares = self.at(parting), np.linspace(0, 1, 200)[:, None]
        lead = start + 0.4 * np.linalg.norm(target - start) * self.tangent(parting)
        bend = (1 - shares) ** 2 * start + 2 * shares * (1 - shares) * lead + shares**2 * target
        return Curve(np.vstack([self.points[self.arcs < parting], bend]))
