"""Pre-pacing of cells whose parameters vary in space.

Where there are few sets of parameters, each is paced. Otherwise the states are interpolated linearly in a
grid over the parameters, of which only the nodes next to some cell are paced. Each cell's grid is refined
until halving its spacing changes no state by more than a tolerance. Nothing here depends on the ranks.
"""

from typing import NamedTuple

import numpy as np

from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.pacing import Paced, Pacing, prepaced
from hpcsim.parallel.collective import Comm, allreduce_max, on_any_rank, together
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError

# As a share of a state's value. The error that remains is about a third of it.
_TOLERANCE, _FLOOR = 3e-3, 1e-2
_FIRST_INTERVALS, _FINEST_INTERVALS = 16, 2**28
# Cells are paced in batches, which the ranks share. Up to one batch is never interpolated.
_BATCH, MOST_CELLS = 32, 4096


class Interpolated(NamedTuple):
    """The paced cells of a rank, and how many sets of parameters were paced on all ranks."""

    paced: Paced
    sets: int


def prepace_varying(comm: Comm, key: str, cell: Membrane, values: Floats, pacing: Pacing) -> Interpolated:
    """Pre-paces the cells whose varying parameters are the columns of `values`. Collective."""
    sets, set_of = np.unique(_rounded(values).T, axis=0, return_inverse=True)
    highest, lowest = allreduce_max(comm, [x.max(axis=0, initial=-np.inf) for x in (sets, -sets)]) * [
        [1],
        [-1],
    ]
    spans = np.where(highest > lowest, highest - lowest, 1.0)
    table, found = _Table(comm, cell, pacing), np.zeros((len(sets), len(cell.model.gates) + 2))
    left, intervals = np.arange(len(sets)), _FIRST_INTERVALS
    while on_any_rank(comm, len(left)):
        grids = [_simplices((sets[left] - lowest) / spans, count) for count in (intervals, intervals // 2)]
        nodes = lowest + spans * np.concatenate([corners for corners, _ in grids]).reshape(-1, len(spans))
        exact, needed = table.lacking(sets[left]), table.lacking(nodes)
        is_finest = needed is None or intervals > _FINEST_INTERVALS
        if exact is not None and (is_finest or len(exact) <= max(_BATCH, len(needed))):  # type: ignore[arg-type]
            table.add(exact)
            found[left] = table.at(sets[left])
            break
        if needed is None or is_finest:
            raise InputError(
                f"{key}.prepace: the parameters vary so freely that over {MOST_CELLS:,} different cells "
                "would have to be paced; let fewer of them vary independently, or give them by region"
            )
        table.add(needed)
        at_corners = table.at(nodes).reshape(2, len(left), len(spans) + 1, found.shape[1])
        fine, coarse = (np.einsum("cv,cvs->cs", w, x) for (_, w), x in zip(grids, at_corners, strict=True))
        found[left] = fine
        is_off = np.abs(fine - coarse)[:, :-1] > _TOLERANCE * np.maximum(np.abs(fine[:, :-1]), table.floors)
        left, intervals = left[is_off.any(axis=1)], 2 * intervals
    whole = found[set_of.ravel()].T
    return Interpolated(Paced(whole[:-1], whole[-1], table.swings), len(table))


def _rounded(values: Floats) -> Floats:
    """The values to 7 digits, so that round-off makes no further sets."""
    digits, exponents = np.frexp(values)
    return np.ldexp(np.rint(digits * 2**24), exponents - 24)


def _simplices(places: Floats, intervals: int) -> tuple[Floats, Floats]:
    """The corners (places, corners, axes) and the weights of the simplices that hold places of the unit cube.

    The cube's grid has this many intervals along each axis, and its cells are split by Kuhn's rule.
    """
    first = np.minimum(np.floor(places * intervals), intervals - 1)
    within, axes = places * intervals - first, places.shape[1]
    ranks: Ints = np.argsort(np.argsort(-within, axis=1, kind="stable"), axis=1)
    corners = first[:, None] + (ranks[:, None] < np.arange(axes + 1)[:, None])
    weights = np.diff(np.sort(within, axis=1), prepend=0.0, append=1.0)[:, ::-1]
    # A corner without weight need not be paced.
    heaviest = corners[np.arange(len(places)), weights.argmax(axis=1)]
    return np.where(weights[:, :, None] > 0, corners, heaviest[:, None]) / intervals, weights


class _Table:
    """The sets of parameters that have been paced, with their states and missed beats. All ranks have all."""

    def __init__(self, comm: Comm, cell: Membrane, pacing: Pacing) -> None:
        self._comm, self._cell, self._pacing = comm, cell, pacing
        self._sets = np.empty((0, len(cell.model.varying)))
        self._rows = np.empty((0, len(cell.model.gates) + 2))
        self.swings = np.zeros(len(cell.model.gates) + 1)

    def __len__(self) -> int:
        return len(self._sets)

    @property
    def floors(self) -> Floats:
        """For each state, the size below which its error counts as absolute."""
        return np.maximum(self.swings, _FLOOR * np.abs(self._rows[:, :-1]).max(axis=0))

    def lacking(self, sets: Floats) -> Floats | None:
        """All ranks' sets that have not been paced, or None if they are too many. Collective."""
        own = np.unique(sets[self._rows_of(sets) < 0], axis=0)
        if on_any_rank(self._comm, len(self) + len(own) > MOST_CELLS):
            return None
        new = np.unique(np.concatenate(self._comm.allgather(own)), axis=0)
        return new if len(self) + len(new) <= MOST_CELLS else None

    def add(self, sets: Floats) -> None:
        """Paces these sets, which are the same on all ranks. Collective."""
        comm = self._comm
        mine = [sets[first : first + _BATCH] for first in range(0, len(sets), _BATCH)][comm.rank :: comm.size]
        paced = together(comm, lambda: [prepaced(self._cell.of_cells(own.T), self._pacing) for own in mine])
        for part in comm.allgather(list(zip(mine, paced, strict=True))):
            self._sets = np.vstack([self._sets, *(own for own, _ in part)])
            self._rows = np.vstack([self._rows, *(np.vstack(found[:2]).T for _, found in part)])
            self.swings = np.max([self.swings, *(found.swings for _, found in part)], axis=0)

    def at(self, sets: Floats) -> Floats:
        return self._rows[self._rows_of(sets)]

    def _rows_of(self, sets: Floats) -> Ints:
        """The row of each set, or -1."""
        kinds = np.unique(np.vstack([self._sets, sets]), axis=0, return_inverse=True)[1].ravel()
        rows = np.full(len(kinds), -1)
        rows[kinds[: len(self)]] = np.arange(len(self))
        return rows[kinds[len(self) :]]
