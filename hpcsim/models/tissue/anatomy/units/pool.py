"""A seeded pool of motor units. The draw depends on the muscle's outline, and not on its cells."""

import numpy as np

from hpcsim.job.tissue.sections import MotorUnitSection, PoolSection, Territory
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

# Steps of the additive recurrences that fill a line and a square most evenly (Roberts's R1 and R2).
_STRIDES = {1: [0.6180339887498949], 2: [0.7548776662466927, 0.5698402909980532]}
_GRID = 96


class _Section:
    """The outline in coordinates of its own plane. In 2D it is a segment."""

    def __init__(self, outline: Floats) -> None:
        self._origin = outline.mean(axis=0)
        offsets = outline - self._origin
        if len(outline) == 2:
            self._axes = offsets[1:] / np.linalg.norm(offsets[1])
        else:
            normal = np.cross(offsets, np.roll(offsets, -1, axis=0)).sum(axis=0)
            main = int(np.abs(normal).argmax())
            normal /= np.copysign(np.linalg.norm(normal), normal[main])
            first = np.cross(np.eye(3)[(main + 2) % 3], normal)
            first /= np.linalg.norm(first)
            self._axes = np.array([first, np.cross(normal, first)])
        self.corners = self.flat(outline)
        self.low, self.high = self.corners.min(axis=0), self.corners.max(axis=0)

    def flat(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._axes.T

    def raised(self, flat: Floats) -> Floats:
        return self._origin + flat @ self._axes

    def within(self, flat: Floats) -> Floats:
        """Those of the points that lie inside, by counting the edges that a ray crosses."""
        if flat.shape[1] == 1:
            return flat[((flat >= self.low) & (flat <= self.high))[:, 0]]
        inside = np.zeros(len(flat), dtype=bool)
        for (x0, y0), (x1, y1) in zip(self.corners, np.roll(self.corners, -1, axis=0), strict=True):
            if y0 != y1:
                left = flat[:, 0] < x0 + (flat[:, 1] - y0) * (x1 - x0) / (y1 - y0)
                inside ^= left & ((y0 > flat[:, 1]) != (y1 > flat[:, 1]))
        return flat[inside]


def draw_pool(pool: PoolSection, outline: Floats) -> list[MotorUnitSection]:
    section = _Section(outline)
    # PCG64's raw stream is the part of numpy's generators that never changes between versions.
    uniform = np.random.PCG64(pool.seed).random_raw(2 + pool.units) / 2.0**64
    dimension, centres, tried = len(section.low), np.empty((0, 0)), pool.units
    while len(centres) < pool.units:
        tried *= 2
        spread = (uniform[:dimension] + np.arange(tried)[:, None] * _STRIDES[dimension]) % 1
        centres = section.within(section.low + spread * (section.high - section.low))[: pool.units]
    fibre_radii = pool.fibre_radii
    territories = [Territory.model_construct(shape="muscle", peak=pool.peak or 1.0)] * pool.units
    if pool.territory_radius is not None:
        radii = np.geomspace(*pool.territory_radius, pool.units)  # type: ignore[call-overload]
        if pool.innervation is None:
            peaks = np.full(pool.units, pool.peak or 1 / _largest_sum(section, centres, radii))
        else:
            areas = np.pi * fibre_radii**2 * np.array(pool.fibre_counts)
            peaks = areas / [_integral(section, *disc) for disc in zip(centres, radii, strict=True)]
        territories = [
            Territory.model_construct(through=through.tolist(), radius=float(radius), peak=float(peak))
            for through, radius, peak in zip(section.raised(centres), radii, peaks, strict=True)
        ]
    return pool_units(pool, territories, uniform[2:])


def pool_units(pool: PoolSection, territories: list[Territory], uniform: Floats) -> list[MotorUnitSection]:
    """The pool's units in these territories. A number from 0 to 1 for each scatters its junction."""
    fibre_radii = pool.fibre_radii
    places = np.clip(pool.junction.at + pool.junction_scatter * (2 * uniform - 1), 0, 1)
    return [
        MotorUnitSection.model_construct(
            Am=2 / float(fibre_radii[k]),
            territory=territory,
            scatter=pool.scatter,
            junction=pool.junction.model_copy(update={"at": float(places[k])}),
        )
        for k, territory in enumerate(territories)
    ]


def covered_share(outline: Floats, territories: list[Territory]) -> float:
    """The share of the area within the outline that lies in one of these territories."""
    section = _Section(outline)
    grid = np.stack(np.meshgrid(*np.linspace(section.low, section.high, _GRID).T), axis=-1)
    points = section.within(grid.reshape(-1, len(section.low)))
    is_covered = np.zeros(len(points), dtype=bool)
    for territory in territories:
        if territory.through is not None and territory.radius is not None:
            is_covered |= (
                np.linalg.norm(points - section.flat(np.array(territory.through)), axis=1) < territory.radius
            )
    return float(is_covered.mean())


def _integral(section: _Section, centre: Floats, radius: float) -> float:
    """The integral of a parabola of height 1 over its part of the section."""
    if len(centre) == 1:
        raise InputError("pool.innervation: the section of a 2D muscle has no area; give pool.peak")
    low, high = np.maximum(centre - radius, section.low), np.minimum(centre + radius, section.high)
    middles = low + (high - low) * (np.arange(_GRID)[:, None] + 0.5) / _GRID
    points = section.within(np.stack(np.meshgrid(*middles.T), axis=-1).reshape(-1, 2))
    heights = np.maximum(0, 1 - ((points - centre) ** 2).sum(axis=1) / radius**2)
    return float(heights.sum() * np.prod(high - low) / _GRID**2)


def _largest_sum(section: _Section, centres: Floats, radii: Floats) -> float:
    """The largest sum of parabolas of height 1 in the section, by a search on ever finer grids."""
    low, high, best = section.low, section.high, centres
    for _ in range(3):
        grid = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), axis=-1).reshape(-1, len(low))
        points = np.vstack([best, section.within(grid)])
        sums = np.zeros(len(points))
        for centre, radius in zip(centres, radii, strict=True):
            sums += np.maximum(0, 1 - ((points - centre) ** 2).sum(axis=1) / radius**2)
        best, reach = points[sums.argmax()][None], 2 * (high - low) / _GRID
        low, high = best[0] - reach, best[0] + reach
    return float(sums.max())
