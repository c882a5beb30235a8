"""Gives all cells one orientation.

Tools order corners either way, and FEniCS mixes both; only a fold is a fault.
"""

import numpy as np

from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.faces import shared_faces
from hpcsim.support.arrays import Floats

# Mirror images that keep the first corner.
_MIRRORED = {
    "triangle": [0, 2, 1],
    "quad": [0, 3, 2, 1],
    "tetra": [0, 2, 1, 3],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}


def _sides(points: Floats, block: CellBlock, corners: tuple[int, ...]) -> Floats:
    """The sign of the side of this face on which each cell's middle lies."""
    face = points[block.nodes[:, corners]]
    if len(corners) == 2:
        normals = np.cross(face[:, 1] - face[:, 0], (0, 0, 1))
    else:
        normals = np.cross(face[:, 2] - face[:, 0], face[:, -1 if len(corners) == 4 else 0] - face[:, 1])
    return np.sign((normals * (block.mean(points) - face.mean(axis=1))).sum(axis=1))


def orient(points: Floats, blocks: list[CellBlock]) -> None:
    """Turns the cells one way. A mesh with a fold stays as it is, so that the fold can be located."""
    blocks = [block for block in blocks if block.kind.dimension > 1]
    if not blocks or (blocks[0].kind.dimension == 2 and points[:, 2].any()):
        return
    # Each kind's first face has its normal outwards.
    is_mirrored = [_sides(points, block, block.kind.faces[0]) > 0 for block in blocks]
    if len(np.unique(np.concatenate(is_mirrored))) == 1:
        return
    for pair in shared_faces(np.arange(len(points)), blocks):
        here, there = (_sides(points, blocks[s.block].subset(s.cells), s.corners) for s in pair)
        if (here == there).any():
            return
    for block, chosen in zip(blocks, is_mirrored, strict=True):
        block.nodes[chosen] = block.nodes[chosen][:, _MIRRORED[block.kind.name]]
