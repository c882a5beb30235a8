"""Fibres at an angle to a muscle's long axis a: cos(angle) a + sin(angle) n. Lengths are in cm.

The unit vector n is perpendicular to a, and points towards the skin or away from an aponeurosis.
"""

import numpy as np

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.lattice import Lattice, across, forwards, outer, principal
from hpcsim.geometry.fibres.long_axis import axis_of
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Bools, Floats, unit_vectors

_BARE = 0.05  # a face with less above it is a cut through the body, and not under the skin
_DEEPER = 1.0  # a face that lies this much deeper counts e times less as the superficial one
_ONE_SIDED = 0.05  # the length of the weighted mean normal, below which no side is the superficial one


def tilt(angle: float) -> tuple[float, float]:
    """The parts of a fibre's direction along and across the axis, for an angle in degrees."""
    return float(np.copysign(np.cos(np.radians(angle)), angle)), float(np.sin(np.radians(abs(angle))))


def _towards_skin(lattice: Lattice, rows: Bools, sides: Floats, body: Solid | None) -> Floats | None:
    """The rough direction of the skin from one piece, or None if it is as near on all sides."""
    if body is None:
        return None
    points, areas = lattice.points[rows], np.linalg.norm(sides[rows], axis=1)
    depths = -body.distance(points - lattice.distances[rows, None] * lattice.normals[rows])
    weights = np.exp(-np.maximum(depths, 0) / _DEEPER) * np.clip(depths / _BARE - 1, 0, 1)
    if weights @ areas == 0:
        return None
    mean = weights @ sides[rows] / (weights @ areas)
    ring = lattice.solid.distance(points.mean(axis=0)[None])[0] > 0
    if ring and np.linalg.norm(mean) < 0.5:
        return body.normals(points, 0.5)
    return unit_vectors(mean) if np.linalg.norm(mean) > _ONE_SIDED else None


def pennate(solid: Solid, angle: float, body: Solid | None) -> FibreField:
    """Fibres that rise from the deep face to the one nearest the body's surface, at an angle in degrees."""
    lattice, notes = Lattice(solid), []
    axis, _ = axis_of(lattice)
    normals = across(lattice.normals, axis)
    areas = lattice.shares * (1 - lattice.shares) * np.sum(normals * lattice.normals, axis=1) ** 4
    rough = np.empty_like(axis)
    for number, rows in enumerate(lattice.each_piece()):
        towards = _towards_skin(lattice, rows, areas[:, None] * normals, body)
        if towards is None:
            thinnest = principal(np.tensordot(areas[rows], outer(normals[rows]), 1))
            towards = forwards(thinnest) * thinnest
            if number == 0:
                name = ", ".join(f"{x:.2f}" for x in towards.round(2) + 0.0)
                notes.append(
                    f"no face is nearer to the skin than the others, so the fibres rise towards ({name})"
                )
        rough[rows] = towards
    # The deep and the superficial face set the direction between them, so it follows a curved muscle.
    faces = normals * (areas * np.sum(normals * rough, axis=1) ** 3)[:, None]
    width = max(4 * np.average(-lattice.distances, weights=lattice.shares), 2 * lattice.size)
    rising = across(lattice.smoothed(faces, width) + 1e-9 * rough, axis)
    along, up = tilt(angle)
    return FibreField(
        solid, lattice.grid, lattice.on_grid(unit_vectors(along * axis + up * rising)), notes=notes
    )
