"""The surfaces of a needle that its channels read, as weighted points. Lengths are in cm."""

from dataclasses import dataclass

import numpy as np

from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.electrodes import CANNULA_RADIUS, Needle
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.errors import InputError

# A round wire of this radius ends in the bevel, which makes it an ellipse of 150 x 580 um.
_CORE_RADIUS, _BEVEL = 0.0075, np.radians(15)
_LONGEST_CANNULA, _CANNULA_STEP = 7.5, 0.04
# A contact has about one point for each square of this side, which is less than a fibre's width.
_POINT_SPACING, _MOST_POINTS = 0.004, 64
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
INSIDE = 1e-6  # a point with a smaller gap lies in the cells


@dataclass(frozen=True)
class Surface:
    """Points whose weighted sum of phi a channel reads. No fibre comes closer to them than `width`."""

    points: Floats
    weights: Floats
    width: float = 0.0


@dataclass(frozen=True)
class Channel:
    """A channel's reported position, and the surfaces whose readings it adds up."""

    place: Floats
    surfaces: list[Surface]


def point_channel(point: list[float]) -> Channel:
    """The channel of a contact without a size."""
    return Channel(in_3d(point), [Surface(in_3d(point)[None], np.ones(1))])


def needle_channels(key: str, needle: Needle, space: Space) -> list[Channel]:
    """The channels of a needle. One with a cannula reads its core less that cannula. Collective."""
    if not needle.has_cannula and not needle.diameter:
        return list(map(point_channel, needle.places))
    (shaft, facing), places = needle.axes, np.array(needle.places)
    sideways, radius = np.cross(shaft, facing), (needle.diameter or 0.0) / 2
    if not needle.has_cannula:
        return [Channel(place, [_ellipse(place, radius * facing, radius * sideways)]) for place in places]
    if needle.type == "concentric":
        core = _ellipse(places[0], _CORE_RADIUS * (facing + shaft / np.tan(_BEVEL)), _CORE_RADIUS * sideways)
    else:
        core = _ellipse(places[0], radius * shaft, radius * sideways)
    return [Channel(places[0], [core, _cannula(key, in_3d(needle.tip), shaft, space)])]


def _ellipse(centre: Floats, first: Floats, second: Floats) -> Surface:
    """The mean over an ellipse with these half axes, from opposite pairs of a sunflower's points."""
    area = np.pi * np.linalg.norm(np.cross(first, second))
    pairs = np.arange(np.clip(round(area / _POINT_SPACING**2), 4, _MOST_POINTS) // 2)
    spots = np.sqrt((pairs + 0.5) / len(pairs)) * np.exp(0.5j * _GOLDEN_ANGLE * pairs)
    spots = np.concatenate([spots, -spots])[:, None]
    return Surface(centre + spots.real * first + spots.imag * second, np.full(len(spots), 1 / len(spots)))


def _cannula(key: str, tip: Floats, shaft: Floats, space: Space) -> Surface:
    """Minus the mean over the cannula, from points of its axis up to where that leaves the body.

    The axis stands for the wall, so no fibre counts as closer to it than the wall is.
    """
    points = tip + np.arange(_CANNULA_STEP / 2, _LONGEST_CANNULA, _CANNULA_STEP)[:, None] * shaft
    count = int(np.append(locate(space, points).gaps > INSIDE, True).argmax())
    if not count:
        raise InputError(f"{key}: the cannula lies outside the body; move 'tip' deeper, or check 'towards'")
    return Surface(points[:count], np.full(count, -1 / count), CANNULA_RADIUS)
