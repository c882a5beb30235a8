"""Array types, and small array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def unit_vectors(vectors: Floats) -> Floats:
    """The vectors scaled to length 1 along the last axis. Zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1.0)


def in_3d(coordinates: Any) -> Floats:
    """Points or vectors, padded with zeros to three components."""
    given = np.asarray(coordinates, dtype=float)
    padded = np.zeros((*given.shape[:-1], 3))
    padded[..., : given.shape[-1]] = given
    return padded


def intervals(length: float, longest: float) -> int:
    """The fewest equal intervals, none above `longest`, that cover a length."""
    return max(1, int(np.ceil(length / longest - 1e-9)))


def scrambled(integers: NDArray[Any]) -> NDArray[np.uint64]:
    """A 64-bit hash of each integer (splitmix64), so that sums of them identify sets."""
    bits = integers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The whole numbers from each start on, so many of them as its count, end to end."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
