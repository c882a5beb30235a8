"""The direction of a muscle's fibres, and the fibres through given points. Lengths are in cm."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.geometry.fibres import trace_kernels as kernels
from hpcsim.geometry.fibres.lattice import pieces_at
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Floats, Ints, ranges, unit_vectors

_BATCH = 500_000  # points


@dataclass(frozen=True, eq=False)
class Traced:
    """Fibres as polylines.

    Fibre i is points[starts[i]:starts[i + 1]], which is empty if its seed has none.
    """

    points: Floats
    starts: Ints

    @cached_property
    def _arcs(self) -> Floats:
        arcs = np.zeros(len(self.points))
        kernels.arc_lengths(self.points, self.starts, arcs)
        return arcs

    @cached_property
    def lengths(self) -> Floats:
        """The length of each fibre, or 0 for a seed without one."""
        lengths, found = np.zeros(len(self.starts) - 1), np.diff(self.starts) > 0
        lengths[found] = self._arcs[self.starts[1:][found] - 1]
        return lengths

    def resampled(self, counts: Ints) -> Floats:
        """For each fibre in turn, counts[i] points evenly spaced from end to end. One point is its middle."""
        counts = np.ascontiguousarray(counts, np.int64)
        if (
            counts.shape != self.lengths.shape
            or (counts < 0).any()
            or counts[np.diff(self.starts) == 0].any()
        ):
            raise ValueError("expected a count for each seed, and 0 for those without a fibre")
        points = np.empty((counts.sum(), 3))
        kernels.resample(self.points, self.starts, self._arcs, counts, points)
        return points

    def between(self, firsts: Floats, lasts: Floats, counts: Ints) -> Floats:
        """For each fibre in turn, at least two evenly spaced points from one arc length to another."""
        wanted = np.repeat((lasts - firsts) / (counts - 1), counts) * ranges(0 * counts, counts)
        wanted = np.clip(wanted + np.repeat(firsts, counts), 0, np.repeat(self.lengths, counts))
        # The fibres are laid end to end, with gaps, so that one search serves all.
        shifts = (self.lengths.max(initial=0.0) + 1) * np.arange(len(counts))
        arcs, wanted = (
            self._arcs + np.repeat(shifts, np.diff(self.starts)),
            wanted + np.repeat(shifts, counts),
        )
        return np.column_stack([np.interp(wanted, arcs, coordinate) for coordinate in self.points.T])


@dataclass(frozen=True, eq=False)
class FibreField:
    """Directions on a grid that covers a muscle. Neighbouring voxels need not agree in sign.

    `flow` holds four numbers for each voxel: the direction, and one that says where fibres end. If they
    follow the surface, it is -1 near their start and 1 near their far end, and elsewhere they slide along the
    surface. Other fibres stop where they meet the surface, or where that number's integral along them has
    risen by 1. If fibres start on an aponeurosis, `sheet` holds the part of the direction that points away
    from it, which is added to the flow, and the distance from it.
    """

    solid: Solid
    grid: VoxelGrid
    flow: NDArray[np.float32]
    follows_surface: bool = False
    notes: list[str] = field(default_factory=list)
    sheet: NDArray[np.float32] | None = None
    walls: NDArray[np.float32] | None = None  # the solid's values, less an aponeurosis that has a thickness

    @classmethod
    def constant(cls, solid: Solid, direction: Any) -> "FibreField":
        """Straight, parallel fibres."""
        flow = np.tile(np.append(unit_vectors(np.asarray(direction, float)), 0), (2, 2, 2, 1))
        return cls(solid, VoxelGrid(np.zeros(3), np.eye(3), (2, 2, 2)), flow.astype(np.float32))

    def directions(self, points: Floats) -> Floats:
        """The unit vectors towards the fibres' far end, in the solid or near it."""
        points = np.ascontiguousarray(points, float).reshape(-1, 3)
        directions = np.empty_like(points)
        kernels.headings(self._arrays(), points, directions)
        return directions

    def pieces(self, points: Floats) -> Ints:
        """The connected piece of the solid at or nearest to each point. The largest is 0."""
        return pieces_at(self.solid, np.asarray(points, float).reshape(-1, 3))

    def trace(self, seeds: Floats, reach: float = 0.0) -> Traced:
        """The fibre through each seed, from its start to its far end, in steps of 1 mm.

        A seed outside is carried along the field, both ways and for at most `reach`, and takes the nearest
        fibre that it enters. If the fibres follow the surface, it has none.
        """
        seeds = np.ascontiguousarray(seeds, float).reshape(-1, 3)
        longest = 1.5 * float(self.solid.grid.spacing @ self.solid.grid.shape)  # ends a closed loop
        reach = 0.0 if self.follows_surface else min(float(reach), 10 * longest)
        most, arrays = int(longest / kernels.STEP), self._arrays()
        room, counts = np.empty((_BATCH + 2 * most, 3)), np.zeros(len(seeds), np.int64)
        batches, done = [np.empty((0, 3))], 0
        while done < len(seeds):
            more = kernels.trace(arrays, self.follows_surface, seeds[done:], reach, most, room, counts[done:])
            batches.append(room[: counts[done : done + more].sum()].copy())
            done += more
        return Traced(np.concatenate(batches), np.append(0, counts.cumsum()))

    def _arrays(self) -> tuple[Any, ...]:
        sheet = np.empty((0, 0, 0, 4)) if self.sheet is None else self.sheet
        walls = self.solid.values if self.walls is None else self.walls
        flow, sheet, walls = (np.require(a, np.float32, ["C", "W"]) for a in (self.flow, sheet, walls))
        own, solids = (
            np.require(np.vstack([g.origin, g.inverse]), float, "C") for g in (self.grid, self.solid.grid)
        )
        return own, flow, sheet, solids, walls
