"""Converts another tool's mesh of 10 million tetrahedra, and steps it on 2 and 16 ranks. About 9 minutes."""

import itertools
import subprocess
import time

import meshio
import numpy as np
from common import NO_FIELDS, header, iterations, row, run, scratch

from hpcsim.batch.launch import HPCSIM

SHAPE, SPACING_MM = (242, 100, 71), 0.1  # nodes along each axis


def tetrahedra() -> meshio.Mesh:
    """Kuhn's six tetrahedra in each cube. The numbers are shuffled, and so say nothing of the places."""
    generator = np.random.default_rng(0)
    numbers = generator.permutation(np.prod(SHAPE)).astype(np.int32).reshape(SHAPE)
    points = np.empty((numbers.size, 3))
    points[numbers.ravel()] = SPACING_MM * np.indices(SHAPE).reshape(3, -1).T

    def corner(steps: tuple[int, ...]) -> np.ndarray:
        return numbers[tuple(slice(1, None) if axis in steps else slice(-1) for axis in range(3))].ravel()

    cells = [np.column_stack([corner(way[:k]) for k in range(4)]) for way in itertools.permutations(range(3))]
    return meshio.Mesh(points, [("tetra", generator.permutation(np.vstack(cells)))])


folder, mesh = scratch(), tetrahedra()
meshio.write(folder / "slab.xdmf", mesh, compression=None)
cells, began = len(mesh.cells[0]), time.monotonic()
del mesh
subprocess.run(
    [*HPCSIM, "mesh", "convert", folder / "slab.xdmf", folder / "converted.h5", "--unit=mm"], check=True
)
size = (folder / "converted.h5").stat().st_size / 1e6
print(f"{cells:,} cells, converted in {time.monotonic() - began:.0f} s to {size:.0f} MB")

header("ranks", "set-up (s)", "iterations", "largest rank above idle (MB)", "over the mean", "set-up MB sent")
for ranks in (2, 16):
    changes = (
        f'mesh={{file="{folder / "converted.h5"}"}}',
        "time.end=0.25ms",
        NO_FIELDS,
        "output.picture=false",
    )
    result = run("niederer", *changes, ranks=ranks)
    summary, memory = result.summary, result.summary["memory_mb"]
    row(
        ranks,
        "oversubscribed" if summary["oversubscribed"] else f"{summary['seconds']['setup']:.0f}",
        iterations(result),
        f"{summary['peak_memory_mb'] - memory['idle']:.0f}",
        f"{summary['peak_memory_mb'] / memory['mean']:.2f}",
        f"{summary['communication']['setup']['bytes'] / 1e6:.0f}",
    )
