"""A spindle of muscle along the x axis, wrapped in passive layers of even thickness."""

import math

import numpy as np

from hpcsim.mesh.cells import QUADRILATERAL, CellBlock
from hpcsim.mesh.generate.slab import Layers, region_tags, stack_levels, stacked_count
from hpcsim.mesh.generate.sweep import Sweep, chain, grid_quadrilaterals
from hpcsim.mesh.sizes import level_count
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.memory import refuse_beyond_memory
from hpcsim.support.arrays import Floats, Ints, intervals

# Half the side of the square core, in muscle radii. Rings of cells join the core to the round surface.
_CORE = 0.5


def square_with_rim(side: int, half: float) -> tuple[Ints, Floats, Ints]:
    """A square of `side` x `side` cells about the origin: its nodes' numbers, their points, and its rim.

    The rim runs anticlockwise from the corner (-half, -half).
    """
    core = np.arange((side + 1) ** 2).reshape(side + 1, side + 1)
    ticks = np.linspace(-half, half, side + 1)
    points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    return core, points, np.concatenate([core[:-1, 0], core[-1, :-1], core[:0:-1, -1], core[0, :0:-1]])


def fusiform(
    comm: Comm, length: float, radius: float, end_radius: float, layers: Layers, along: float, across: float
) -> Sweep:
    """A spindle with the radius end_radius + (radius - end_radius) sin^2(pi x / length), in cm.
    Collective.
    """
    widest = max(radius, end_radius)
    outer = widest + sum(thickness for _, thickness in layers)
    steepest = np.pi * (radius - end_radius) / length
    ticks_across = 2 * level_count(np.pi * outer / 4, across) - 1
    ring_count = level_count((1 - _CORE) * widest, across) - 1 + stacked_count(layers, across)
    stations = level_count(length * math.hypot(1, steepest), along)
    refuse_beyond_memory(comm, (ticks_across * ticks_across + 4 * (ticks_across - 1) * ring_count) * stations)
    x = np.linspace(0, length, intervals(length * np.hypot(1, steepest), along) + 1)
    profile = end_radius + (radius - end_radius) * np.sin(np.pi * x / length) ** 2

    side = 2 * intervals(np.pi * outer / 4, across)  # even, so that lines lie on the y and z axes
    core, core_points, rim = square_with_rim(side, _CORE)
    angles = -0.75 * np.pi + np.linspace(0, 2 * np.pi, len(rim), endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])

    blend = np.linspace(0, 1, intervals((1 - _CORE) * widest, across) + 1)[1:, None, None]
    depths, layer_tags = stack_levels(0.0, layers, across)
    muscle_rings = ((1 - blend) * core_points[rim] + blend * circle).reshape(-1, 2)
    # A line lies at scaled * r(x) + offset.
    scaled = np.vstack([core_points, muscle_rings, np.tile(circle, (len(depths), 1))])
    offset = np.zeros_like(scaled)
    offset[len(core_points) + len(muscle_rings) :] = (depths[:, None, None] * circle).reshape(-1, 2)

    rings = np.vstack([rim, np.arange(core.size, len(scaled)).reshape(-1, len(rim))])
    rings = np.hstack([rings, rings[:, :1]])
    ring_tags = np.concatenate([np.zeros(len(blend), dtype=np.int32), layer_tags])
    section = CellBlock(
        QUADRILATERAL,
        np.vstack([grid_quadrilaterals(core), grid_quadrilaterals(rings)]),
        np.concatenate([np.zeros(side**2, dtype=np.int32), np.repeat(ring_tags, len(rim))]),
    )

    def trace(lines: Ints) -> Floats:
        points = np.empty((len(lines), len(x), 3))
        points[:, :, 0] = x
        points[:, :, 1:] = scaled[lines, None] * profile[:, None] + offset[lines, None]
        return points

    turn = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    outline = np.column_stack([np.full_like(turn, length / 2), radius * np.cos(turn), radius * np.sin(turn)])
    sides = {"surface": chain(rings[-1])}
    return Sweep(len(scaled), len(x), trace, [section], region_tags(layers), sides, ("xmin", "xmax"), outline)
