"""Small meshes for the cases, the same on any rank count."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy.spatial import Delaunay

from hpcsim.fem.subdivision import subdivided
from hpcsim.mesh.cells import LINE, TRIANGLE, CellBlock
from hpcsim.mesh.generate.slab import Layers, slab
from hpcsim.mesh.generate.sweep import Sweep, build_slice, chain
from hpcsim.mesh.io.foreign import hand_out
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm
from hpcsim.support.arrays import Floats, Ints, in_3d, scrambled

_JITTER = 0.2  # of the spacing


def regular(comm: Comm, size: Sequence[float], spacing: float, cells: str, layers: Layers = ()) -> MeshSlice:
    return build_slice(comm, slab(comm, size, layers, [spacing] * len(size), 0), cells)


def jittered(comm: Comm, size: Sequence[float], spacing: float, cells: str, layers: Layers = ()) -> MeshSlice:
    """No edge follows a fibre. Nodes move only within the faces and interfaces that they lie on."""
    source = regular(comm, size, spacing, cells, layers)
    planes = [
        in_3d(size),
        in_3d([*size[:-1], size[-1] + sum(thickness for _, thickness in layers)]),
        np.zeros(3),
    ]
    is_held = np.any([np.isclose(source.points, plane) for plane in planes], axis=0)
    source.points += np.where(is_held, 0, spacing * _shifts(source.node_ids))
    source.nodes_per_line = 1
    return source


def unstructured(comm: Comm, dimension: int, count: int) -> MeshSlice:
    """The unit square or cube, with `count` cells along a side: a multiple of 4, or for the cube of 2.

    A coarse irregular mesh is refined evenly. Its cells keep their shapes, and so the errors their constants.
    """
    base = 4 if dimension == 2 else 2
    return hand_out(comm, lambda: subdivided(_irregular(dimension, base), count // base))


def _irregular(dimension: int, count: int) -> MeshSlice:
    """On this rank alone: Delaunay triangles of jittered points, which for the cube are swept and split."""
    numbers = np.argsort(scrambled(np.arange((count + 1) ** 2))).reshape(count + 1, count + 1)
    lattice = np.zeros((numbers.size, 2))
    lattice[numbers] = np.moveaxis(np.indices(numbers.shape), 0, -1)
    points = (lattice + _shifts(np.arange(numbers.size))[:, :2] * (lattice % count > 0)) / count
    triangles = CellBlock(TRIANGLE, Delaunay(points).simplices, np.zeros(2 * count**2, dtype=np.int32))
    edges = {"xmin": numbers[0], "xmax": numbers[-1], "ymin": numbers[:, 0], "ymax": numbers[:, -1]}
    sides, regions = {name: chain(nodes) for name, nodes in edges.items()}, {"muscle": 0}
    if dimension == 2:
        outline = CellBlock(
            LINE, np.vstack(list(sides.values())), np.repeat(np.arange(4, dtype=np.int32), count)
        )
        names = {name: tag for tag, name in enumerate(sides)}
        return MeshSlice(MPI.COMM_SELF, in_3d(points), [triangles], [outline], regions, names)

    def trace(lines: Ints) -> Floats:
        stations = np.arange(count + 1)
        shifts = _shifts((lines[:, None] * (count + 1) + stations).ravel())[:, 2].reshape(len(lines), -1)
        heights = (stations + shifts * (stations % count > 0)) / count
        return np.dstack([np.repeat(points[lines, None], count + 1, axis=1), heights])

    sweep = Sweep(numbers.size, count + 1, trace, [triangles], regions, sides, ("zmin", "zmax"), points[:0])
    return build_slice(MPI.COMM_SELF, sweep, "tetrahedra")


def _shifts(ids: Ints) -> Floats:
    bits = scrambled(3 * ids[:, None] + np.arange(3)) >> np.uint64(44)
    return _JITTER * (bits / 2.0**19 - 1)
