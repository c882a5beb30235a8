"""The background mesh: cubes of six tetrahedra each, bisected near the surfaces. Lengths are in cm."""

from itertools import permutations

import numpy as np

from hpcsim.geometry.shapes import Shapes, mean_thickness, surface_points
from hpcsim.mesh.mesher.sizes import Sizes, refuse_many
from hpcsim.mesh.mesher.tetrahedra import EDGES, Tetrahedra, edge_keys, ends_of, volumes
from hpcsim.support.arrays import Bools, Floats

# A cell's size here is the side of the cube with six times its volume.
_AT_SURFACES = 0.55  # of the coarsest size
_OF_THICKNESS, _FINEST = 0.7, 0.08  # at a thin solid, which would otherwise slip between the nodes
_OF_TARGET = 1.7


def lattice(shapes: Shapes, sizes: Sizes, shift: float) -> Tetrahedra:
    """Tetrahedra that cover the core and end at the crop. `shift` moves them by that part of a cube."""
    at_surfaces = _AT_SURFACES * sizes.coarsest
    mesh = _cubes(shapes, 2 * at_surfaces * (1 - shift / 5), shift)
    solids = [shapes.core, *shapes.inner.values()]
    wanted = [min(at_surfaces, max(_FINEST, _OF_THICKNESS * mean_thickness(solid))) for solid in solids]
    targets, gaps = np.empty(0), np.empty((0, len(solids)), np.float32)
    while True:
        new = mesh.points[len(targets) :]
        targets = np.append(targets, sizes(new))
        gaps = np.vstack([gaps, np.column_stack([solid.distance(new) for solid in solids])], dtype=np.float32)
        own = np.cbrt(6 * volumes(mesh.points, mesh.nodes))
        is_near = gaps[mesh.nodes, 0].min(axis=1) < own
        is_coarse = own > _OF_TARGET * targets[mesh.nodes].min(axis=1)
        for values, size in zip(gaps.T, wanted, strict=True):
            cells = np.flatnonzero((own > 1.05 * size) & is_near & ~is_coarse)
            is_coarse[cells] = np.abs(values)[mesh.nodes[cells]].min(axis=1) < 0.6 * own[cells]
        mesh.nodes, mesh.tags, is_coarse = mesh.nodes[is_near], mesh.tags[is_near], is_coarse[is_near]
        if not is_coarse.any():
            return mesh.subset(np.ones(len(mesh.nodes), bool))
        refuse_many(len(mesh.nodes) + is_coarse.sum(), "mesh (its lattice is fine along thin regions)")
        _bisect(mesh, is_coarse)


def _cubes(shapes: Shapes, size: float, shift: float) -> Tetrahedra:
    grid, crop = shapes.core.grid, shapes.body.crop
    axes = np.linalg.qr(grid.steps.T)[0].T if crop is None else np.eye(3)
    extent = surface_points(shapes.core) @ axes.T
    margin = grid.spacing.max() + 0.37 * size
    low, high = extent.min(axis=0) - margin - shift * size, extent.max(axis=0) + margin
    if crop is not None:
        low, high = np.maximum(low, crop[0]), np.minimum(high, crop[1])
    counts = np.ceil((high - low) / size).astype(int) + 1
    lines = [np.linspace(*span) for span in zip(low, high, counts, strict=True)]
    points: Floats = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3) @ axes
    strides = np.array([counts[1] * counts[2], counts[2], 1])
    cubes = np.indices(counts - 1).reshape(3, -1).T
    # Neighbouring cubes are mirror images, so that the lattice prefers no diagonal.
    starts, steps = (cubes + cubes % 2) @ strides, (1 - 2 * (cubes % 2)) * strides
    paths = [np.column_stack([starts, steps[:, order]]).cumsum(axis=1) for order in permutations(range(3))]
    nodes = np.vstack(paths)
    is_mirrored = volumes(points, nodes) < 0
    nodes[is_mirrored] = nodes[is_mirrored][:, [0, 2, 1, 3]]
    return Tetrahedra(points, nodes, np.zeros(len(nodes), int))


def _bisect(mesh: Tetrahedra, chosen: Bools) -> None:
    """Halves the longest edge of these cells, and of every cell that loses another edge by that."""
    keys, edges = np.unique(
        edge_keys(mesh.nodes[:, EDGES[:, 0]], mesh.nodes[:, EDGES[:, 1]]), return_inverse=True
    )
    one, other = mesh.points[ends_of(keys)]
    lengths = np.linalg.norm(one - other, axis=1).round(9)
    longest = edges[np.arange(len(edges)), lengths[edges].argmax(axis=1)]
    is_split = np.zeros(len(keys), bool)
    while not is_split[longest[chosen]].all():
        is_split[longest[chosen]] = True
        chosen = is_split[edges].any(axis=1)
    order = np.flatnonzero(is_split)[np.argsort(-lengths[is_split], kind="stable")]
    mesh.split(keys[order], (one[order] + other[order]) / 2)
