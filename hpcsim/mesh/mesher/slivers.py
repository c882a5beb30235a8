"""Opens the flat tetrahedra that Mmg leaves. Lengths are in cm."""

import numpy as np

from hpcsim.mesh.mesher.quality_kernels import relax
from hpcsim.mesh.mesher.tetrahedra import Tetrahedra, area_vectors, on_walls, qualities, summed_at, volumes
from hpcsim.support.arrays import Floats

_POOR = (0.3, 0.2, 0.15, 0.1, 0.1, 0.05, 0.05)  # the qualities below which each sweep moves a cell's nodes
_ACROSS, _ALONG = (
    0.06,
    0.4,
)  # of the cell size: how far a node may leave its interface, and how far it may slide


def open_slivers(mesh: Tetrahedra, box: Floats | None) -> None:
    """Moves the nodes of poor cells, in place. Those on the faces of the box stay on them."""
    count, faces = len(mesh.points), mesh.interfaces()
    starts = np.append(0, np.bincount(mesh.nodes.ravel(), minlength=count).cumsum())
    cells = np.argsort(mesh.nodes.ravel(), kind="stable") // 4
    sizes = np.cbrt(8.5 * summed_at(mesh.nodes, volumes(mesh.points, mesh.nodes), count) / np.diff(starts))
    vectors = area_vectors(mesh.points, faces.nodes)
    areas = np.linalg.norm(vectors, axis=1)
    across = summed_at(faces.nodes, vectors[:, :, None] * vectors[:, None] / areas[:, None, None], count)
    across /= summed_at(faces.nodes, areas, count)[:, None, None] + 1e-30
    leashes = (
        np.linalg.cholesky(across / _ACROSS**2 + np.eye(3) / _ALONG**2, upper=True) / sizes[:, None, None]
    )
    steps = 0.1 * sizes[:, None] * ~on_walls(mesh.points, box).reshape(-1, 3, 2).any(axis=2)
    homes, nodes = mesh.points.copy(), np.ascontiguousarray(mesh.nodes)
    for poor in _POOR:
        chosen = np.unique(nodes[qualities(mesh.points, nodes) < poor])
        relax(mesh.points, nodes, starts, cells, chosen, steps, homes, np.ascontiguousarray(leashes))
