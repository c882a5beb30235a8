"""The cables as files hold them: polylines through their knots, in one order on any rank count."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.models.tissue.compartments.tracing import TracedCables
from hpcsim.parallel.collective import even_share, offsets
from hpcsim.parallel.routing import Directory
from hpcsim.support.arrays import Floats, ranges


class FibreDisplay:
    """Puts the cables' knots into the order of the files. Creating it and its methods are collective."""

    def __init__(self, traced: TracedCables) -> None:
        self._traced, comm, pieces = traced, traced.fibres.comm, traced.solutions.pieces
        firsts = np.concatenate([[0], np.cumsum(traced.solutions.knots[pieces.solutions])])
        cables = np.searchsorted(pieces.cables, np.arange(pieces.cables[-1] + 2))
        share = even_share(comm, len(cables) - 1)
        self.size, self._starts = int(firsts[-1]), firsts[cables[share.start : share.stop + 1]]
        self._units = 1 + pieces.owners[cables[share.start : share.stop]].astype(np.int32)
        steps, own = ranges(0 * traced.counts, traced.counts), np.repeat(traced.numbers, traced.counts)
        rows = np.where(
            pieces.lasts[own] > pieces.firsts[own], firsts[own] + steps, firsts[own + 1] - 1 - steps
        )
        self._rows = Directory(comm, offsets(comm, self._starts[-1] - self._starts[0]), rows)

    def ordered(self, values: Floats) -> NDArray[np.float32]:
        """This rank's share of the rows, for a value at each point of the cables' solutions."""
        return self._rows.store(values[self._traced.knot_points[self._traced.knot_of]].astype(np.float32))

    def geometry(self) -> dict[str, NDArray[Any]]:
        """This rank's share of the datasets that docs/formats.md lists under `fibres`."""
        starts, counts = self._starts[:-1], np.diff(self._starts)
        return {
            "points": self._rows.store(self._traced.points.astype(np.float32)),
            "segments": ranges(starts, counts - 1)[:, None] + [0, 1],
            "unit": np.repeat(self._units, counts),
            "starts": starts,
        }
