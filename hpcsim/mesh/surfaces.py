"""The surface around some regions of a mesh that is not yet partitioned."""

from collections.abc import Sequence

import numpy as np

from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Floats


def surface_on_root(source: MeshSlice, tags: Sequence[int]) -> Floats:
    """The corners in cm of the triangles around the cells with these tags. Collective.

    Rank 0 gets all of them, in the same order on any rank count, and the other ranks none.
    """
    comm, blocks = source.comm, [block.nodes[np.isin(block.tags, tags)] for block in source.cells]
    sides = [
        (nodes, face) for nodes, block in zip(blocks, source.cells, strict=True) for face in block.kind.faces
    ]
    keys = np.concatenate([keys_of(nodes[:, face]) for nodes, face in sides])
    meeting = Route(comm, (keys % np.uint64(comm.size)).astype(np.int64))
    _, which, counts = np.unique(meeting.send(keys), return_inverse=True, return_counts=True)
    is_outer = np.split(
        meeting.answer(counts[which]) == 1, np.cumsum([len(nodes) for nodes, _ in sides])[:-1]
    )
    triangles = np.concatenate(
        [
            nodes[outer][:, [face[0], face[k], face[k + 1]]]
            for (nodes, face), outer in zip(sides, is_outer, strict=True)
            for k in range(1, len(face) - 1)
        ]
    )
    to_root = Route(comm, np.zeros(len(triangles), dtype=np.int64))
    return to_root.send(source.corners(triangles))[np.lexsort(to_root.send(triangles).T)]
