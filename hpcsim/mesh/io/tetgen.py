"""The meshes of TetGen, Triangle and Chaste, and Chaste's binary form of them.

A binary file has the usual header with the word BIN, then rows without their running number, then a comment.
Coordinates, directions and attributes are doubles, and nodes are 32-bit integers that count from 0.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.mesh.io.listings import as_directions, counted_lines, direction_rows, numbers_in, whole_numbers
from hpcsim.mesh.io.raw import TAGS, RawBlock, RawMesh, linear_block
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError
from hpcsim.support.text import read_bytes

TETGEN_SUFFIXES = (".node", ".ele", ".face", ".edge", ".axi", ".ortho")
_BINARY_HEADER = re.compile(rb"(?:#[^\n]*\n)*[ \t]*((?:\d{1,18}[ \t]+){1,6})BIN[ \t]*\r?\n")
_COMMENT = re.compile(rb"\s*(#[^\0]*)?")
# The points of a face, by those of a cell.
_FACE_POINTS = {3: 2, 4: 3, 6: 3, 10: 6}

# The type and the number of a binary row's values, part by part.
Layout = Sequence[tuple[str, int]]


class _Listing:
    """One of the files, as text or in binary form."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.binary: re.Match[bytes] | None = None
        if path.is_file():  # or else reading it as text says what is wrong
            with path.open("rb") as file:
                self.binary = _BINARY_HEADER.match(file.read(4096))

    @cached_property
    def _text(self) -> tuple[list[int], list[str]]:
        return counted_lines(self.path)

    def header(self, index: int, default: int) -> int:
        numbers = list(map(int, self.binary[1].split())) if self.binary else self._text[0]
        return numbers[index] if index < len(numbers) else default

    def rows(self, least: int, layouts: Sequence[Layout]) -> Floats:
        """The rows with their running number.

        A binary file has the first of the layouts that fits its length.
        """
        if self.binary is None:
            return numbers_in(self.path, self._text[1], 1 + least)
        data, start, count = read_bytes(self.path, None), self.binary.end(), self.header(0, 0)
        for layout in layouts:
            end = start + count * sum(np.dtype(kind).itemsize * size for kind, size in layout)
            if end <= len(data) and _COMMENT.fullmatch(data, end):
                record = np.dtype([(f"part{k}", kind, (size,)) for k, (kind, size) in enumerate(layout)])
                parts = np.frombuffer(data, record, count, start)
                table = np.column_stack(
                    [np.arange(count, dtype=float), *(parts[n] for n in record.names or ())]
                )
                if not np.isfinite(table).all():
                    raise InputError(f"{self.path}: one of its numbers is not finite")
                return table
        raise InputError(f"{self.path}: its header counts {count:,} binary rows, which do not fit its length")


def read_tetgen(path: Path) -> RawMesh:
    """Reads a mesh from all its files.

    A cell's attribute becomes a field, and a face's marker its boundary.
    """
    of_nodes, of_cells = _Listing(path.with_suffix(".node")), _Listing(path.with_suffix(".ele"))
    dimension = of_nodes.header(1, 3)
    if dimension not in (2, 3):
        raise InputError(f"{of_nodes.path}: its points have {dimension} coordinates")
    nodes = of_nodes.rows(dimension, [[("<f8", dimension + extra)] for extra in (0, of_nodes.header(2, 0))])
    first = int(nodes[0, 0]) if len(nodes) else 0
    if abs(first) > 2**31 or not np.array_equal(nodes[:, 0], first + np.arange(len(nodes))):
        raise InputError(f"{of_nodes.path}: its points are not numbered one after another")
    size = of_cells.header(1, dimension + 1)
    if size not in _FACE_POINTS:
        raise InputError(
            f"{of_cells.path}: its cells have {size} points, and so are no triangles or tetrahedra"
        )
    cells = of_cells.rows(size, _with_attributes(size, of_cells.header(2, 0)))
    fields: dict[str, Any] = (
        dict.fromkeys(("attribute", "tetgen:ref"), cells[:, 1 + size]) if cells.shape[1] > 1 + size else {}
    )
    is_solid = size in (4, 10)
    is_flat = not is_solid and not np.diff(nodes[:, 3 : 1 + dimension], axis=0).any()
    for file in filter(Path.exists, map(path.with_suffix, (".axi", ".ortho"))):
        fields |= _directions(_Listing(file), len(cells), is_flat)
    corners = whole_numbers(of_cells.path, cells[:, 1 : 1 + size]) - first
    blocks = [linear_block(of_cells.path, "tetra" if is_solid else "triangle", corners, fields)]
    if (of_faces := path.with_suffix(".face" if is_solid else ".edge")).exists():
        blocks.append(_faces(_Listing(of_faces), is_solid, _FACE_POINTS[size], first))
    mesh = RawMesh(of_cells.path, nodes[:, 1 : 1 + dimension], blocks)
    if (cables := path.with_suffix(".cable")).exists():
        mesh.warnings.append(f"{cables} is left out, because line cells do not conduct in hpcsim")
    return mesh


def _with_attributes(points: int, attributes: int) -> list[Layout]:
    """The possible layouts of a binary row. Early versions of Chaste wrote attributes as integers."""
    return [[("<u4", points), (kind, attributes)] for kind in ("<u4", "<f8")]


def _directions(listing: _Listing, count: int, is_flat: bool) -> dict[str, Floats]:
    """Reads the fibres and perhaps the sheets. The vectors of a flat mesh may have two components."""
    path, widths = listing.path, (2, 3, 4, 6, 9) if is_flat else (3, 6, 9)
    if listing.binary is None:
        table = direction_rows(path, count, widths[0])
    elif listing.header(0, 0) == count:
        table = listing.rows(0, [[("<f8", width)] for width in widths])[:, 1:]
    else:
        raise InputError(f"{path} has {listing.header(0, 0):,} rows, but there are {count:,} cells")
    if table.shape[1] not in widths:
        raise InputError(
            f"{path} has {table.shape[1]} numbers in a row; Chaste's .axi has 3 and its .ortho 9, "
            "or 2 and 4 for a flat mesh"
        )
    return as_directions(table, 2 if table.shape[1] in (2, 4) else 3)


def _faces(listing: _Listing, is_solid: bool, points: int, first: int) -> RawBlock:
    corners, marks = 2 + is_solid, listing.header(1, 0)
    layouts = [layout for size in (corners, points) for layout in _with_attributes(size, marks)]
    faces = whole_numbers(listing.path, listing.rows(corners, layouts))
    has_markers = marks and faces.shape[1] > 1 + corners
    markers = faces[:, min(faces.shape[1] - 1, 1 + points)] if has_markers else np.ones(len(faces), int)
    name, marked = "triangle" if is_solid else "line", markers != 0
    return linear_block(listing.path, name, faces[marked, 1:] - first, {TAGS: markers[marked]})
