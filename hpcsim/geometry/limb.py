"""The generated limb: three muscles, their tendons and a bone, under uneven fat. Lengths are in cm.

It runs along x from 0. Shapes are given in shares of the length and of the local radius, and angles
around the limb count from +z towards +y.
"""

from collections.abc import Sequence

import numpy as np

from hpcsim.geometry.body import Body
from hpcsim.geometry.solid import MARGIN, VOXELS, Solid
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Floats

# The share of the length that each muscle spans, about the middle.
_FLEXOR, _EXTENSOR, _ADDUCTOR = 0.43, 0.64, 0.76
_TENDON = 0.42  # its width, as a share of its muscle's
_UNEVENNESS = 0.22  # of the first layer's thickness
_OVERHANG = 0.6  # the solids reach beyond the crop, which leaves the limb's ends flat and bare
_NERVE_ANGLES, _NERVE_START = {"flexor": -35.0, "extensor": 120.0, "adductor": 215.0}, 0.1


def generated_limb(length: float, radius: float, layers: Sequence[tuple[str, float]]) -> Body:
    """A limb with this radius under the fat at its middle.

    Its layers are solids too, each filled, and the outermost first. Only the innermost one is uneven.
    """
    thickness, heights = layers[0][1], np.cumsum([layer[1] for layer in layers])
    reach = 1.05 * radius + _UNEVENNESS * thickness + heights[-1]
    corners = np.array([[-_OVERHANG, -reach, -reach], [length + _OVERHANG, reach, reach]])
    size = (np.prod(np.ptp(corners, axis=0) + 2 * MARGIN) / VOXELS) ** (1 / 3)
    counts = np.ceil((np.ptp(corners, axis=0) + 2 * MARGIN) / size).astype(int) + 1
    grid = VoxelGrid(corners.mean(axis=0) - size * (counts - 1) / 2, size * np.eye(3), tuple(counts.tolist()))
    x, y, z = np.ix_(*(start + size * np.arange(n) for start, n in zip(grid.origin, counts, strict=True)))

    along = np.clip(2 * x / length - 1, -1.2, 1.2)
    local = _local_radius(radius, along)
    r, angle = np.hypot(y, z), np.arctan2(y, z)

    def span(share: float) -> Floats:
        return np.abs(x - length / 2) - share * length / 2

    def solid(*bounds: Floats) -> Solid:
        values = np.broadcast_to(span(1) - _OVERHANG, grid.shape)
        for bound in bounds:
            values = np.maximum(values, bound)
        return Solid(grid, values.astype(np.float32))

    core = r - local
    flexor = _spindle(y, z, local, _taper(along / _FLEXOR, 1))
    extensor = _sector(r, angle, local, _taper(along / _EXTENSOR, 3))
    # A tendon ends a little within its muscle, so that it neither parts from it nor shows beside it.
    inset = [(flexor, -span(_FLEXOR) - 2 * size), (extensor, -span(_EXTENSOR) - 2 * size)]
    cords = np.minimum(*(np.maximum(tube, end) for tube, end in inset))
    # The unevenness fades towards the axis, where the angle jumps.
    waves = 0.6 * np.sin(angle + 1.2 * along + 3.5) + 0.4 * np.sin(2 * angle - 2.5 * along)
    base = core - _UNEVENNESS * thickness * waves * np.minimum(r / local, 1)
    solids = {name: solid(base - heights[k]) for k, (name, _) in reversed(list(enumerate(layers)))}
    solids |= {
        # It reaches under the tendon, since fat would fill a crack between the two and block a nerve.
        "adductor": solid(core, span(_ADDUCTOR) - 2 * size),
        "tendon": solid(core, np.minimum(cords, -span(_ADDUCTOR))),
        "flexor": solid(core, flexor, span(_FLEXOR)),
        "extensor": solid(core, extensor, span(_EXTENSOR)),
        "bone": solid(np.hypot(y + 0.12 * local, z + 0.18 * local) - 0.27 * radius),
    }
    wide = reach + MARGIN
    crop = np.array([[0, -wide, -wide], [length, wide, wide]])
    return Body(solids, crop=crop)


def limb_nerve(length: float, radius: float, muscle: str, depth: float) -> Floats:
    """The path of the nerve beside one of the muscles, `depth` under the fat, from x = 0 to the middle."""
    x, angle = np.linspace(_NERVE_START, length / 2, 50), np.radians(_NERVE_ANGLES.get(muscle, 0.0))
    r = _local_radius(radius, 2 * x / length - 1) - depth
    return np.column_stack([x, r * np.sin(angle), r * np.cos(angle)])


def _local_radius(radius: float, along: Floats) -> Floats:
    """The radius under the fat, where `along` runs from -1 to 1 over the length."""
    return radius * (1 - 0.12 * along - 0.12 * along**2)


def _taper(along: Floats, bluntness: int) -> Floats:
    """Falls smoothly from 1 at the belly to the tendon's width at `along` = -1 and 1."""
    return _TENDON + (1 - _TENDON) * (1 - np.minimum(along**2, 1) ** bluntness) ** 2


def _spindle(y: Floats, z: Floats, local: Floats, scale: Floats) -> Floats:
    """A round tube with its axis just under the fat, which it therefore meets at a steep angle."""
    radius = 0.44 * local * scale
    return np.hypot(y, z - local + 0.2 * radius) - radius


def _sector(r: Floats, angle: Floats, local: Floats, scale: Floats) -> Floats:
    """A sheet of even thickness under the fat, with rounded inner edges."""
    aside = np.abs((angle - np.radians(78) + np.pi) % (2 * np.pi) - np.pi)
    rounding = 0.2 * local * scale
    side = r * (aside - np.radians(35) * scale) + rounding
    depth = local - r - 0.42 * local * scale + rounding
    return np.hypot(side.clip(0), depth.clip(0)) + np.maximum(side, depth).clip(None, 0) - rounding
