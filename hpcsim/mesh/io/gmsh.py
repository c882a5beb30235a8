"""Gmsh files that meshio refuses: format 4.0, and 4.1 saved with all elements.

Their data sections are left out.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.mesh.io.raw import RawMesh, linear_block
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError

# Gmsh's number for a type, with its name and its points.
_TYPES = {
    15: ("vertex", 1),
    1: ("line", 2),
    8: ("line", 3),
    26: ("line", 4),
    2: ("triangle", 3),
    9: ("triangle", 6),
}
_TYPES |= {
    21: ("triangle", 10),
    3: ("quad", 4),
    16: ("quad", 8),
    10: ("quad", 9),
    4: ("tetra", 4),
    11: ("tetra", 10),
}
_TYPES |= {29: ("tetra", 20), 5: ("hexahedron", 8), 17: ("hexahedron", 20), 12: ("hexahedron", 27)}
_TYPES |= {6: ("wedge", 6), 18: ("wedge", 15), 13: ("wedge", 18), 7: ("pyramid", 5)}


class _Section:
    """The numbers between $Name and $EndName, in turn. A count that claims too many fails at once."""

    def __init__(self, path: Path, data: bytes, name: str, is_binary: bool) -> None:
        start, end = re.search(rb"\$" + name.encode() + rb"\r?\n", data), data.find(f"$End{name}".encode())
        if start is None or end < 0:
            raise InputError(f"{path} has no whole section ${name}")
        self._fault, self._is_binary, self._place = (
            f"{path}: the section ${name} is shorter than it says",
            is_binary,
            0,
        )
        body = data[start.end() : end]
        self._data: Any = body if is_binary else np.array(body.split(), dtype=float)

    def _take(self, count: int, kind: str) -> Any:
        size = count * (np.dtype(kind).itemsize if self._is_binary else 1)
        if not 0 <= size <= len(self._data) - self._place:
            raise InputError(self._fault)
        self._place += size
        part = self._data[self._place - size : self._place]
        return np.frombuffer(part, kind) if self._is_binary else part

    def floats(self, count: int) -> Floats:
        return self._take(count, "<f8")

    def sizes(self, count: int, kind: str = "<u8") -> Ints:
        with np.errstate(invalid="ignore"):
            return self._take(count, kind).astype(np.int64)

    def ints(self, count: int) -> list[int]:
        return self.sizes(count, "<i4").tolist()

    def size(self) -> int:
        return int(self.sizes(1)[0])


def read_gmsh(path: Path) -> RawMesh:
    data = path.read_bytes()
    head = re.search(rb"\$MeshFormat\s+(4|4\.0|4\.1)\s+([01])\s", data[:1000])
    if head is None or (head[1] != b"4.1" and head[2] == b"1"):
        raise InputError(f"{path} is neither Gmsh's format 4.1, nor 4.0 as text")
    is_old, is_binary = head[1] != b"4.1", head[2] == b"1"
    groups = (
        _physical_groups(_Section(path, data, "Entities", is_binary), is_old) if b"$Entities" in data else {}
    )
    numbers, points = _nodes(_Section(path, data, "Nodes", is_binary), is_old)
    order, section, blocks = np.argsort(numbers), _Section(path, data, "Elements", is_binary), []
    for _ in range(section.sizes(2 if is_old else 4)[0]):
        *entity, code = section.ints(3)
        if code not in _TYPES:
            raise InputError(f"{path} has elements of Gmsh's type {code}, which hpcsim does not take")
        (name, size), count = _TYPES[code], section.size()
        named = section.sizes(count * (1 + size)).reshape(count, 1 + size)[:, 1:]
        if not np.isin(named, numbers).all():
            raise InputError(f"{path}: a cell names a point that the file does not have")
        for tag in groups.get(tuple(entity[::-1] if is_old else entity)) or [0] if name != "vertex" else ():
            nodes = order[np.searchsorted(numbers[order], named)]
            blocks.append(linear_block(path, name, nodes, {"gmsh:physical": np.full(count, tag)}))
    listed = re.findall(rb'^(\d) +(\d+) +"(.*)"', data[: data.find(b"$EndPhysicalNames") + 1], re.MULTILINE)
    names = {(int(dimension), int(tag)): name.decode(errors="replace") for dimension, tag, name in listed}
    return RawMesh(path, points, blocks, names=names)


def _physical_groups(section: _Section, is_old: bool) -> dict[tuple[int, ...], list[int]]:
    groups: dict[tuple[int, ...], list[int]] = {}
    for dimension, count in enumerate(section.sizes(4)):
        for _ in range(count):
            (tag,), _box = section.ints(1), section.floats(6 if dimension or is_old else 3)
            groups[dimension, tag] = [abs(group) for group in section.ints(section.size())]
            section.ints(section.size() if dimension else 0)
    return groups


def _nodes(section: _Section, is_old: bool) -> tuple[Ints, Floats]:
    numbers, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(section.sizes(2 if is_old else 4)[0]):
        (first, second, is_parametric), count = section.ints(3), section.size()
        width = 3 + bool(is_parametric) * min(3, max(0, second if is_old else first))
        if is_old:
            rows = section.floats(count * (1 + width)).reshape(count, 1 + width)
            numbers.append(np.nan_to_num(rows[:, 0]).astype(np.int64))
            points.append(rows[:, 1:4])
        else:
            numbers.append(section.sizes(count).astype(np.int64))
            points.append(section.floats(count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(points)
