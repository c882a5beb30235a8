"""Fields as files hold them: values at the elements' points, in one order on any rank count.

Viewers draw linear cells, so a cell of degree p is shown as p^d of those. Discontinuous cells
share no points.
"""

import numpy as np

from hpcsim.fem.spaces import Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.parallel.collective import allreduce_max, offsets
from hpcsim.parallel.routing import Directory, Route
from hpcsim.support.arrays import Floats


class Display:
    """The points and linear cells with which a space's fields are written. Collective."""

    def __init__(self, space: Space) -> None:
        self._space, comm = space, space.mesh.comm
        self.is_the_mesh = space.is_linear
        self._numbers, self._shares = space.ids, space.mesh.slices
        if not self.is_the_mesh:
            # A point's number is the rank of its id among all ids.
            route = Route(comm, space.ids // (allreduce_max(comm, space.ids.max(initial=0)) // comm.size + 1))
            ids = route.send(space.ids)
            starts = offsets(comm, len(ids))
            self._numbers = route.answer(starts[comm.rank] + np.argsort(np.argsort(ids)))
            self._shares = Directory(comm, starts, self._numbers)

    def ordered(self, owned: Floats) -> Floats:
        """Sends values of the owned unknowns to the file's order, and returns this rank's share
        of the rows.
        """
        return self._shares.store(owned)

    def points(self) -> Floats:
        """The coordinates of this rank's share of the file's points."""
        return self.ordered(self._space.interpolated(self._space.mesh.points)[: self._space.owned])

    def cells(self) -> list[CellBlock]:
        """This rank's share of the linear cells, whose nodes are the numbers of the file's points."""
        space, mesh = self._space, self._space.mesh
        numbers, blocks = space.with_ghosts(self._numbers), []
        for block in mesh.cells:
            parts = list(space.parts([block.subset(block.nodes[:, 0] < mesh.owned)]))
            nodes = [numbers[part.dofs[:, part.element.subcells()]] for part in parts]
            tags = [
                np.repeat(part.cells.tags, split.shape[1]) for part, split in zip(parts, nodes, strict=True)
            ]
            whole = np.concatenate([split.reshape(-1, split.shape[2]) for split in nodes])
            blocks.append(CellBlock(block.kind, whole, np.concatenate(tags)))
        return blocks
