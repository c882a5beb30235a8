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

    def guess(self, b: Floats, x: Floats) -> bool:
        """Writes the guess for b into x, and returns whether there was anything to project on. Collective."""
        has_history = bool(len(self._gram) and self._count[0])
        if has_history:
            sizes = np.sqrt(np.abs(np.diagonal(self._gram)))
            scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
            moments = scale * allreduce(self._comm, self._solutions @ b)
            weights = np.linalg.lstsq(scale[:, None] * self._gram * scale, moments, rcond=1e-12)[0]
            np.matmul(scale * weights, self._solutions, out=x)
        return has_history

    def remember(self, x: Floats, image: Callable[[], Floats]) -> None:
        """Adds a solution to the history, in place of the oldest. `image` gives A x. Collective."""
        if len(self._gram):
            slot = self._count[0] % len(self._gram)
            self._solutions[slot], product = x, image()
            self._gram[slot] = self._gram[:, slot] = column = allreduce(self._comm, self._solutions @ product)
            if len(self._images):
                self._images[slot] = product
                self._gram[slot], self._gram[:, slot] = allreduce(self._comm, self._images @ x), column
            self._count += 1

    def vectors(self, name: str, part: slice = slice(None)) -> dict[str, Floats]:
        """Views of the history, for checkpoints."""
        return {f"{name}_solutions": self._solutions[:, part], f"{name}_images": self._images[:, part]}

    def scalars(self, name: str) -> dict[str, NDArray[Any]]:
        """The parts of the history that are the same on all ranks, for checkpoints."""
        return {f"{name}_gram": self._gram, f"{name}_count": self._count}
