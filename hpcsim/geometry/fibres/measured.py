"""Fibres from noisy measurements, which do not show the aponeuroses inside a muscle. Lengths are in cm.

Smoothing turns the fibres that meet on such a sheet into a stream along it. A real bundle cannot be squeezed
flat like that, so a fibre ends once its bundle has been.
"""

import numpy as np

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.lattice import Lattice, outer
from hpcsim.geometry.fibres.samples import oriented, smooth_directions
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats

_GENTLE = 0.15  # per cm: a bundle may flatten at this rate for any length
_SQUEEZED = 0.4  # the logarithm of the further narrowing at which it ends


def _flattening(lattice: Lattice, directions: Floats) -> Floats:
    """The rate per cm at which a bundle narrows in one direction only, or minus that at which it widens."""
    first, second, axis = lattice.faces
    signs = np.sign(np.sum(directions[first] * directions[second], axis=1, keepdims=True))
    change = signs * directions[second] - directions[first]
    sums, counts = np.zeros((len(directions), 3, 3)), np.zeros((len(directions), 3, 1))
    for rows, differences in ((first, change), (second, signs * change)):
        sums[rows, axis] += differences
        counts[rows, axis] += 1
    plane = np.eye(3) - outer(directions)
    gradient = plane @ lattice.grid.inverse @ (sums / np.maximum(counts, 1)) @ plane
    # With the rates a and b along the principal axes of its section, these are a + b and |a - b|.
    spread = np.trace(gradient, axis1=1, axis2=2)
    shear = np.sqrt(np.maximum(np.sum((gradient + gradient.mT) ** 2, axis=(1, 2)) / 2 - spread**2, 0))
    return -np.sign(spread) * np.minimum(np.abs(spread), shear)


def from_measurements(solid: Solid, points: Floats, tensors: Floats, smoothing: float) -> FibreField:
    """Fibres along the principal direction of the Gaussian mean of tensors at scattered points."""
    lattice = Lattice(solid)
    directions = oriented(lattice, smooth_directions(lattice, points, tensors, smoothing))
    rates = _flattening(lattice, directions)
    excess = rates - np.clip(rates, -_GENTLE, _GENTLE)
    return FibreField(solid, lattice.grid, lattice.on_grid(directions, excess / _SQUEEZED))
