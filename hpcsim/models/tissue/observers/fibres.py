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
        self._traced, self._comm = traced, traced.fibres.comm
        self._counts = traced.solutions.knots[traced.solutions.of_cable]
        self._firsts = np.concatenate([[0], np.cumsum(self._counts)])
        self.size, self._share = int(self._firsts[-1]), even_share(self._comm, len(self._counts))
        held = self._firsts[self._share.stop] - self._firsts[self._share.start]
        rows = ranges(self._firsts[traced.numbers], traced.counts)
        self._rows = Directory(self._comm, offsets(self._comm, held), rows)

    def ordered(self, values: Floats) -> NDArray[np.float32]:
        """This rank's share of the rows, for a value at each point of the cables' solutions."""
        return self._rows.store(values[self._traced.knot_points[self._traced.knot_of]].astype(np.float32))

    def geometry(self) -> dict[str, NDArray[Any]]:
        """This rank's share of the datasets that docs/formats.md lists under `fibres`."""
        solutions, share = self._traced.solutions, np.asarray(self._share, dtype=np.int64)
        counts, units = self._counts[share], 1 + solutions.owners[solutions.of_cable[share]].astype(np.int32)
        return {
            "points": self._rows.store(self._traced.points.astype(np.float32)),
            "segments": ranges(self._firsts[share], counts - 1)[:, None] + [0, 1],
            "unit": np.repeat(units, counts),
            "starts": self._firsts[share],
        }
