"""Thin covers, such as the skin, as prisms that are extruded from the core's surface. Lengths are in cm."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hpcsim.geometry.shapes import THIN, Shapes
from hpcsim.mesh.cells import PRISM, CellBlock
from hpcsim.mesh.mesher.fitting import RULE
from hpcsim.mesh.mesher.tetrahedra import (
    OUTSIDE,
    Tetrahedra,
    area_vectors,
    boundary_tags,
    on_walls,
    summed_at,
)
from hpcsim.support.arrays import Bools, Floats, Ints, unit_vectors

_BARE = 0.4  # of a given cover's median thickness


def covered(mesh: Tetrahedra, shapes: Shapes) -> tuple[Floats, CellBlock, list[str]]:
    """All points, the prisms of the covers, and a note if they have holes. The crop's faces stay bare."""
    points, box, count = mesh.points, shapes.body.crop, len(mesh.points)
    names = [shapes.peeled] if shapes.peeled else [name for name, _ in shapes.body.layers[1:]]
    if not names:
        return points, CellBlock(PRISM, np.empty((0, 6), int), np.empty(0, int)), []
    faces = mesh.faces()
    outer = faces.nodes[faces.ahead == OUTSIDE]
    triangles = outer[boundary_tags(points, outer, box) == 0]
    if shapes.peeled:
        triangles, thickness = _measured(points, triangles, shapes)
        heights = [thickness[:, None]]
    else:
        heights = list(np.cumsum([thickness for _, thickness in shapes.body.layers[1:]]))
    directions = _directions(points, triangles, box)
    for _ in range(20):
        levels = [points, *(points + height * directions for height in heights)]
        levels = levels if box is None else [np.clip(level, *box) for level in levels]
        is_sound = np.array([_is_sound(lower, upper, triangles) for lower, upper in pairwise(levels)])
        is_sound = np.logical_and.accumulate(is_sound)
        if is_sound.all():
            break
        # Prisms fold in a hollow or at a kink. Parallel edges do not.
        folded = np.unique(triangles[~is_sound[-1]])
        around = summed_at(triangles, directions[triangles].mean(axis=1), count)[folded]
        is_free = ~on_walls(points[folded], box).reshape(-1, 3, 2).any(axis=2)
        directions[folded] = unit_vectors(around * is_free)
    nodes = [np.hstack([triangles, triangles + count])[own] + k * count for k, own in enumerate(is_sound)]
    tags = np.repeat([shapes.names.index(name) for name in names], is_sound.sum(axis=1))
    areas = np.linalg.norm(area_vectors(points, triangles), axis=1)
    # A prism that is missing beside a bare face only shifts the cover's rim.
    is_rim = np.bincount(outer.ravel(), minlength=count) > np.bincount(triangles.ravel(), minlength=count)
    hole = areas[~is_sound[-1] & ~is_rim[triangles].any(axis=1)].sum()
    note = (
        f"mesh: '{names[-1]}' is missing on {hole:.2g} of {areas.sum():.0f} cm^2, where its cells would fold"
    )
    return np.vstack(levels), CellBlock(PRISM, np.vstack(nodes), tags), [note] * bool(hole)


def _directions(points: Floats, triangles: Ints, box: Floats | None) -> Floats:
    """For each node, the move that lifts the faces around it by 1 on average, within the crop's faces."""
    vectors = area_vectors(points, triangles)
    normals = summed_at(triangles, unit_vectors(vectors), len(points))
    normals *= ~on_walls(points, box).reshape(-1, 3, 2).any(axis=2)
    normals = unit_vectors(normals)
    areas = summed_at(triangles, np.linalg.norm(vectors, axis=1), len(points))
    lifts = (normals * summed_at(triangles, vectors, len(points))).sum(axis=1) / (areas + 1e-30)
    return normals / np.maximum(lifts, 0.4)[:, None]


def _is_sound(lower: Floats, upper: Floats, triangles: Ints) -> Bools:
    """Whether the Jacobian of each prism is well above zero at all its corners."""
    rises, below = (upper - lower)[triangles], area_vectors(lower, triangles)
    jacobians = np.hstack(
        [np.einsum("tkx,tx->tk", rises, v) for v in (below, area_vectors(upper, triangles))]
    )
    scale = np.linalg.norm(below, axis=1) * np.linalg.norm(rises, axis=2).max(axis=1)
    return jacobians.min(axis=1) > 0.02 * scale


def _measured(points: Floats, triangles: Ints, shapes: Shapes) -> tuple[Ints, Floats]:
    """The triangles that the peeled region covers, and its mean thickness around each node."""
    assert shapes.peeled is not None
    places, core = (RULE @ points[triangles]).reshape(-1, 3), shapes.core
    normals = core.normals(places, THIN)
    places -= core.distance(places)[:, None] * normals
    outer = _exits(shapes.body.solids[shapes.peeled].distance, places, normals)
    thickness = np.maximum(outer - _exits(core.distance, places, normals), 0).reshape(-1, 3).mean(axis=1)
    areas = np.linalg.norm(area_vectors(points, triangles), axis=1)
    usual = np.quantile(thickness, 0.5, weights=areas * thickness + 1e-30, method="inverted_cdf")
    is_covered = thickness > _BARE * usual
    triangles, weighted = triangles[is_covered], np.column_stack([areas * thickness, areas])[is_covered]
    sums = summed_at(triangles, weighted, len(points))
    return triangles, sums[:, 0] / (sums[:, 1] + 1e-30)


def _exits(distance: Callable[[Floats], Floats], starts: Floats, directions: Floats) -> Floats:
    """How far along each ray it last leaves a solid, or the start of the search if it meets none."""
    steps = np.linspace(-THIN / 3, 1.5 * THIN, 23)
    values = np.array([distance(starts + step * directions) for step in steps])
    values[0], values[-1] = np.minimum(values[0], -1e-9), np.maximum(values[-1], 0)
    last, rays = len(steps) - 1 - (values[::-1] < 0).argmax(axis=0), np.arange(len(starts))
    inside, outside = values[last, rays], values[last + 1, rays]
    return steps[last] + (steps[1] - steps[0]) * inside / (inside - outside)
