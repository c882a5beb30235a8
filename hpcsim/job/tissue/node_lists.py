"""Lists of a mesh's nodes, in a job or in a file such as openCARP's .vtx."""

import re
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpcsim.job.parsing.quantities import Rule
from hpcsim.job.parsing.varying import check_keys
from hpcsim.job.tissue.listed import Listed
from hpcsim.support.arrays import Ints
from hpcsim.support.limits import MESH_NODES, TABLE_MEGABYTES
from hpcsim.support.text import read_text

_SEPARATORS = re.compile(r"[\s,;\"']+")
_WHOLE = re.compile(r"\d{1,10}(\.0*)?|\d\.\d+e\+?\d+", re.ASCII | re.IGNORECASE)  # as numpy saves them too


class NodeFile(Listed):
    """A file of node numbers. Lines of text above them, and comments after #, are passed over."""

    @cached_property
    def content(self) -> Ints:
        rows: list[list[float]] = []
        has_count = self.file.suffix.lower() == ".vtx"
        for number, line in enumerate(read_text(self.file, TABLE_MEGABYTES).splitlines(), start=1):
            words = _SEPARATORS.sub(" ", line.partition("#")[0]).split()
            if words in (["intra"], ["extra"]):
                has_count |= len(rows) == 1
            elif words and (rows or words[0][0] in "-0123456789"):
                rows.append([self._node(word, number) for word in words])
        numbers = np.array([node for row in rows for node in row], dtype=np.int64)
        if len(rows) > 1 and len(rows[0]) > 1 and len({*map(len, rows)}) == 1:
            columns = "two" if len(rows[0]) == 2 else len(rows[0])
            raise ValueError(f"{self.file} has {columns} columns; it should hold node numbers alone, in one")
        if has_count and len(numbers):
            count, numbers = numbers[0], numbers[1:]
            if count != len(numbers):
                raise ValueError(f"{self.file} announces {count:,} nodes, and lists {len(numbers):,}")
        if not len(numbers):
            raise ValueError(f"{self.file} lists no nodes")
        return numbers

    def _node(self, word: str, line: int) -> float:
        if not _WHOLE.fullmatch(word) or not float(word).is_integer() or float(word) > MESH_NODES.most:
            raise ValueError(f"{self.file}, line {line}: '{word[:40]}' is no node's number")
        return float(word)


class NodesRule(Rule):
    """Reads a list of node numbers, or { file = PATH }."""

    def read(self, value: Any) -> tuple[int, ...] | NodeFile:
        if isinstance(value, dict):
            check_keys(value, ["file"], ["digest"])
            try:
                return NodeFile.model_validate(value)
            except ValidationError as error:
                raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        is_list = isinstance(value, list) and value
        if not is_list or any(type(node) is not int or not 0 <= node <= MESH_NODES.most for node in value):
            raise ValueError("expected a list of node numbers, which count from 0, or { file = PATH }")
        return tuple(value)

    def write(self, value: tuple[int, ...] | NodeFile) -> Any:
        return list(value) if isinstance(value, tuple) else value.model_dump(exclude_none=True)
