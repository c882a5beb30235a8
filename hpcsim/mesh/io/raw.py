"""A mesh as a file has it, and how several files make one mesh."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpcsim.mesh.cells import KINDS, CellKind
from hpcsim.mesh.faces import keys_of
from hpcsim.support.arrays import Bools, Floats, Ints, in_3d
from hpcsim.support.errors import InputError

# The cell field in which a reader puts the tags that it found.
TAGS = "hpcsim:tags"
# Those with Gmsh's physical groups and geometrical entities, under meshio's names.
GROUPS, ENTITIES = "gmsh:physical", "gmsh:geometrical"


@dataclass
class RawBlock:
    """Cells of one kind, with the file's fields on them."""

    kind: CellKind
    nodes: Ints
    fields: dict[str, Any] = field(default_factory=dict)
    repeats: Bools | None = None  # the rows that list a cell again, to put it in a further group

    @property
    def is_repeat(self) -> Bools:
        return np.zeros(len(self.nodes), dtype=bool) if self.repeats is None else self.repeats

    def subset(self, which: Any) -> "RawBlock":
        fields = {name: np.asarray(values)[which] for name, values in self.fields.items()}
        return RawBlock(self.kind, self.nodes[which], fields, self.is_repeat[which])


@dataclass
class RawMesh:
    """Points in the file's unit of length, and cells of any dimension."""

    path: Path
    points: Floats
    blocks: list[RawBlock]
    node_fields: dict[str, Any] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and tag
    warnings: list[str] = field(default_factory=list)
    all_conduct: bool = False  # in this format, cells of a lower dimension are tissue and not boundaries

    def __post_init__(self) -> None:
        path = self.path
        if np.ndim(self.points) != 2 or self.points.shape[1] not in (2, 3):
            raise InputError(f"{path} has no points with two or three coordinates")
        self.points, self.blocks = in_3d(self.points), [block for block in self.blocks if len(block.nodes)]
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(self.points) for block in self.blocks):
            raise InputError(f"{path}: a cell names a point that the file does not have")
        for fields, count in [
            (self.node_fields, len(self.points)),
            *((b.fields, len(b.nodes)) for b in self.blocks),
        ]:
            for name, values in fields.items():
                if len(values) != count:
                    raise InputError(f"{path}: '{name}' has {len(values)} values for {count} points or cells")

    def absorb(self, other: "RawMesh") -> None:
        """Merges another file's mesh into this one.

        Points are matched by their places and cells by their points. Cells that match none are added.
        """
        numbers = np.arange(len(self.points))
        if not np.array_equal(other.points, self.points):
            if not (np.isfinite(self.points).all() and np.isfinite(other.points).all() and len(self.points)):
                raise InputError(f"{other.path}: a point's coordinate is not a number")
            gaps, numbers = KDTree(self.points).query(other.points)
            if gaps.max(initial=0.0) > 1e-5 * np.ptp(self.points, axis=0).max():
                raise InputError(f"{other.path} has points that are not in {self.path}")
        for name, values in other.node_fields.items():
            self.node_fields[name] = _placed(values, numbers, len(self.points))
        for block in other.blocks:
            nodes, is_new = numbers[block.nodes], np.ones(len(block.nodes), dtype=bool)
            for own in [own for own in self.blocks if own.kind is block.kind]:
                _, here, there = np.intersect1d(keys_of(own.nodes), keys_of(nodes), return_indices=True)
                own.fields |= {
                    name: _placed(values[there], here, len(own.nodes))
                    for name, values in block.fields.items()
                    if len(here)
                }
                is_new[there] = False
            if is_new.any():
                self.blocks.append(replace(block, nodes=nodes).subset(is_new))
        self.names |= other.names
        self.warnings += other.warnings


def _placed(values: Any, rows: Ints, count: int) -> Floats:
    placed = np.full((count, *np.shape(values)[1:]), np.nan)
    placed[rows] = values
    return placed


def linear_block(path: Path, name: str, nodes: Any, fields: dict[str, Any]) -> RawBlock:
    """The block for a cell type such as meshio's 'tetra10'. Only the corners are kept, which come first."""
    kind = KINDS.get(name.rstrip("0123456789"))
    if kind is None or not kind.dimension:
        raise InputError(f"{path} has cells of type '{name}'; hpcsim takes {', '.join(list(KINDS)[1:])}")
    if np.ndim(nodes) != 2 or nodes.shape[1] < len(kind.vertices):
        raise InputError(f"{path}: its cells of type '{name}' lack points")
    return RawBlock(kind, np.asarray(nodes)[:, : len(kind.vertices)].astype(np.int64), fields)
