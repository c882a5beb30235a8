"""A limb before it is meshed: its regions as solids. Lengths are in cm."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats


@dataclass
class Body:
    """Named solids, of which the later one wins where two overlap, and the layers that wrap them all.

    The first layer also fills the gaps between the solids. The crop applies last, so its faces are bare.
    """

    solids: dict[str, Solid]
    layers: Sequence[tuple[str, float]] = ()  # names and thicknesses, from the inside out
    crop: Floats | None = None  # the lowest and the highest corner of a box
    notes: list[str] = field(default_factory=list)  # what was repaired, a line for each file
