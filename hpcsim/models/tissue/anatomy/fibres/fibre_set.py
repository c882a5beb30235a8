"""Fibres as objects: polylines with an arc length, a share of a cross-section, and an owner."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsim.parallel.collective import Comm
from hpcsim.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Polylines:
    """Paths through the tissue, each the axis of a tube. Their vertices lie end to end."""

    points: Floats  # (vertices, 3), in cm
    starts: Ints  # each path's first vertex, and then the number of vertices
    arc_lengths: Floats  # in cm from the fibres' start, which may be either end of the path
    volumes: Floats  # in cm^3: the part of its tube that each vertex stands for

    @cached_property
    def lengths(self) -> Floats:
        """Each path's length in cm."""
        return np.abs(self.arc_lengths[self.starts[1:] - 1] - self.arc_lengths[self.starts[:-1]])


@dataclass(frozen=True)
class FibreSet:
    """This rank's fibres. A fibre lies whole on one rank, whichever ranks own the cells around it.

    Each fibre follows a path, and fills a share of that tube's cross-section. Fibres of several motor units
    may follow one path, as they do on a mesh whose lines are the fibres.
    """

    comm: Comm
    paths: Polylines
    path_of: Ints
    weights: Floats  # each fibre's share of its tube
    owners: Ints  # each fibre's motor unit, from 0, in rising order

    @cached_property
    def starts(self) -> Ints:
        """Each fibre's first point, and then the number of points."""
        return np.concatenate([[0], np.cumsum(np.diff(self.paths.starts)[self.path_of])])

    def of(self, owner: int) -> slice:
        """The fibres of one motor unit."""
        return slice(*np.searchsorted(self.owners, [owner, owner + 1]))

    def at_points(self, per_fibre: Floats | Ints, fibres: slice = slice(None)) -> np.ndarray:
        """Repeats a value of each fibre at each of its points, for some fibres or for all."""
        return np.repeat(per_fibre[fibres], np.diff(self.starts)[fibres])

    def vertices(self, fibres: slice = slice(None)) -> Ints:
        """The vertex of each point of these fibres."""
        shifts = self.at_points(self.paths.starts[self.path_of] - self.starts[:-1], fibres)
        return (shifts + self.starts[fibres.start or 0] + np.arange(len(shifts))).astype(np.int32)
