"""The outer surface of a mesh: nearest points on it, and walks along it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.faces import keys_of
from hpcsim.parallel.collective import allgather_rows
from hpcsim.support.arrays import Floats, Ints, unit_vectors

_STRIDES = 16  # for each leg of a walk


@dataclass
class Skin:
    """Triangles with outward normals. In 2D each is a segment with its last corner doubled."""

    corners: Floats
    normals: Floats

    def near(self, mesh: Mesh, centre: Floats, radius: float) -> "SkinPatch | None":
        """The part of the skin within `radius` cm of a point, on every rank, or None if there is none.
        Collective.
        """
        middles = self.corners.mean(axis=1)
        reach = np.linalg.norm(self.corners - middles[:, None], axis=2).max(axis=1)
        close = np.linalg.norm(middles - centre, axis=1) <= radius + reach
        corners, normals = (
            allgather_rows(mesh.comm, self.corners[close]),
            allgather_rows(mesh.comm, self.normals[close]),
        )
        order = np.lexsort(corners.mean(axis=1).T)  # ties then break alike on any rank count
        return SkinPatch(corners[order], normals[order]) if len(corners) else None


def find_skin(mesh: Mesh) -> Skin:
    """This rank's share of the faces that belong to one cell only, in cm."""
    faces = [(block, list(face)) for block in mesh.cells for face in block.kind.faces if len(face) > 1]
    keys = [keys_of(mesh.node_ids[block.nodes[:, face]]) for block, face in faces]
    every = np.sort(np.concatenate(keys))
    single = np.ones(len(every), dtype=bool)
    single[1:] &= every[1:] != every[:-1]
    single[:-1] &= every[1:] != every[:-1]
    corners, inside = [], []
    for (block, face), key in zip(faces, keys, strict=True):
        # Only at an owned node are all the cells known.
        cells = block.subset(np.isin(key, every[single]) & (block.nodes[:, face[0]] < mesh.owned))
        for triangle in [[0, 1, 1]] if len(face) == 2 else [[0, i, i + 1] for i in range(1, len(face) - 1)]:
            corners.append(mesh.points[cells.nodes[:, face][:, triangle]])
            inside.append(cells.mean(mesh.points))
    points = np.concatenate(corners)
    outward, edge = points[:, 0] - np.concatenate(inside), points[:, 1] - points[:, 0]
    normals = np.cross(edge, np.cross(outward, edge) if mesh.dimension == 2 else points[:, 2] - points[:, 0])
    return Skin(points, unit_vectors(normals * np.sign((normals * outward).sum(axis=1))[:, None]))


class SkinPatch:
    """A piece of skin that one rank can search alone."""

    def __init__(self, corners: Floats, normals: Floats) -> None:
        self._corners, self._normals = corners, normals
        self._edges = np.roll(corners, -1, axis=1) - corners
        self._inward = np.cross(normals[:, None], self._edges)
        middles = corners.mean(axis=1)
        self._tree = KDTree(middles)
        self._reach = float(np.linalg.norm(corners - middles[:, None], axis=2).max())

    def nearest(self, point: Floats) -> tuple[Floats, Floats]:
        """The nearest point of the skin and the normal there, averaged where faces meet."""
        radius = self._tree.query(point)[0] + self._reach
        near = np.sort(self._tree.query_ball_point(point, radius))
        feet = self._feet(near, point)
        best = feet[np.linalg.norm(feet - point, axis=1).argmin()]
        meeting = near[np.linalg.norm(feet - best, axis=1) <= 1e-7 * self._reach]
        distinct = sorted(set(map(tuple, self._normals[meeting].round(9).tolist())))
        return best, unit_vectors(np.sum(distinct, axis=0))

    def walk(self, start: Floats, heading: Floats, distance: float) -> tuple[Floats, Floats] | None:
        """The place and heading after going straight on along the skin; None if it ends at an edge."""
        here, normal = self.nearest(start)
        left = distance
        while left > 1e-7 * distance:
            stride = min(left, distance / _STRIDES)
            heading = unit_vectors(heading - (heading @ normal) * normal)
            there, turned = self.nearest(here + stride * heading)
            progress = float(np.linalg.norm(there - here))
            if progress < 0.2 * stride or (turned @ normal < 0.75 and left - progress > 1e-6 * distance):
                return None
            here, normal, left = there, turned, left - progress
        return here, heading

    def _feet(self, near: Ints, point: Floats) -> Floats:
        """The nearest point of each of these triangles."""
        corners, edges, normals = self._corners[near], self._edges[near], self._normals[near]
        offsets, lengths = point - corners, (edges**2).sum(axis=2)
        along = (offsets * edges).sum(axis=2) / np.where(lengths > 0, lengths, 1.0)
        on_edges = corners + np.clip(along, 0, 1)[..., None] * edges
        feet = on_edges[np.arange(len(corners)), np.linalg.norm(on_edges - point, axis=2).argmin(axis=1)]
        sides = (offsets * self._inward[near]).sum(axis=2)
        above = (sides > 0).all(axis=1) | (sides < 0).all(axis=1)
        return np.where(
            above[:, None], point - (offsets[:, 0] * normals).sum(axis=1)[:, None] * normals, feet
        )
