"""The edge length that the mesher aims at, as a function of the position. Lengths are in cm."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from hpcsim.geometry.solid import Solid
from hpcsim.parallel.memory import refuse_need
from hpcsim.support.arrays import Floats
from hpcsim.support.limits import MESHER_CELLS

_CELLS_PER_CUBE = 10  # tetrahedra in a cube of one edge length
_BYTES_PER_CELL = 1500


def refuse_many(cells: float, key: str) -> None:
    """Refuses so many cells if this rank cannot make them. The message begins with `key`."""
    MESHER_CELLS.enforce(cells, key)
    need = cells * _BYTES_PER_CELL
    refuse_need(MPI.COMM_SELF, f"{key}: about {cells:.2g} cells", need, need)


class Sizes:
    """h(x) = min(coarsest, h_k + growth |x - p|), over the points p of each set k with the size h_k."""

    def __init__(
        self, coarsest: float, growth: float = 1.0, foci: Sequence[tuple[Floats, float]] = ()
    ) -> None:
        self.coarsest, self._growth = coarsest, growth
        self._foci = [(KDTree(points), size) for points, size in foci if len(points) and size < coarsest]

    def __call__(self, points: Floats) -> Floats:
        sizes = np.full(len(points), self.coarsest)
        for tree, size in self._foci:
            reach = (self.coarsest - size) / self._growth
            distances = tree.query(points, eps=0.1, distance_upper_bound=reach)[0]
            sizes = np.minimum(sizes, size + self._growth * distances)
        return sizes

    def cell_count(self, solid: Solid) -> float:
        """About how many tetrahedra of these sizes fill a solid."""
        return float(_CELLS_PER_CUBE * solid.volume * np.mean(self(solid.interior(20_000)) ** -3.0))
