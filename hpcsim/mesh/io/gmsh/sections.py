"""The sections of a Gmsh file, and the numbers in them, as text or in binary form."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.mesh.cells import KINDS
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError

_START = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_OTHER_TYPES = {"vertex": 1, "pyramid": 5}
# Incomplete cells of order 3 to 5, which meshio's table lacks.
_INCOMPLETE = {20: "triangle9", 22: "triangle12", 24: "triangle15", 39: "quad12", 40: "quad16", 41: "quad20"}
_INCOMPLETE |= {137: "tetra16", 32: "tetra22", 33: "tetra28", 99: "hexahedron32", 111: "wedge24"}


@dataclass
class Elements:
    """A run of elements of one type, with the file's numbers for them and their nodes."""

    name: str
    numbers: Ints
    nodes: Ints
    entities: Ints
    groups: Ints  # 0 for none
    is_repeat: bool = False  # an earlier run has the same elements, in another group


def element_type(path: Path, code: int) -> tuple[str, int]:
    """meshio's name for the shape of one of Gmsh's types, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    full = _INCOMPLETE.get(code) or gmsh_to_meshio_type.get(code, "")
    name = full.rstrip("0123456789")
    if name not in KINDS and name not in _OTHER_TYPES:
        raise InputError(f"{path} has elements of Gmsh's type {code}, which hpcsim does not take")
    return name, int(full[len(name) :] or _OTHER_TYPES.get(name) or len(KINDS[name].vertices))


class Section:
    """A reader of what stands between $Name and $EndName. A count that claims too much fails at once."""

    def __init__(self, path: Path, name: str, body: bytes) -> None:
        self.path, self.name, self.body = path, name, body
        self.is_binary, self.size_type = False, "<u8"
        self._place = 0
        self._numbers: Floats | None = None

    def fault(self, what: str = "is shorter than it says") -> InputError:
        return InputError(f"{self.path}: the section ${self.name} {what}")

    def line(self) -> str:
        """The next line of the text with which even a binary section may begin."""
        end = self.body.find(b"\n", self._place)
        if end < 0:
            raise self.fault()
        line, self._place = self.body[self._place : end], end + 1
        return decoded(line).strip()

    def count_line(self) -> int:
        line = self.line()
        if not re.fullmatch("[0-9]{1,18}", line):
            raise self.fault(f"has '{line[:30]}' in place of a count")
        return int(line)

    def rest(self, kind: str) -> Any:
        """All numbers that are left, which in a binary file are of this type."""
        if self.is_binary:
            count = (len(self.body) - self._place) // np.dtype(kind).itemsize
            return np.frombuffer(self.body, kind, count, self._place)
        if self._numbers is None:
            text = self.body[self._place :].strip()
            try:
                self._numbers, self._place = np.fromstring(text, sep=" "), 0
            except (ValueError, DeprecationWarning):
                raise self.fault("holds a word that is no number") from None
        return self._numbers[self._place :]

    def _take(self, count: int, kind: str) -> Any:
        left = self.rest(kind)
        if not 0 <= count <= len(left):
            raise self.fault()
        self._place += count * (left.itemsize if self.is_binary else 1)
        return left[:count]

    def whole(self, values: Any) -> Ints:
        if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values == values.round())).all():
            raise self.fault("has a fraction in place of a count, a tag or a node")
        return values.astype(np.int64)

    def floats(self, count: int) -> Floats:
        return self._take(count, "<f8")

    def ints(self, count: int) -> Ints:
        return self.whole(self._take(count, "<i4"))

    def sizes(self, count: int) -> Ints:
        return self.whole(self._take(count, self.size_type))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def numbered_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        """Rows of one integer and `width` floats."""
        if not 0 <= count * width <= len(self.body) or not 0 < width < 2**20:
            raise self.fault()
        if self.is_binary:
            record = np.dtype([("number", "<i4"), ("values", "<f8", (width,))])
            rows = self._take(count * record.itemsize, "u1").view(record)
            return rows["number"].astype(np.int64), rows["values"]
        rows = self.floats(count * (1 + width)).reshape(count, 1 + width)
        return self.whole(rows[:, 0]), rows[:, 1:]

    def finish(self) -> None:
        """Refuses numbers that no count has claimed, for they would be lost."""
        if self.body[self._place :].strip() if self.is_binary else len(self.rest("<f8")):
            raise self.fault("is longer than it says")


def decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def split_sections(path: Path, data: bytes) -> list[Section]:
    sections, place = [], 0
    while start := _START.search(data, place):
        place = data.find(b"$End" + start[1], start.end())
        if place < 0:
            raise InputError(
                f"{path} has no whole section ${start[1].decode()[:40]}; it seems to be cut short"
            )
        sections.append(Section(path, start[1].decode(), data[start.end() : place]))
        place += 1
    return sections
