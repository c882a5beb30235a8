"""Brings things that lie near each other to the same rank."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.collective import Comm, allgather_rows, allreduce
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Floats

# No mesh is likely to have a plane of nodes at right angles to this direction.
_DIRECTION = np.sqrt([0.53, 0.31, 0.16])
_SAMPLES_PER_RANK = 64


class Layers:
    """Cuts space into a layer for each rank, and sends a ball to each layer that it reaches. Collective."""

    def __init__(self, comm: Comm, centres: Floats, radii: Floats | float) -> None:
        heights = centres @ _DIRECTION
        stride = max(1, int(allreduce(comm, len(heights))) // (_SAMPLES_PER_RANK * comm.size))
        samples = allgather_rows(comm, np.sort(heights)[::stride])
        cuts = np.quantile(samples, np.arange(1, comm.size) / comm.size) if len(samples) else samples
        first, home, last = (np.searchsorted(cuts, heights + side * radii) for side in (-1, 0, 1))
        counts = last - first + 1
        self._rows = np.repeat(np.arange(len(heights)), counts)
        ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - first, counts)
        self._route = Route(comm, ranks)
        # For each ball that arrives here, whether its centre lies in this layer.
        self.is_home = self._route.send(ranks == home[self._rows])

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Sends a row for each of this rank's balls, and returns one for each that reaches its layer.
        Collective.
        """
        return self._route.send(rows[self._rows])
