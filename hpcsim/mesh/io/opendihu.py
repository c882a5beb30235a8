"""OpenDiHu's fibre and fat files, resampled to one conforming mesh.

A file is 32 bytes of text, an int32 header length, the int32 counts of fibres, points per fibre,
nx and ny, and then float64 points [ny][nx][points][3]. A fat file's ny counts its layers.
"""

import math
from pathlib import Path

import numpy as np
import scipy
from scipy.spatial import KDTree

from hpcsim.mesh.cells import QUADRILATERAL, CellBlock
from hpcsim.mesh.generate.sweep import Sweep, chain, grid_quadrilaterals, halve
from hpcsim.mesh.sizes import level_count
from hpcsim.parallel.collective import Comm, together
from hpcsim.parallel.memory import refuse_beyond_memory, usable_bytes
from hpcsim.support.arrays import Floats, Ints, intervals
from hpcsim.support.errors import InputError

_TEXT_BYTES = 32
# Resampling takes about so many times a file's size in memory.
_GROWTH = 4


def read_fibre_file(path: Path) -> Floats:
    """Returns the points in the file's unit, as an array (ny, nx, points per fibre, 3)."""
    with path.open("rb") as file:
        head = file.read(_TEXT_BYTES + 20)
    if len(head) < _TEXT_BYTES + 20:
        raise InputError(f"{path} is too short to be an OpenDiHu fibre file")
    header, fibres, points, nx, ny = np.frombuffer(head[_TEXT_BYTES:], "<i4").tolist()
    if b"version 2" not in head[:_TEXT_BYTES]:
        nx = ny = math.isqrt(max(fibres, 0))
    if header < 12 or min(nx, ny, points) < 2 or nx * ny != fibres:
        raise InputError(f"{path} is no OpenDiHu fibre file: its header describes no grid of fibres")
    needed = _TEXT_BYTES + header + 24 * fibres * points
    if path.stat().st_size < needed:
        raise InputError(f"{path} is cut short: its header asks for {needed} bytes")
    if _GROWTH * needed > usable_bytes():
        raise InputError(
            f"{path} is read whole, which takes {_GROWTH * needed / 1e9:.3g} GB, and "
            f"{usable_bytes() / 1e9:.3g} GB of memory are available here; take a file with fewer fibres"
        )
    numbers = np.fromfile(path, "<f8", 3 * fibres * points, offset=_TEXT_BYTES + header)
    data = numbers.reshape(ny, nx, points, 3)
    broken = ~(np.abs(data) < 1e30).all(axis=(2, 3)) | (data == data[:, :, :1]).all(axis=(2, 3))
    if broken.any():
        raise InputError(f"{path}: fibre {np.flatnonzero(broken)[0] + 1} has no valid points")
    return data


def as_stored(comm: Comm, path: Path) -> Sweep:
    """The mesh of hexahedra between a fibre file's own points, without resampling. Collective."""
    points = together(comm, lambda: read_fibre_file(path))
    ny, nx, count, _ = points.shape
    numbers, lines = np.arange(ny * nx).reshape(ny, nx), points.reshape(-1, count, 3)
    cells = grid_quadrilaterals(numbers)
    section = CellBlock(QUADRILATERAL, cells, np.zeros(len(cells), dtype=np.int32))
    ring = np.concatenate([_fat_rim(numbers), numbers[0, -2::-1], numbers[1:, 0]])
    sides, outline = {"surface": chain(ring)}, lines[ring[:-1], count // 2]
    return Sweep(
        ny * nx, count, lines.__getitem__, [section], {"muscle": 0}, sides, ("start", "end"), outline
    )


def opendihu(
    comm: Comm, fibre_file: Path, fat_file: Path | None, scale: float, along: float, across: float
) -> Sweep:
    """The muscle and its fat, with edges of at most `along` and `across` the fibres, in cm. Collective."""
    muscle = scale * together(comm, lambda: read_fibre_file(fibre_file))
    ny, nx, count, _ = muscle.shape
    edges = [_longest_edges(muscle, axis) for axis in range(3)]
    if fat_file is not None:
        fat = scale * together(comm, lambda: read_fibre_file(fat_file))
        lift = _fat_above_rim(_fat_rim(muscle), fat, fat_file)
        body = _fat_rim(muscle) + lift
        around = _longest_edges(body, 1)
        edges[1] = np.maximum(edges[1], around[: nx - 1])
        edges[0] = np.maximum(edges[0], around[nx - 1 :][::-1])
        edges[2] = np.maximum(edges[2], _longest_edges(body, 2))
    rows, columns = (max(3.0, level_count(edges[axis].sum(), across)) for axis in range(2))
    fat_levels = 0.0 if fat_file is None else level_count(_longest_edges(body, 0).sum(), across) - 1
    line_count = rows * columns + fat_levels * (rows + columns - 1)
    refuse_beyond_memory(comm, line_count * level_count(edges[2].sum(), along))
    j, i, k = _resampled(edges[0], across, 2), _resampled(edges[1], across, 2), _resampled(edges[2], along, 1)

    numbers = np.arange(len(j) * len(i)).reshape(len(j), len(i))
    row, column = (index.ravel() for index in np.meshgrid(j, i, indexing="ij"))
    quadrilaterals, triangles = _section_with_split_corners(numbers)
    rim, bare = _fat_rim(numbers), np.concatenate([numbers[0, ::-1], numbers[1:, 0]])
    regions, sides = {"muscle": 0}, {"surface": np.vstack([chain(rim), chain(bare)])}
    layer = place = np.zeros(numbers.size)
    if fat_file is not None:
        levels = _resampled(_longest_edges(body, 0), across, 1)[1:]
        sheet = np.vstack([rim, numbers.size + np.arange(len(levels) * len(rim)).reshape(len(levels), -1)])
        cells = grid_quadrilaterals(sheet)
        quadrilaterals = CellBlock(
            QUADRILATERAL,
            np.vstack([quadrilaterals.nodes, cells]),
            np.concatenate([quadrilaterals.tags, np.ones(len(cells), dtype=np.int32)]),
        )
        below = np.tile(rim, len(levels))
        layer = np.concatenate([layer, np.repeat(levels, len(rim))])
        row, column = np.concatenate([row, row[below]]), np.concatenate([column, column[below]])
        place = column + (ny - 1 - row)
        regions["fat"] = 1
        cut = np.vstack([chain(bare), chain(sheet[:, 0]), chain(sheet[:, -1])])
        sides = {"surface": chain(sheet[-1]), "underside": cut}

    def trace(lines: Ints) -> Floats:
        points = _interpolated(muscle, row[lines, None], column[lines, None], k)
        if fat_file is not None:
            points += _interpolated(lift, layer[lines, None], place[lines, None], k)
        return points

    middle = muscle[:, :, count // 2]
    outline = np.vstack([_fat_rim(middle)[:-1], middle[0, :0:-1], middle[:-1, 0]])
    section = [quadrilaterals, triangles]
    return Sweep(len(row), len(k), trace, section, regions, sides, ("start", "end"), outline)


def _fat_rim(grid: np.ndarray) -> np.ndarray:
    """The part of the boundary that carries the fat: the last row, then down the last column."""
    return np.concatenate([grid[-1, :], grid[-2::-1, -1]])


def _longest_edges(points: Floats, axis: int) -> Floats:
    lengths = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
    return lengths.max(axis=tuple(other for other in range(3) if other != axis))


def _resampled(edges: Floats, spacing: float, fewest: int) -> Floats:
    """Fractional indices between which no edge is longer than `spacing`."""
    distance = np.concatenate([[0], np.cumsum(edges)])
    even = np.linspace(0, distance[-1], max(intervals(distance[-1], spacing), fewest) + 1)
    return np.interp(even, distance, np.arange(len(distance)))


def _interpolated(points: Floats, *indices: Floats) -> Floats:
    where = np.broadcast_arrays(*indices)
    components = [
        scipy.ndimage.map_coordinates(points[..., axis], where, order=1, mode="nearest") for axis in range(3)
    ]
    return np.stack(components, axis=-1)


def _fat_above_rim(rim: Floats, fat: Floats, path: Path) -> Floats:
    """Each fat layer's offset from the muscle, at every point of the rim.

    The file may hold only some fibres and points of the rim, so it is matched by coordinates.
    """

    def nearest(candidates: Floats, wanted: Floats) -> Ints:
        return KDTree(candidates).query(wanted)[1]

    fibres = nearest(rim[:, 0], fat[0, :, 0])
    points = nearest(rim[fibres[0]], fat[0, 0])
    gap = np.linalg.norm(rim[np.ix_(fibres, points)] - fat[0], axis=-1).max()
    ordered = (np.diff(fibres) > 0).all() and (np.diff(points) > 0).all()
    if not ordered or gap > 0.01 * np.linalg.norm(rim[0] - rim[-1], axis=-1).max():
        raise InputError(f"mesh.fat: the first layer of {path} does not lie on this muscle's surface")
    around = np.interp(np.arange(rim.shape[0]), fibres, np.arange(len(fibres)))
    along = np.interp(np.arange(rim.shape[1]), points, np.arange(len(points)))
    return _interpolated(
        fat - fat[0], np.arange(len(fat), dtype=float)[:, None, None], around[:, None], along
    )


def _section_with_split_corners(numbers: Ints) -> tuple[CellBlock, CellBlock]:
    """The section's cells, with two triangles at each corner, which is flat where the square grid meets the
    oval.
    """
    cells = grid_quadrilaterals(numbers)
    block = CellBlock(QUADRILATERAL, cells, np.zeros(len(cells), dtype=np.int32))
    at_corner = np.isin(cells, numbers[[0, 0, -1, -1], [0, -1, 0, -1]])
    corners = block.subset(at_corner.any(axis=1))
    first = at_corner[at_corner.any(axis=1)].argmax(axis=1)
    corners.nodes = np.take_along_axis(corners.nodes, (first[:, None] + np.arange(4)) % 4, axis=1)
    return block.subset(~at_corner.any(axis=1)), halve(corners)
