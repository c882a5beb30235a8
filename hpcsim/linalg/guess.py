"""First guesses for a sequence of systems A x = b with one matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.collective import Comm, allreduce
from hpcsim.support.arrays import Floats


class Projection:
    """A first guess from the last few solutions X, by Galerkin projection: x = X (X^T A X)^-1 X^T b.

    For a symmetric A no extrapolation in time from the same solutions has a smaller error in energy.
    With a depth of 0 the guess is whatever x holds.
    """

    def __init__(self, comm: Comm, size: int, depth: int, is_symmetric: bool = False) -> None:
        self._comm = comm
        self._solutions, self._images = (
            np.zeros((depth, size)),
            np.zeros((0 if is_symmetric else depth, size)),
        )
        self._gram = np.zeros((depth, depth))
        self._count = np.zeros(1, dtype=np.int64)
        # This rank's terms of the newest column and row of X^T A X wait for the next guess's reduction.
        self._waiting: tuple[int, Floats] | None = None

    def guess(self, b: Floats, x: Floats) -> bool:
        """Writes the guess for b into x, and returns whether there was anything to project on. Collective."""
        has_history = bool(len(self._gram) and self._count[0])
        if has_history:
            moments = self._summed(self._solutions @ b)
            sizes = np.sqrt(np.abs(np.diagonal(self._gram)))
            scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
            weights = np.linalg.lstsq(scale[:, None] * self._gram * scale, scale * moments, rcond=1e-12)[0]
            np.matmul(scale * weights, self._solutions, out=x)
        return has_history

    def remember(self, x: Floats, image: Callable[[], Floats]) -> None:
        """Adds the solution that followed a guess, in place of the oldest. `image` gives A x. Collective."""
        if len(self._gram):
            slot = self._count[0] % len(self._gram)
            self._solutions[slot], product = x, image()
            column = row = self._solutions @ product
            if len(self._images):
                self._images[slot] = product
                row = self._images @ x
            self._count += 1
            self._waiting = int(self._count[0]), np.concatenate([row, column])

    def _summed(self, terms: Floats) -> Floats:
        """The sums of these terms over the ranks. The same reduction completes X^T A X. Collective."""
        waiting, self._waiting, depth = self._waiting, None, len(self._gram)
        if waiting is None or waiting[0] != self._count[0]:  # the history may have been set back since
            return allreduce(self._comm, terms)
        row, column, sums = np.split(allreduce(self._comm, np.append(waiting[1], terms)), [depth, 2 * depth])
        slot = (waiting[0] - 1) % depth
        self._gram[slot], self._gram[:, slot] = row, column
        return sums

    def vectors(self, name: str, part: slice = slice(None)) -> dict[str, Floats]:
        """Views of the history, for checkpoints."""
        return {f"{name}_solutions": self._solutions[:, part], f"{name}_images": self._images[:, part]}

    def scalars(self, name: str) -> dict[str, NDArray[Any]]:
        """The parts of the history that are the same on all ranks, for checkpoints. Collective."""
        self._summed(np.zeros(len(self._gram)))
        return {f"{name}_gram": self._gram, f"{name}_count": self._count}
