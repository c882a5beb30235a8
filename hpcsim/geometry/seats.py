"""Where on the skin a grid lies that is placed over a muscle. Lengths are in cm."""

from collections.abc import Sequence

import numpy as np

from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Bools, Floats, unit_vectors

_BARE = 0.05  # a face with less tissue over the muscle is a cut
# Skin counts as above a point if its normal is within 25 degrees of the way there, and if it is at most this
# many times as far as the nearest cut.
_FACING, _FARTHEST = 0.9, 3.0


def skin_over(belly: Floats, body: Solid, muscles: Sequence[Solid], crop: Floats | None) -> Floats:
    """The point of the skin that is nearest to a muscle's belly.

    A face of the box `crop` is no skin, nor is one on which one of `muscles` lies bare, unless there is no
    other.
    """

    def is_cut(points: Floats) -> Bools:
        gaps = [muscle.distance(points) for muscle in muscles]
        gaps += [] if crop is None else [np.abs(points - corner).min(axis=1) for corner in crop]
        return np.min([np.full(len(points), np.inf), *gaps], axis=0) < _BARE

    nearest = body.nearest_on_surface(belly)
    if not is_cut(nearest[None])[0]:
        return nearest

    def is_skin(points: Floats) -> Bools:
        is_facing = (unit_vectors(points - belly) * body.normals(points)).sum(axis=1) > _FACING
        is_near = np.linalg.norm(points - belly, axis=1) < _FARTHEST * np.linalg.norm(nearest - belly)
        return is_facing & is_near & ~is_cut(points)

    return body.nearest_on_surface(belly, is_skin)
