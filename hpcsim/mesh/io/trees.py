"""A tree of lines from a file of its own, such as a Purkinje network."""

from pathlib import Path

import numpy as np

from hpcsim.mesh.cells import LINE
from hpcsim.mesh.io.formats import open_mesh
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError


def read_tree(path: Path, scale: float) -> tuple[Floats, Ints]:
    """The points times `scale`, in the file's order, and the segments between them.

    Points at one place become one, since many tools write each branch as a polyline by itself.
    """
    mesh = open_mesh(path)
    segments = np.vstack([np.empty((0, 2), np.int64), *(b.nodes for b in mesh.blocks if b.kind is LINE)])
    if not np.isfinite(mesh.points).all():
        raise InputError(f"{path}: a point's coordinate is not a number")
    _, firsts, place_of = np.unique(mesh.points, axis=0, return_index=True, return_inverse=True)
    segments = np.unique(np.sort(firsts[place_of.ravel()][segments], axis=1), axis=0)
    segments = segments[segments[:, 0] != segments[:, 1]]
    if not len(segments):
        raise InputError(f"mesh.lines.file: {path} holds no line cells")
    used, numbers = np.unique(segments, return_inverse=True)
    return scale * mesh.points[used], numbers.reshape(-1, 2)
