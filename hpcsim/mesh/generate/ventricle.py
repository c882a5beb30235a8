"""A left ventricle: the wall between two ellipsoids of revolution, cut off by a plane at its base."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcsim.mesh.cells import QUADRILATERAL, CellBlock
from hpcsim.mesh.generate.fusiform import square_with_rim
from hpcsim.mesh.generate.sweep import Sweep, build_slice, chain, grid_quadrilaterals
from hpcsim.mesh.sizes import level_count
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.memory import refuse_beyond_memory
from hpcsim.support.arrays import Floats, Ints, intervals, unit_vectors

_SHARES = np.linspace(0, 1, 1001)  # of the way from the apex to the base, at which a meridian is measured


@dataclass(frozen=True)
class Ventricle:
    """The cavity's length and radius and the wall's thickness, in cm, and the axis from apex to base.

    The ellipsoids' centre is the origin. The base lies `truncation` times the cavity's long semi-axis
    beyond it.
    """

    length: float
    radius: float
    wall: float
    truncation: float
    axis: Sequence[float]

    def meridian(self, shares: Floats, depth: float) -> tuple[Floats, Floats]:
        """The distances from the axis and the heights on the surface that is `depth` cm from the cavity.

        `shares` are those of the polar angle between the apex and the base.
        """
        long = self.length / (1 + self.truncation)
        angles = shares * np.arccos(-self.truncation * long / (long + depth))
        return (self.radius + depth) * np.sin(angles), -(long + depth) * np.cos(angles)

    def surface(self, shares: Floats, turns: Floats, depth: float) -> Floats:
        """Points on that surface, at the angles `turns` about the axis."""
        radii, heights = self.meridian(shares, depth)
        up = unit_vectors(np.array(self.axis))
        first = np.eye(3)[np.abs(up).argmin()]
        first = unit_vectors(first - (first @ up) * up)
        frame = np.array([first, np.cross(up, first), up])
        return np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights]) @ frame


def ventricle(comm: Comm, shape: Ventricle, along: float, across: float, cells: str | None) -> MeshSlice:
    """This rank's slice, with edges of at most `along` cm within the wall and `across` through it.
    Collective.
    """
    inner, outer = (np.array(shape.meridian(_SHARES, depth)) for depth in (0.0, shape.wall))
    arcs = np.concatenate([[0], np.linalg.norm(np.diff(outer), axis=0).cumsum()])
    thickest = float(np.linalg.norm(outer - inner, axis=0).max()) * (1 - 1e-9)
    quarter = np.pi / 2 * (shape.radius + shape.wall)  # of the equator
    half = min(quarter, arcs[-1]) / 2  # of the side of the square of cells around the apex
    side, ring_count = level_count(quarter, along), level_count(arcs[-1] - half, along)
    refuse_beyond_memory(comm, side * (side + 4 * ring_count) * level_count(thickest, across))

    step = along
    while True:  # the cells near the square's corners are stretched by a share that depends on the shape
        counts = 2 * intervals(quarter / 2, step), intervals(arcs[-1] - half, step)
        distances, turns, quadrilaterals, base = _cap(half, arcs[-1], *counts)
        shares = np.interp(distances, arcs, _SHARES)
        endocardium, epicardium = (shape.surface(shares, turns, depth) for depth in (0.0, shape.wall))
        edges = epicardium[quadrilaterals] - epicardium[np.roll(quadrilaterals, 1, axis=1)]
        if np.linalg.norm(edges, axis=2).max() <= along:
            break
        step *= 0.98
    depths = np.linspace(0, 1, intervals(thickest, across) + 1)[:, None]

    def trace(lines: Ints) -> Floats:
        return (1 - depths) * endocardium[lines, None] + depths * epicardium[lines, None]

    section = CellBlock(QUADRILATERAL, quadrilaterals, np.zeros(len(quadrilaterals), dtype=np.int32))
    ends, sides = ("endocardium", "epicardium"), {"base": chain(base)}
    sweep = Sweep(len(turns), len(depths), trace, [section], {"muscle": 0}, sides, ends, np.empty((0, 3)))
    # The lines of the sweep cross the wall, so they are no fibres.
    return dataclasses.replace(build_slice(comm, sweep, cells), nodes_per_line=1, outline=None)


def _cap(half: float, length: float, side: int, ring_count: int) -> tuple[Floats, Floats, Ints, Ints]:
    """A square of cells around the apex, and rings from there to the base, `length` cm along a meridian.

    Returns the nodes' distances from the apex and angles about it, the cells, and the loop of the base.
    """
    core, points, rim = square_with_rim(side, half)
    distances, turns = np.linalg.norm(points, axis=1), np.arctan2(points[:, 1], points[:, 0])
    even = -0.75 * np.pi + np.linspace(0, 2 * np.pi, len(rim), endpoint=False)
    blend = np.linspace(0, 1, ring_count + 1)[1:, None]
    # The angles even out sooner than the distances, before the ventricle is at its widest.
    ring_turns = even + (1 - blend) ** 3 * (np.unwrap(turns[rim]) - even)
    ring_distances = (1 - blend) * distances[rim] + blend * length
    rings = np.vstack([rim, core.size + np.arange(ring_turns.size).reshape(ring_turns.shape)])
    rings = np.hstack([rings, rings[:, :1]])
    return (
        np.append(distances, ring_distances),
        np.append(turns, ring_turns),
        np.vstack([grid_quadrilaterals(core), grid_quadrilaterals(rings)]),
        rings[-1],
    )
