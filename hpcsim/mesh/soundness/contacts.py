"""Places where the surface of a mesh touches itself, although no current can cross there."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.proximity import Layers
from hpcsim.parallel.collective import Comm, allreduce, global_min
from hpcsim.support.arrays import Bools, Floats, Ints, unit_vectors

# A gap counts as none below this share of the cells' size.
_GAP = 0.02
# Two meshes of one curved surface lie further apart. Within one piece, this would also find narrow folds.
_GAP_BETWEEN_PIECES = 0.3
_CANDIDATES = 6


@dataclass
class OuterFaces:
    """A rank's faces that belong to one cell only. In 3D, a triangle repeats its last node."""

    nodes: Ints
    insides: Floats  # the middles of their cells
    pieces: Ints


@dataclass
class Contacts:
    """How and where the surface touches itself. Lengths are in the mesh's unit."""

    coincident_nodes: int  # those that have another node at the same place
    coincident_at: Floats | None
    merge_distance: float  # one that would join them
    non_conforming_at: Floats | None  # where faces lie on each other, and their nodes do not match


def find_contacts(mesh: MeshSlice, faces: OuterFaces) -> Contacts:
    """Looks among the outer faces for nodes at one place, and for faces on each other. Collective."""
    corners = mesh.corners(faces.nodes)
    offsets, normals = faces.insides - _middles(corners), _normals(corners)
    if mesh.dimension == 1:  # a face is a node, which is listed twice
        gaps = _GAP * np.linalg.norm(offsets, axis=1)
        return Contacts(
            *_coincident_nodes(mesh.comm, faces.nodes[gaps > 0], corners[gaps > 0], gaps[gaps > 0]), None
        )
    if mesh.dimension == 2:
        depths = np.linalg.norm(np.cross(offsets, normals), axis=1)
    else:
        depths = np.abs((offsets * normals).sum(axis=1))
    edges = np.linalg.norm(np.roll(corners, 1, axis=1) - corners, axis=2)
    sizes = np.minimum(depths, np.where(edges > 0, edges, np.inf).min(axis=1))
    sound = sizes > 0  # flat cells are refused elsewhere
    nodes, corners, sizes = faces.nodes[sound], corners[sound], sizes[sound]
    count, place, distance = _coincident_nodes(mesh.comm, nodes, corners, _GAP * sizes)
    return Contacts(count, place, distance, _non_conforming(mesh.comm, corners, sizes, faces.pieces[sound]))


def _middles(corners: Floats) -> Floats:
    is_triangle = (corners[:, -1] == corners[:, -2]).all(axis=1, keepdims=True)
    return np.where(is_triangle, corners[:, :-1].mean(axis=1), corners.mean(axis=1))


def _normals(corners: Floats) -> Floats:
    """The unit normals of faces in 3D. A segment has its direction instead."""
    if corners.shape[1] == 2:
        return unit_vectors(corners[:, 1] - corners[:, 0])
    return unit_vectors(np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]))


def _first_place(comm: Comm, points: Floats) -> Floats | None:
    """The first of all ranks' points in lexicographic order, which is the same on any rank count."""
    first = global_min(comm, (tuple(points[np.lexsort(points.T[::-1])[0]]),) if len(points) else None)
    return None if first is None else np.array(first[0])


def _coincident_nodes(
    comm: Comm, nodes: Ints, corners: Floats, gaps: Floats
) -> tuple[int, Floats | None, float]:
    def once(ids: Ints, points: Floats, reach: Floats) -> tuple[Ints, Floats, Floats, Ints]:
        order = np.lexsort((reach, ids))
        rows = order[np.unique(ids[order], return_index=True)[1]]
        return ids[rows], points[rows], reach[rows], rows

    ids, points, reach, _ = once(nodes.ravel(), corners.reshape(-1, 3), np.repeat(gaps, nodes.shape[1]))
    layers = Layers(comm, points, reach)
    ids, points, reach, rows = once(layers.send(ids), layers.send(points), layers.send(reach))
    places, place_of, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    place_of, smallest = place_of.ravel(), np.full(len(places) + 1, np.inf)
    np.minimum.at(smallest, place_of, reach)
    distances, nearest = (found[place_of, 1] for found in KDTree(places).query(places, k=2))
    distances[counts[place_of] > 1] = 0
    found = layers.is_home[rows] & (distances <= np.minimum(reach, smallest[nearest]))
    widest = allreduce(comm, distances[found].max(initial=0.0), "max")
    narrowest = allreduce(comm, reach[found].min(initial=np.inf), "min")
    count = int(allreduce(comm, found.sum()))
    return count, _first_place(comm, points[found]), float(max(2 * widest, narrowest / 10)) if count else 0.0


def _non_conforming(comm: Comm, corners: Floats, sizes: Floats, pieces: Ints) -> Floats | None:
    """A face's middle that lies on another face, which has another middle or size."""
    middles = _middles(corners)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1, initial=0.0)
    layers = Layers(comm, middles, radii + sizes)
    corners, sizes, pieces, middles, radii = map(layers.send, (corners, sizes, pieces, middles, radii))
    examples = np.unique(np.column_stack([middles, radii]), axis=0, return_index=True)[1]
    # Only the nearest are tried. A small face may miss the large one that it lies on, but not the reverse.
    asking = examples[layers.is_home[examples]]
    distances, nearest = KDTree(middles[examples]).query(middles[asking], k=1 + _CANDIDATES)
    found = np.zeros(len(asking), dtype=bool)
    for distance, column in zip(distances.T, nearest.T, strict=True):
        rows = np.flatnonzero(np.isfinite(distance))
        mine, other = asking[rows], examples[column[rows]]
        size = np.minimum(sizes[mine], sizes[other])
        gaps = size * np.where(pieces[mine] == pieces[other], _GAP, _GAP_BETWEEN_PIECES)
        differs = np.maximum(distance[rows], np.abs(radii[mine] - radii[other])) > gaps
        found[rows] |= differs & _lies_on(middles[mine], corners[other], gaps)
    return _first_place(comm, middles[asking[found]])


def _lies_on(points: Floats, corners: Floats, gaps: Floats) -> Bools:
    normals, offsets = _normals(corners), points[:, None] - corners
    if corners.shape[1] == 2:
        is_between = np.einsum("fcx,fx->fc", offsets, normals).prod(axis=1) <= 1e-6 * gaps**2
        return is_between & (np.linalg.norm(np.cross(offsets[:, 0], normals), axis=1) <= gaps)
    edges = unit_vectors(np.roll(corners, -1, axis=1) - corners)
    is_within = (np.einsum("fcx,fx->fc", np.cross(edges, offsets), normals) >= -1e-3 * gaps[:, None]).all(
        axis=1
    )
    return is_within & (np.abs((offsets.mean(axis=1) * normals).sum(axis=1)) <= gaps)
