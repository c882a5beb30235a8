"""Small meshes for the cases, the same on any rank count."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import Delaunay

from hpcsim.mesh.cells import LINE, TRIANGLE, CellBlock
from hpcsim.mesh.slab import Layers, slab
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.sweep import Sweep, build_slice, chain
from hpcsim.support.arrays import Floats, Ints, in_3d, scrambled
from hpcsim.support.collective import Comm, share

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
    """The unit square in Delaunay triangles of jittered points. For the cube, those are swept and split."""
    numbers = np.argsort(scrambled(np.arange((count + 1) ** 2))).reshape(count + 1, count + 1)
    lattice = np.zeros((numbers.size, 2))
    lattice[numbers] = np.moveaxis(np.indices(numbers.shape), 0, -1)
    points = (lattice + _shifts(np.arange(numbers.size))[:, :2] * (lattice % count > 0)) / count
    triangles = CellBlock(TRIANGLE, Delaunay(points).simplices, np.zeros(2 * count**2, dtype=np.int32))
    edges = {"xmin": numbers[0], "xmax": numbers[-1], "ymin": numbers[:, 0], "ymax": numbers[:, -1]}
    sides = {name: chain(nodes) for name, nodes in edges.items()}

    def trace(lines: Ints) -> Floats:
        stations = np.arange(count + 1)
        shifts = _shifts((lines[:, None] * (count + 1) + stations).ravel())[:, 2].reshape(
            len(lines), count + 1
        )
        heights = (stations + shifts * (stations % count > 0)) / count
        return np.dstack([np.repeat(points[lines, None], count + 1, axis=1), heights])

    if dimension == 3:
        sweep = Sweep(
            numbers.size, count + 1, trace, [triangles], {"muscle": 0}, sides, ("zmin", "zmax"), points[:0]
        )
        source = build_slice(comm, sweep, "tetrahedra")
        source.nodes_per_line = 1
        return source
    facets = CellBlock(LINE, np.vstack(list(sides.values())), np.repeat(np.arange(4, dtype=np.int32), count))
    cells, outline = (
        block.subset(np.array(share(comm, len(block)), dtype=int)) for block in (triangles, facets)
    )
    names = {name: tag for tag, name in enumerate(sides)}
    return MeshSlice(comm, in_3d(points[share(comm, len(points))]), [cells], [outline], {"muscle": 0}, names)


def _shifts(ids: Ints) -> Floats:
    bits = scrambled(3 * ids[:, None] + np.arange(3)) >> np.uint64(44)
    return _JITTER * (bits / 2.0**19 - 1)
