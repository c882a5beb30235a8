"""A box of muscle from the origin to `size`, with passive layers stacked along its last axis."""

import math
from collections.abc import Sequence

import numpy as np

from hpcsim.mesh.cells import LINE, QUADRILATERAL, VERTEX, CellBlock
from hpcsim.mesh.generate.grading import Focus, graded_levels
from hpcsim.mesh.generate.sweep import Sweep, chain, grid_quadrilaterals
from hpcsim.mesh.sizes import level_count
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.memory import refuse_beyond_memory
from hpcsim.support.arrays import Floats, Ints, in_3d, intervals

Layers = Sequence[tuple[str, float]]


def stack_levels(start: float, layers: Layers, spacing: float) -> tuple[Floats, Ints]:
    """The node levels above `start`, and for the interval below each its layer, counted from 1."""
    levels, tags = [np.empty(0)], [np.empty(0, dtype=np.int32)]
    for tag, (_, thickness) in enumerate(layers, start=1):
        count = intervals(thickness, spacing)
        levels.append(np.linspace(start, start + thickness, count + 1)[1:])
        tags.append(np.full(count, tag, dtype=np.int32))
        start += thickness
    return np.concatenate(levels), np.concatenate(tags)


def stacked_count(layers: Layers, spacing: float) -> float:
    """How many levels `stack_levels` would give."""
    return sum(level_count(thickness, spacing) - 1 for _, thickness in layers)


def region_tags(layers: Layers) -> dict[str, int]:
    return {name: tag for tag, name in enumerate(["muscle", *(name for name, _ in layers)])}


def slab(
    comm: Comm,
    size: Sequence[float],
    layers: Layers,
    spacing: Sequence[float],
    along: int,
    foci: Sequence[Sequence[Focus]] = ((), (), ()),
) -> Sweep:
    """A slab in cm, whose lines run along the axis `along`. The layers must use another axis. Collective."""
    stacked = stacked_count(layers, spacing[-1])

    def refuse_large(counts: list[float]) -> None:
        refuse_beyond_memory(comm, math.prod(counts[:-1]) * (counts[-1] + stacked))

    refuse_large(list(map(level_count, size, spacing)))
    axes = list(map(graded_levels, size, spacing, foci))
    refuse_large([float(len(levels)) for levels in axes])
    if len(size) == 1:
        return _cable(axes[0])
    levels, layer_tags = stack_levels(size[-1], layers, spacing[-1])
    across = [axis for axis in range(len(size)) if axis != along]
    tags = np.concatenate([np.zeros(len(axes[across[-1]]) - 1, dtype=np.int32), layer_tags])
    axes[-1] = np.concatenate([axes[-1], levels])
    numbers = np.arange(np.prod([len(axes[axis]) for axis in across]))
    numbers = numbers.reshape([len(axes[axis]) for axis in across])

    def trace(lines: Ints) -> Floats:
        points = np.zeros((len(lines), len(axes[along]), 3))
        points[:, :, along] = axes[along]
        for axis, index in zip(across, np.unravel_index(lines, numbers.shape), strict=True):
            points[:, :, axis] = axes[axis][index, None]
        return points

    if len(size) == 2:
        section = CellBlock(LINE, chain(numbers), tags)
        corners = np.array([[0], [1]])
    else:
        section = CellBlock(QUADRILATERAL, grid_quadrilaterals(numbers), np.tile(tags, len(numbers) - 1))
        corners = np.array(QUADRILATERAL.vertices)
    sides = {}
    for position, axis in enumerate(across):
        for name, index in (("min", 0), ("max", -1)):
            side = np.take(numbers, index, axis=position)
            sides["xyz"[axis] + name] = side.reshape(1, 1) if len(size) == 2 else chain(side)
    outline = np.zeros((len(corners), 3))
    outline[:, along] = size[along] / 2
    outline[:, across] = corners * np.array(size)[across]
    ends = ("xyz"[along] + "min", "xyz"[along] + "max")
    return Sweep(numbers.size, len(axes[along]), trace, [section], region_tags(layers), sides, ends, outline)


def _cable(levels: Floats) -> Sweep:
    """One line along x through these levels, in cm."""
    points = in_3d(levels[:, None])
    section = CellBlock(VERTEX, np.zeros((1, 1), dtype=np.int64), np.zeros(1, dtype=np.int32))
    middle = points[[0, -1]].mean(axis=0, keepdims=True)

    def trace(lines: Ints) -> Floats:
        return np.tile(points, (len(lines), 1, 1))

    return Sweep(1, len(levels), trace, [section], region_tags([]), {}, ("xmin", "xmax"), middle)
