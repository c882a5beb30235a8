"""How the fibres of one motor unit differ: in their end plates, their ends and their velocity."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hpcsim.job.tissue.sections import Scatter
from hpcsim.support.arrays import Floats

_WIDEST_Z = 2.5


@dataclass(frozen=True)
class Spans:
    """Each cable's first end, end plate and last end, in cm along its traced fibre, and its relative
    velocity.
    """

    starts: Floats
    junctions: Floats
    ends: Floats
    speeds: Floats


def scattered(lengths: Floats, at: float, scatter: Scatter | None, uniform: Floats) -> Spans:
    """The spans of fibres of these lengths. `uniform` holds four numbers from 0 to 1 for each.

    The end plates lie about the fraction `at` of the length. No end is drawn in by more than a quarter of it.
    """
    scatter = scatter or Scatter()
    room = np.minimum(scatter.fibre_ends, lengths / 4)
    starts, ends = room * uniform[:, 1], lengths - room * uniform[:, 2]
    junctions = np.clip(at * lengths + scatter.end_plates * (uniform[:, 0] - 0.5), starts, ends)
    return Spans(
        starts, junctions, ends, 1 + scatter.velocity * np.clip(ndtri(uniform[:, 3]), -_WIDEST_Z, _WIDEST_Z)
    )


def evenly(count: int, shift: Floats) -> Floats:
    """Rows of four numbers from 0 to 1 that fill their cube evenly, and are unrelated to a
    sunflower's order.
    """
    return (shift + np.arange(count)[:, None] * np.sqrt([2.0, 3.0, 7.0, 11.0])) % 1


class Stream:
    """Seeded numbers between 0 and 1. PCG64's raw stream never changes between versions of numpy."""

    def __init__(self, *seeds: int) -> None:
        self._bits = np.random.PCG64(seeds)

    def __call__(self, *shape: int) -> Floats:
        return ((self._bits.random_raw(int(np.prod(shape))) >> np.uint64(12)) + 0.5).reshape(shape) / 2.0**52
