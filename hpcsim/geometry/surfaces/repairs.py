"""Closed pieces from the triangles of a file, however untidy they are."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from hpcsim.geometry.surfaces.triangles import area_vectors, components, means_by, sides_of, sums_by
from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.errors import InputError
from hpcsim.support.limits import SURFACE_PIECES

STRAY_SHARE = 0.01  # of the largest piece's volume
_WELD = 0.2  # of the shortest open edge at a point
_MOST_OPEN = 0.4  # the holes' area over the surface's; half a sphere has 0.5


@dataclass(frozen=True, eq=False)
class Piece:
    """A connected, closed surface, with its triangles facing out."""

    triangles: Ints
    is_manifold: bool
    faced_in: bool  # in the file


@dataclass(frozen=True, eq=False)
class Repaired:
    """A file's pieces, the largest first, and a phrase for each kind of repair."""

    points: Floats
    pieces: list[Piece]
    repairs: list[str]


def counted(count: int, thing: str) -> str:
    """A count with its noun, such as "1 hole" or "3 holes"."""
    return f"{count:,} {thing}{'s' * int(count != 1)}"


def repaired(path: Path, points: Floats, triangles: Ints) -> Repaired:
    """Welds the points, removes needless triangles and stray pieces, and orients and closes the rest."""
    points, triangles = _welded(points, triangles)
    given = len(triangles)
    triangles = _distinct(triangles)
    triangles, joined = _joined(points, triangles) if len(triangles) else (triangles, 0)
    if not len(triangles := _distinct(triangles)):
        raise InputError(f"{path} holds no surface: none of its triangles has an area")
    needless = given - len(triangles)
    piece_of = components(sides_of(triangles)[0], len(points))
    pieces = piece_of[triangles[:, 0]]
    centres = means_by(piece_of, points)
    is_flipped, is_manifold = _orientation(triangles, _cones(points[triangles] - centres[pieces, None]))
    triangles = np.where(is_flipped[:, None], triangles[:, ::-1], triangles)

    points, lids, holes = _lids(points, triangles)
    lid_areas = sums_by(holes, area_vectors(points[lids]))
    area = np.linalg.norm(area_vectors(points[triangles]), axis=1).sum()
    closed, owners = np.vstack([triangles, lids]), np.concatenate([pieces, piece_of[lids[:, 0]]])
    volumes = np.abs(np.bincount(owners, _cones(points[closed] - centres[owners, None])))
    if np.linalg.norm(lid_areas, axis=1).sum() >= _MOST_OPEN * area or volumes.max() <= 1e-9 * area**1.5:
        raise InputError(f"{path} is mostly open, and encloses no volume; a region needs a closed surface")
    is_kept = volumes >= STRAY_SHARE * volumes.max()
    SURFACE_PIECES.enforce(is_kept.sum(), path)

    kept = np.argsort(-volumes, kind="stable")[: is_kept.sum()]
    faced_in = np.bincount(pieces, is_flipped) > np.bincount(pieces) / 2
    uses = sides_of(triangles[is_kept[pieces]])[2]
    # A whole piece that faces in may be a cavity, so the caller speaks of that.
    counts = {
        ("joined", "nearly coincident point"): joined,
        ("removed", "duplicate or degenerate triangle"): needless,
        ("turned", "flipped triangle"): (is_kept[pieces] & (is_flipped != faced_in[pieces])).sum(),
        ("closed", "hole"): len(np.unique(holes[is_kept[piece_of[lids[:, 0]]]])),
        ("resolved", "non-manifold edge"): (uses > 2).sum(),
        ("removed", "stray piece"): len(np.unique(pieces)) - len(kept),
    }
    return Repaired(
        points,
        [Piece(closed[owners == k], is_manifold[pieces == k].all(), faced_in[k]) for k in kept],
        [f"{verb} {counted(count, thing)}" for (verb, thing), count in counts.items() if count],
    )


def _cones(corners: Floats) -> Floats:
    """The signed volumes between triangles and the origin."""
    return (area_vectors(corners) * corners[:, 0]).sum(axis=1) / 3


def _welded(points: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """Equal points become one, and unused ones go."""
    used, triangles = np.unique(triangles, return_inverse=True)
    order = np.lexsort(points[used].T)
    ordered = points[used[order]]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    numbers = np.empty_like(order)
    numbers[order] = is_new.cumsum() - 1
    return ordered[is_new], numbers[triangles]


def _distinct(triangles: Ints) -> Ints:
    """One of each triangle that has three different corners."""
    corners = np.sort(triangles, axis=1)
    order = np.lexsort(corners.T)
    is_new = np.diff(corners[order], axis=0, prepend=-1).any(axis=1)
    return triangles[np.sort(order[is_new & np.diff(corners[order], axis=1).all(axis=1)])]


def _joined(points: Floats, triangles: Ints) -> tuple[Ints, int]:
    """Joins the points on open edges that are much nearer to each other than those edges are long."""
    sides, edges, uses = sides_of(triangles)
    rims = sides[uses[edges] == 1]
    if not len(rims):
        return triangles, 0
    reach = np.full(len(points), np.inf)
    lengths = np.linalg.norm(points[rims[:, 0]] - points[rims[:, 1]], axis=1)
    np.minimum.at(reach, rims.ravel(), _WELD * lengths.repeat(2))
    loose = np.unique(rims)
    gaps, nearest = KDTree(points[loose]).query(points[loose], k=list(range(1, min(12, len(loose)) + 1)))
    rows, columns = np.nonzero(gaps < np.minimum(reach[loose, None], reach[loose[nearest]]))
    groups = components(np.column_stack([loose[rows], loose[nearest[rows, columns]]]), len(points))
    first = np.unique(groups, return_index=True)[1]
    return first[groups][triangles], len(points) - len(first)


def _orientation(triangles: Ints, cones: Floats) -> tuple[Bools, Bools]:
    """Which triangles face in, and which can agree with one neighbour at most on each of their edges."""
    sides, edges, uses = sides_of(triangles)
    order, count = np.argsort(edges, kind="stable"), len(triangles)
    a, b = order[uses[edges[order]] == 2].reshape(-1, 2).T
    # Each triangle is an item as it is and another one turned over. Those that agree are linked.
    turn = count * (sides[a, 0] == sides[b, 0])
    links = np.column_stack([a // 3, b // 3 + turn])
    sheets = components(np.vstack([links, (links + count) % (2 * count)]), 2 * count)
    volumes = np.bincount(sheets, np.append(cones, -cones))
    is_manifold = (sheets[:count] != sheets[count:]) & (uses[edges].reshape(-1, 3) <= 2).all(axis=1)
    return volumes[sheets[:count]] < volumes[sheets[count:]], is_manifold


def _lids(points: Floats, triangles: Ints) -> tuple[Floats, Ints, Ints]:
    """The points with the middle of each hole, the fans of triangles around those, and the hole of each.

    An edge of three triangles counts as a rim too. The lid then cancels a fin or an inner wall.
    """
    sides, edges, uses = sides_of(triangles)
    first = np.unique(edges, return_index=True)[1]
    rims = sides[first[uses % 2 == 1]]
    holes = np.unique(components(rims, len(points))[rims[:, 0]], return_inverse=True)[1]
    middles = means_by(holes, points[rims].mean(axis=1))
    return np.vstack([points, middles]), np.column_stack([rims[:, ::-1], len(points) + holes]), holes
