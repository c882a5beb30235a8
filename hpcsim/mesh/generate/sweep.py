"""Meshes made by sweeping a cross-section along the fibres. Each rank builds only its slice."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcsim.mesh.cells import HEXAHEDRON, LINE, PRISM, QUADRILATERAL, TETRAHEDRON, TRIANGLE, VERTEX, CellBlock
from hpcsim.mesh.sizes import refuse_many_cells
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import Comm, even_share
from hpcsim.support.arrays import Floats, Ints


@dataclass
class Sweep:
    """A cross-section whose nodes each trace a line through `stations` points."""

    lines: int
    stations: int
    trace: Callable[[Ints], Floats]  # line numbers -> (lines, stations, 3) points
    section: list[
        CellBlock
    ]  # a vertex, segments, triangles or quadrilaterals on line numbers, tagged by region
    regions: dict[str, int]
    sides: dict[str, Ints]  # the section's boundary by name: edges, or in 2D single nodes
    ends: tuple[str, str]  # names of the first and the last section
    outline: Floats


def grid_quadrilaterals(numbers: Ints) -> Ints:
    """The cells between a 2D array of node numbers."""
    corners = [numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def chain(numbers: Ints) -> Ints:
    """The edges between consecutive node numbers."""
    return np.column_stack([numbers[:-1], numbers[1:]])


def halve(quadrilaterals: CellBlock) -> CellBlock:
    """Splits each quadrilateral into two triangles, between its corners 0 and 2."""
    nodes = quadrilaterals.nodes[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    return CellBlock(TRIANGLE, nodes, np.repeat(quadrilaterals.tags, 2))


def build_slice(comm: Comm, sweep: Sweep, cells: str | None = None) -> MeshSlice:
    """This rank's slice of the mesh. `cells` may ask for prisms, tetrahedra or triangles. Collective."""
    section = sweep.section
    if cells in ("prisms", "tetrahedra"):
        halves = [halve(block) if block.kind is QUADRILATERAL else block for block in section]
        nodes, tags = np.vstack([h.nodes for h in halves]), np.concatenate([h.tags for h in halves])
        section = [CellBlock(TRIANGLE, nodes, tags)]
    if _is_left_handed(sweep, next(filter(len, section))):
        section = [CellBlock(block.kind, block.nodes[:, ::-1], block.tags) for block in section]
    simplices = cells in ("tetrahedra", "triangles")

    # A column of cells stands on each cell of the section.
    counts: Counter[str] = Counter()
    for block in section:
        column = _swept(block.subset(slice(1)), 2, simplices)
        counts[column.kind.name] += len(column) * len(block) * (sweep.stations - 1)
    refuse_many_cells(comm, "mesh.spacing", counts)

    def mine(block: CellBlock) -> CellBlock:
        part = even_share(comm, len(block))
        return block.subset(slice(part.start, part.stop))

    boundaries = {name: tag for tag, name in enumerate([*sweep.ends, *sweep.sides])}
    facets = [
        CellBlock(block.kind, block.nodes * sweep.stations + station, np.full(len(block), tag))
        for tag, station in enumerate((0, sweep.stations - 1))
        for block in map(mine, section)
    ]
    for name, edges in sweep.sides.items():
        side = mine(CellBlock(LINE, edges, np.full(len(edges), boundaries[name])))
        facets.append(_swept(side, sweep.stations, simplices))
    return MeshSlice(
        comm,
        points=sweep.trace(np.array(even_share(comm, sweep.lines), dtype=np.int64)).reshape(-1, 3),
        cells=[_swept(mine(block), sweep.stations, simplices) for block in section],
        facets=_merged(facets),
        regions=sweep.regions,
        boundaries=boundaries,
        nodes_per_line=sweep.stations,
        outline=sweep.outline,
    )


def _is_left_handed(sweep: Sweep, block: CellBlock) -> bool:
    if block.kind is VERTEX:
        return False
    middle = (sweep.stations - 1) // 2
    points = sweep.trace(block.nodes[len(block) // 2])
    along = points[0, middle + 1] - points[0, middle]
    first, last = points[1, middle] - points[0, middle], points[-1, middle] - points[0, middle]
    if block.kind is LINE:
        return bool(np.cross(first, along)[2] < 0)
    return bool(np.cross(first, last) @ along < 0)


def _swept(block: CellBlock, stations: int, simplices: bool) -> CellBlock:
    """The columns of cells above the cells of a section."""
    corners = block.nodes.shape[1]
    base = block.nodes.astype(np.int64) * stations
    patterns: Ints
    if corners == 1:
        kind, patterns = LINE, np.hstack([base, base + 1])[:, None]
    elif simplices:
        kind, patterns = (TRIANGLE if corners == 2 else TETRAHEDRON), _staircase(base)
    elif corners == 2:
        kind, patterns = QUADRILATERAL, np.hstack([base, base[:, ::-1] + 1])[:, None]
    else:
        kind, patterns = (PRISM if corners == 3 else HEXAHEDRON), np.hstack([base, base + 1])[:, None]
    nodes = patterns[:, None] + np.arange(stations - 1)[:, None, None]
    tags = np.repeat(block.tags.astype(np.int32), (stations - 1) * patterns.shape[1])
    return CellBlock(kind, nodes.reshape(-1, len(kind.vertices)), tags)


def _staircase(base: Ints) -> Ints:
    """Simplices that fill the prism above each simplex. Ordering by node number makes neighbours match."""
    corners = base.shape[1]
    ordered = np.sort(base, axis=1)
    inversions = sum(base[:, i] > base[:, j] for j in range(corners) for i in range(j))
    steps = []
    for step in range(corners):
        simplex = np.hstack([ordered[:, : step + 1], ordered[:, step:] + 1])
        mirrored = (inversions + corners - 1 - step) % 2 == 1
        simplex[mirrored, :2] = simplex[mirrored, 1::-1]
        steps.append(simplex)
    return np.stack(steps, axis=1)


def _merged(blocks: list[CellBlock]) -> list[CellBlock]:
    return [
        CellBlock(
            kind,
            np.vstack([block.nodes for block in blocks if block.kind is kind]),
            np.concatenate([block.tags for block in blocks if block.kind is kind]).astype(np.int32),
        )
        for kind in dict.fromkeys(block.kind for block in blocks)
    ]
