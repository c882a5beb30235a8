"""Moves the nodes of the interfaces, so that their faces lie on the true surfaces on average.

Faces whose corners lie on a convex surface cut into it, and so a coarse mesh loses volume.
"""

import numpy as np
from scipy.sparse import csr_array

from hpcsim.geometry.shapes import Shapes
from hpcsim.mesh.mesher.tetrahedra import (
    OUTSIDE,
    Faces,
    Tetrahedra,
    area_vectors,
    boundary_tags,
    on_walls,
    qualities,
    summed_at,
    volumes,
)
from hpcsim.support.arrays import Bools, Floats

# A rule of degree 2 on a triangle, with equal weights.
RULE = (1 + 3 * np.eye(3)) / 6
_ROUNDS = 6
_TOLERANCE, _SMALL = 0.003, 1.0  # of a region's volume, and the cm^3 below which it is left as it is
_STIFFNESS = 0.1  # against sliding along a surface
_FAIR = 0.15  # a better cell may fall to this quality, and a worse one may lose a third of its own


def fit(mesh: Tetrahedra, shapes: Shapes) -> None:
    """Lowers the integral of the squared signed distance over the interfaces, in place."""
    faces, box, count = mesh.interfaces(), shapes.body.crop, len(mesh.points)
    faces = faces.subset((faces.ahead != OUTSIDE) | (boundary_tags(mesh.points, faces.nodes, box) == 0))
    is_free = ~on_walls(mesh.points, box).reshape(-1, 3, 2).any(axis=2)
    before = qualities(mesh.points, mesh.nodes)
    least = np.minimum(_FAIR, before * 2 / 3)
    for _ in range(_ROUNDS):
        vectors = area_vectors(mesh.points, faces.nodes)
        areas = np.linalg.norm(vectors, axis=1)
        reach = 0.3 * np.sqrt(areas)[:, None]
        misfits = np.clip(_misfits(RULE @ mesh.points[faces.nodes], faces, shapes), -reach, reach) @ RULE
        forces = -sum(summed_at(faces.nodes[:, [k]], misfits[:, [k]] * vectors, count) for k in range(3))
        outer = vectors[:, :, None] * vectors[:, None] / areas[:, None, None]
        matrices = summed_at(faces.nodes, outer, count) * is_free[:, None] * is_free[:, :, None]
        matrices += (_STIFFNESS * summed_at(faces.nodes, areas, count) + 1e-30)[:, None, None] * np.eye(3)
        moves = np.linalg.solve(matrices, (forces * is_free)[..., None])[..., 0]
        _move(mesh, moves, least, box)
    _restore_volumes(mesh, faces, shapes, least)


def _restore_volumes(mesh: Tetrahedra, faces: Faces, shapes: Shapes, least: Floats) -> None:
    """Makes up for edges that were too thin for the cells, and for nodes that could not move.

    A node moves along the gradient of the volume, and so by the area of its faces. Fine cells hardly move.
    """
    tags, count, box = np.array(list(shapes.inner)), len(mesh.points), shapes.body.crop
    wanted = np.array([shapes.regions[shapes.names[tag]].volume for tag in tags])
    weights = 1.0 * ~on_walls(mesh.points, box).reshape(-1, 3, 2).any(axis=2)
    sides = np.append(faces.behind, np.where(faces.ahead == OUTSIDE, len(shapes.names), faces.ahead))
    columns = 3 * np.tile(faces.nodes, (2, 1))[:, :, None] + np.arange(3)
    for _ in range(_ROUNDS):
        lacking = wanted - np.bincount(mesh.tags, volumes(mesh.points, mesh.nodes), len(shapes.names))[tags]
        if (np.abs(lacking) <= 1.5 * _TOLERANCE * wanted)[wanted > _SMALL].all():
            return
        lacking -= np.clip(lacking, -_TOLERANCE * wanted, _TOLERANCE * wanted)
        vectors = area_vectors(mesh.points, faces.nodes)
        entries = np.tile(np.vstack([vectors, -vectors]) / 3, 3).ravel()
        shape = (len(shapes.names) + 1, 3 * count)
        gradients = csr_array((entries, (np.repeat(sides, 9), columns.ravel())), shape)[tags]
        weighted = gradients.multiply(weights.ravel())
        factors = np.linalg.lstsq((weighted @ gradients.T).toarray(), lacking * (wanted > _SMALL), 1e-9)[0]
        moves = (weighted.T @ factors).reshape(-1, 3)
        reach = 0.04 * np.sqrt(summed_at(faces.nodes, np.linalg.norm(vectors, axis=1), count))
        moves *= np.minimum(1, reach / (np.linalg.norm(moves, axis=1) + 1e-30))[:, None]
        weights[_move(mesh, moves, least, box)] *= 0.3


def _misfits(points: Floats, faces: Faces, shapes: Shapes) -> Floats:
    """How far ahead of their true surfaces some points on each face lie."""
    behind, ahead = np.zeros((2, *points.shape[:2]))
    for tag, solid in shapes.inner.items():
        for distances, tags in ((behind, faces.behind), (ahead, faces.ahead)):
            own = (tags == tag) & (faces.ahead != OUTSIDE)
            distances[own] = solid.distance(points[own].reshape(-1, 3)).reshape(-1, 3)
    is_filled = (faces.behind == shapes.filler) | (faces.ahead == shapes.filler)
    # The later of two solids wins an overlap, and they share a gap.
    half_gaps = np.maximum(behind + ahead, 0) / 2
    misfits = np.where((faces.behind > faces.ahead)[:, None], behind - half_gaps, half_gaps - ahead)
    misfits[is_filled] = (behind - ahead)[is_filled]
    is_outer = faces.ahead == OUTSIDE
    misfits[is_outer] = shapes.core.distance(points[is_outer].reshape(-1, 3)).reshape(-1, 3)
    return misfits


def _move(mesh: Tetrahedra, moves: Floats, least: Floats, box: Floats | None) -> Bools:
    """Moves the nodes as far as the box and each cell's least quality allow, and says which were
    held back.
    """
    if box is not None:
        moves = np.clip(moves, (box[0] - mesh.points) / 2, (box[1] - mesh.points) / 2)
    is_held = np.zeros(len(moves), bool)
    is_changed, attempts = moves.any(axis=1), 0
    while is_changed.any():
        cells = np.flatnonzero(is_changed[mesh.nodes].any(axis=1))
        poor = cells[qualities(mesh.points + moves, mesh.nodes[cells]) < least[cells]]
        is_changed[:] = False
        is_changed[mesh.nodes[poor]] = True
        is_changed &= moves.any(axis=1)
        is_held |= is_changed
        attempts += 1
        moves[is_changed] *= 0.5 * (attempts < 4)
    mesh.points += moves
    return is_held
