"""The reader of openCARP's meshes."""

from pathlib import Path

import numpy as np

from hpcsim.mesh.cells import KINDS
from hpcsim.mesh.io.listings import as_directions, counted_lines, direction_rows, numbers_in, whole_numbers
from hpcsim.mesh.io.raw import TAGS, RawBlock, RawMesh
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

CARP_SUFFIXES = (".pts", ".elem", ".lon")
_CARP_KINDS = {"Ln": "line", "Tr": "triangle", "Qd": "quad", "Tt": "tetra", "Pr": "wedge", "Hx": "hexahedron"}


def read_carp(path: Path) -> RawMesh:
    """Reads an openCARP mesh. Any of the .pts, .elem and .lon files stands for all three."""
    of_points, of_cells, of_fibres = map(path.with_suffix, CARP_SUFFIXES)
    points, rows = numbers_in(of_points, counted_lines(of_points)[1], 3)[:, :3], counted_lines(of_cells)[1]
    directions = as_directions(direction_rows(of_fibres, len(rows), 3), 3) if of_fibres.exists() else {}
    codes, blocks = np.array([row.split(None, 1)[0][:20] for row in rows]), []
    for code in dict.fromkeys(codes.tolist()):
        if code not in _CARP_KINDS:
            raise InputError(f"{of_cells} has cells of type '{code}'; hpcsim takes {', '.join(_CARP_KINDS)}")
        kind, chosen = KINDS[_CARP_KINDS[code]], np.flatnonzero(codes == code)
        corners = len(kind.vertices)
        table = whole_numbers(
            of_cells, numbers_in(of_cells, [rows[k][2:] + " 0" for k in chosen], corners + 1)
        )
        fields = {TAGS: table[:, corners]} | {name: values[chosen] for name, values in directions.items()}
        blocks.append(RawBlock(kind, table[:, :corners], fields))
    mesh = RawMesh(of_cells, points, blocks, all_conduct=True)
    for block in mesh.blocks:
        if block.kind.name in ("wedge", "hexahedron"):
            _untwist(block, mesh.points)
    return mesh


def _untwist(block: RawBlock, points: Floats) -> None:
    """Reorders the second face's corners, in which tools differ, so that the edges to them are shortest."""
    half = block.nodes.shape[1] // 2
    bottom, top = points[block.nodes[:1000, :half]], points[block.nodes[:1000, half:]]
    orders = [np.roll(np.arange(half)[::way], shift) for way in (1, -1) for shift in range(half)]
    best = min(orders, key=lambda order: ((top[:, order] - bottom) ** 2).sum())
    block.nodes[:, half:] = block.nodes[:, half + best]
