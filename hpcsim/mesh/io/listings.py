"""Meshes in several text files with one stem: openCARP's, and TetGen's and Chaste's."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.mesh.cells import KINDS
from hpcsim.mesh.io.raw import TAGS, RawBlock, RawMesh, linear_block
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError
from hpcsim.support.text import read_text

CARP_SUFFIXES, TETGEN_SUFFIXES = (
    (".pts", ".elem", ".lon"),
    (".node", ".ele", ".face", ".edge", ".axi", ".ortho"),
)
_CARP_KINDS = {"Ln": "line", "Tr": "triangle", "Qd": "quad", "Tt": "tetra", "Pr": "wedge", "Hx": "hexahedron"}


def _lines(path: Path) -> list[str]:
    lines = [line.partition("#")[0].strip() for line in read_text(path, None).split("\n")]
    if not any(lines):
        raise InputError(f"{path} is empty")
    return [line for line in lines if line]


def _numbers(path: Path, lines: list[str], least: int) -> Floats:
    try:
        table = np.loadtxt(lines, ndmin=2) if lines else np.empty((0, least))
    except ValueError as error:
        raise InputError(f"{path}: {str(error).partition('; use')[0]}") from None
    if table.shape[1] < least or not np.isfinite(table).all():
        raise InputError(f"{path}: each row needs {least} finite numbers")
    return table


def _whole(path: Path, numbers: Floats) -> Ints:
    if (numbers != numbers.round()).any() or (np.abs(numbers) > 2**31 - 1).any():
        raise InputError(f"{path}: a number of a point or a tag is not whole, or too large")
    return numbers.astype(np.int64)


def _counted(path: Path) -> tuple[list[int], list[str]]:
    """The header, whose first number counts the rows, and those. Nothing is allocated on its word."""
    head, *rows = _lines(path)
    words = list(itertools.takewhile(str.isdecimal, head.split()))
    if "BIN" in head.split():
        raise InputError(f"{path} is in Chaste's binary form; save it as text")
    if not words or len(words[0]) > 18 or int(words[0]) != len(rows):
        raise InputError(
            f"{path}: its header, '{head[:60]}', does not count the {len(rows):,} rows that follow"
        )
    return [int(word[:18]) for word in words], rows


def _directions(path: Path, count: int) -> dict[str, Floats]:
    """The fibres and perhaps the sheets of each cell, after a header or none."""
    lines = _lines(path)
    table = _numbers(path, lines[len(lines[0].split()) < 3 :], 3)
    if len(table) != count:
        raise InputError(f"{path} has {len(table):,} rows, but there are {count:,} cells")
    return {"fibres": table[:, :3]} | ({"sheets": table[:, 3:6]} if table.shape[1] >= 6 else {})


def read_carp(path: Path) -> RawMesh:
    of_points, of_cells, of_fibres = map(path.with_suffix, CARP_SUFFIXES)
    points, rows = _numbers(of_points, _counted(of_points)[1], 3)[:, :3], _counted(of_cells)[1]
    directions = _directions(of_fibres, len(rows)) if of_fibres.exists() else {}
    codes, blocks = np.array([row.split(None, 1)[0] for row in rows]), []
    for code in dict.fromkeys(codes.tolist()):
        if code not in _CARP_KINDS:
            raise InputError(
                f"{of_cells} has cells of type '{code[:20]}'; hpcsim takes {', '.join(_CARP_KINDS)}"
            )
        kind, chosen = KINDS[_CARP_KINDS[code]], np.flatnonzero(codes == code)
        corners = len(kind.vertices)
        table = _whole(of_cells, _numbers(of_cells, [rows[k][2:] + " 0" for k in chosen], corners + 1))
        fields = {TAGS: table[:, corners]} | {name: values[chosen] for name, values in directions.items()}
        blocks.append(RawBlock(kind, table[:, :corners], fields))
    mesh = RawMesh(of_cells, points, blocks)
    for block in mesh.blocks:
        if block.kind.name in ("wedge", "hexahedron"):
            _untwist(block, mesh.points)
    return mesh


def _untwist(block: RawBlock, points: Floats) -> None:
    """Tools differ in the order of the second face's corners. The right one has the shortest edges."""
    half = block.nodes.shape[1] // 2
    bottom, top = points[block.nodes[:1000, :half]], points[block.nodes[:1000, half:]]
    orders = [np.roll(np.arange(half)[::way], shift) for way in (1, -1) for shift in range(half)]
    best = min(orders, key=lambda order: ((top[:, order] - bottom) ** 2).sum())
    block.nodes[:, half:] = block.nodes[:, half + best]


def read_tetgen(path: Path) -> RawMesh:
    """Also Triangle's files. A cell's attribute becomes a field, and a face's marker its boundary."""
    of_nodes, of_cells = path.with_suffix(".node"), path.with_suffix(".ele")
    head, rows = _counted(of_nodes)
    dimension = [*head, 3][1]
    if dimension not in (2, 3):
        raise InputError(f"{of_nodes}: its points have {dimension} coordinates")
    nodes = _numbers(of_nodes, rows, 1 + dimension)
    first = int(nodes[0, 0]) if len(nodes) else 0
    if not np.array_equal(nodes[:, 0], first + np.arange(len(nodes))):
        raise InputError(f"{of_nodes}: its points are not numbered one after another")
    head, rows = _counted(of_cells)
    size = [*head, dimension + 1][1]
    if size not in (3, 4, 6, 10):
        raise InputError(f"{of_cells}: its cells have {size} points, and so are no triangles or tetrahedra")
    cells = _numbers(of_cells, rows, 1 + size)
    fields: dict[str, Any] = (
        dict.fromkeys(("attribute", "tetgen:ref"), cells[:, 1 + size]) if cells.shape[1] > 1 + size else {}
    )
    for file in filter(Path.exists, map(path.with_suffix, (".axi", ".ortho"))):
        fields |= _directions(file, len(cells))
    is_solid = size in (4, 10)
    blocks = [
        linear_block(
            of_cells,
            "tetra" if is_solid else "triangle",
            _whole(of_cells, cells[:, 1 : 1 + size]) - first,
            fields,
        )
    ]
    of_faces, corners = path.with_suffix(".face" if is_solid else ".edge"), 2 + is_solid
    if of_faces.exists():
        head, rows = _counted(of_faces)
        faces = _whole(of_faces, _numbers(of_faces, rows, 1 + corners))
        has_markers = bool([*head, 0][1]) and faces.shape[1] > 1 + corners
        markers = (
            faces[:, min(faces.shape[1] - 1, 1 + {3: 2, 4: 3, 6: 3, 10: 6}[size])]
            if has_markers
            else np.ones(len(faces), int)
        )
        blocks.append(
            linear_block(
                of_faces,
                "triangle" if is_solid else "line",
                faces[markers != 0, 1:] - first,
                {TAGS: markers[markers != 0]},
            )
        )
    return RawMesh(of_cells, nodes[:, 1 : 1 + dimension], blocks)
