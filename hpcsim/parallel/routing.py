"""Moving rows of arrays between ranks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.collective import Comm
from hpcsim.parallel.neighbours import announce, exchange
from hpcsim.support.arrays import Ints


class Route:
    """A reusable plan that takes row i to rank `destination[i]`, and answers back. Collective."""

    def __init__(self, comm: Comm, destination: Ints) -> None:
        self._comm = comm
        self._order = np.argsort(destination, kind="stable")
        counts = np.bincount(destination)
        self._sent = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        self._received = announce(comm, self._sent)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Sends the rows, and returns those that arrive here, by sending rank and then in the order given."""
        return exchange(self._comm, rows[self._order], self._sent, self._received)

    def answer(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Sends a row back for each that arrived, and returns the answers in the order in which this rank
        sent.
        """
        arrived = exchange(self._comm, rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers


class Directory:
    """Access by global index to an array of which rank r holds the rows `starts[r]:starts[r + 1]`.
    Collective.
    """

    def __init__(self, comm: Comm, starts: Ints, indices: Ints) -> None:
        self._route = Route(comm, np.searchsorted(starts, indices, side="right") - 1)
        self._asked = self._route.send(indices.astype(np.int64)) - starts[comm.rank]
        self._held = int(starts[comm.rank + 1] - starts[comm.rank])

    def fetch(self, held: NDArray[Any]) -> NDArray[Any]:
        """The rows at `indices`, from the array of which `held` is this rank's part."""
        return self._route.answer(held[self._asked])

    def store(self, rows: NDArray[Any]) -> NDArray[Any]:
        """This rank's part of the array that has `rows` at `indices`, and zeros elsewhere."""
        held = np.zeros((self._held, *rows.shape[1:]), dtype=rows.dtype)
        held[self._asked] = self._route.send(rows)
        return held

    def add(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """This rank's part of the array that has the scalar `values` at `indices`, summed where
        those repeat.
        """
        return np.bincount(self._asked, self._route.send(values), minlength=self._held).astype(float)
