"""Evenly spread fibres of a muscle or of a territory, with the cross-section that each stands for."""

from dataclasses import dataclass, replace

import numpy as np

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.job.tissue.sections import Territory
from hpcsim.models.tissue.anatomy.cables import distance_kernels as kernels
from hpcsim.models.tissue.anatomy.cables.scatter import Stream
from hpcsim.models.tissue.anatomy.units.tubes import profile
from hpcsim.support.arrays import Bools, Floats, Ints, in_3d, unit_vectors

# A shorter fibre only grazes the muscle, and would carry no wave.
SHORTEST = 0.1
_PATH_POINTS = 15  # odd, so that one is the middle
_GOLDEN_TURN = (3 - np.sqrt(5)) / 2
# Steps of the additive recurrence that fills a cube most evenly (Roberts's R3).
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)
_MOST_SEEDS_PER_FIBRE, _TRIED_PER_FIBRE = 50, 16


@dataclass(frozen=True)
class Sample:
    """Fibres by their seeds, from which `FibreField.trace` gives them again. Lengths are in cm."""

    seeds: Floats
    reach: float
    lengths: Floats
    areas: Floats  # of their tubes, in cm^2
    heights: Floats  # of the territory's profile, whose peak is 1

    def __len__(self) -> int:
        return len(self.seeds)

    def paths(self, field: FibreField) -> Floats:
        """The fibres as coarse polylines: (fibres, points, 3)."""
        counts = np.full(len(self), _PATH_POINTS)
        return field.trace(self.seeds, self.reach).resampled(counts).reshape(-1, _PATH_POINTS, 3)

    def _long_ones(self) -> "Sample":
        return self._subset(self.lengths >= SHORTEST)

    def _subset(self, kept: Bools | Ints) -> "Sample":
        return Sample(self.seeds[kept], self.reach, self.lengths[kept], self.areas[kept], self.heights[kept])


def of_muscle(field: FibreField, count: int) -> Sample:
    """About `count` fibres through evenly spread points of the muscle, so that each has the same volume."""
    solid = field.solid
    inside = np.argwhere(solid.values < 0)
    low, size = inside.min(axis=0) - 1, np.ptp(inside, axis=0) + 2
    tried = int(np.ceil(count * size.prod() / len(inside)))
    seeds = solid.grid.points(low + size * ((0.5 + np.arange(tried)[:, None] * _STRIDES) % 1))
    seeds = seeds[solid.distance(seeds) < 0]
    lengths = field.trace(seeds).lengths
    areas = solid.volume / max(len(seeds), 1) / np.maximum(lengths, SHORTEST)
    return Sample(seeds, 0.0, lengths, areas, np.ones(len(seeds)))._long_ones()


def of_territory(field: FibreField, territory: Territory, count: int) -> Sample:
    """About `count` fibres through a sunflower of points in the territory's own cross-section."""
    if territory.through is None:
        return of_muscle(field, count)
    found = _through_disc(field, territory, _sunflower(count))
    if len(found) < 0.95 * count:  # the muscle ends within the disc
        found = _through_disc(
            field, territory, _sunflower(min(count**2 // max(len(found), 1), _MOST_SEEDS_PER_FIBRE * count))
        )
    return found


def at_random(field: FibreField, territory: Territory, count: int, stream: Stream) -> Sample:
    """So many single fibres at random places, whose density is the territory's profile."""
    tried = _TRIED_PER_FIBRE * count + 100
    while True:
        found = (
            of_muscle(field, tried)
            if territory.through is None
            else _through_disc(field, territory, stream(2, tried))
        )
        if len(found) >= _TRIED_PER_FIBRE * count // 2 + 1:
            # Weighted sampling without replacement, by Efraimidis and Spirakis's keys.
            keys = -np.log(stream(len(found))) / np.maximum(found.heights * found.areas, 1e-300)
            return found._subset(np.sort(np.argsort(keys)[:count]))
        tried *= 2


def _sunflower(count: int) -> Floats:
    """Points of a disc, as the share of its area within their radius, and as their angle in turns."""
    return np.stack([(np.arange(count) + 0.5) / count, _GOLDEN_TURN * np.arange(count)])


def _through_disc(field: FibreField, territory: Territory, places: Floats) -> Sample:
    centre, radius = in_3d(territory.through), _extent(territory)
    normal = field.directions(centre[None])[0]
    first = unit_vectors(np.cross(normal, np.eye(3)[np.abs(normal.round(6)).argmin()]))
    radii, turns = radius * np.sqrt(places[0]), 2 * np.pi * places[1]
    seeds = (
        centre
        + np.outer(radii * np.cos(turns), first)
        + np.outer(radii * np.sin(turns), np.cross(normal, first))
    )
    areas = np.pi * radius**2 / len(radii) * np.abs(field.directions(seeds) @ normal)
    lengths = field.trace(seeds, _reach(territory)).lengths
    found = Sample(seeds, _reach(territory), lengths, areas, profile(territory, radii))._long_ones()
    is_own = field.pieces(found.paths(field)[:, _PATH_POINTS // 2]) == field.pieces(centre[None])
    return replace(found, lengths=found.lengths * is_own)._long_ones()


def _extent(territory: Territory) -> float:
    return territory.cutoff or territory.radius or 0.0


def _reach(territory: Territory) -> float:
    """How far from the territory's cross-section its fibres may begin, as those of a pennate muscle do."""
    return 6 * _extent(territory)


class Paths:
    """Coarse fibres of one muscle, on which its territories can be evaluated."""

    def __init__(self, field: FibreField, sample: Sample) -> None:
        self._field, self._points = field, sample.paths(field)
        self.middles = self._points[:, _PATH_POINTS // 2]
        self._pieces = field.pieces(self.middles)

    def heights(self, territory: Territory) -> Floats:
        """The territory's profile on each fibre, which has the peak 1."""
        if territory.through is None:
            return np.ones(len(self.middles))
        centre = in_3d(territory.through)
        distances = kernels.distances(self._points, centre, _reach(territory))
        return profile(territory, distances) * (self._pieces == self._field.pieces(centre[None]))
