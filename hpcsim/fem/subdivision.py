"""Splits every cell of a mesh evenly. The surface stays where it is."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hpcsim.fem.bases.elements import element
from hpcsim.fem.bases.reference import shape_functions
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.slices import FILE_NUMBER, MeshSlice
from hpcsim.support.arrays import Floats, scrambled


def size_after_subdividing(whole: MeshSlice, parts: int) -> tuple[dict[str, float], float]:
    """The number of cells of each kind that `subdivided` would give, and a bound on the bytes of
    its fields.
    """
    children = float(parts**whole.dimension)
    fields = [*whole.node_fields.values(), *(v for block in whole.cells for v in block.fields.values())]
    counts = {b.kind.name: float(parts**b.kind.dimension) * len(b) for b in whole.cells}
    return counts, children * sum(v.nbytes for v in fields)


def subdivided(whole: MeshSlice, parts: int, axial: Collection[str] = ()) -> MeshSlice:
    """Cuts each edge into equal parts on one rank. Fields are interpolated; `axial` ones have no sign."""
    blocks = whole.cells + whole.facets
    bases = [element(block.kind, parts) for block in blocks]
    weights = [shape_functions(basis.kind, basis.lattice / parts)[0] for basis in bases]
    keys = []
    for block, shares in zip(blocks, weights, strict=True):
        counts = np.rint(shares * parts**3).astype(np.int64)
        keys.append(
            np.column_stack(
                [
                    scrambled(block.nodes[:, row > 0] * (parts**3 + 1) + row[row > 0]).sum(axis=1)
                    for row in counts
                ]
            )
        )
    _, firsts, inverse = np.unique(
        np.concatenate([key.ravel() for key in keys]), return_index=True, return_inverse=True
    )
    ends = np.cumsum([key.size for key in keys])
    numbers = np.split(np.argsort(np.argsort(firsts))[inverse], ends[:-1])
    firsts = np.sort(firsts)
    del keys, inverse

    def interpolated(values: Floats, is_axial: bool = False) -> Floats:
        found = []
        for block, shares in zip(blocks, weights, strict=True):
            corners = values[block.nodes]
            if is_axial and values.ndim == 2:
                corners = corners * np.where((corners * corners[:, :1]).sum(axis=2, keepdims=True) < 0, -1, 1)
            found.append(np.einsum("pv,cv...->cp...", shares, corners).reshape(-1, *values.shape[1:]))
        return np.concatenate(found)[firsts]

    split = []
    for block, basis, own in zip(blocks, bases, numbers, strict=True):
        subcells = basis.subcells()
        children: CellBlock = block.subset(np.repeat(np.arange(len(block)), len(subcells)))
        children.nodes = own.reshape(len(block), basis.size)[:, subcells].reshape(-1, subcells.shape[1])
        split.append(children)
    fields = {
        name: interpolated(values, name in axial)
        for name, values in whole.node_fields.items()
        if name != FILE_NUMBER
    }
    cells, facets = split[: len(whole.cells)], split[len(whole.cells) :]
    return replace(
        whole,
        points=interpolated(whole.points),
        cells=cells,
        facets=facets,
        node_fields=fields,
        nodes_per_line=1,
    )
