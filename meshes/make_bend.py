"""Writes bend.msh: a muscle bent through a quarter circle, with fat on its outer side, in tetrahedra.

./with-env python meshes/make_bend.py
"""

from pathlib import Path

import meshio
import numpy as np
from mpi4py import MPI

from hpcsim.mesh.generate.slab import slab
from hpcsim.mesh.generate.sweep import build_slice

INNER_RADIUS = 20.0  # mm, as is all below
SIZE = (30.0, 4.0, 4.0)  # about the length, then the width and the thickness
NAMES = {"xmin": "origin", "xmax": "insertion", "zmax": "skin"}


def bend(along: float, across: float) -> meshio.Mesh:
    comm = MPI.COMM_SELF
    box = build_slice(comm, slab(comm, SIZE, [("fat", 2.0)], (along, across, across), 0), "tetrahedra")
    angle, radius = box.points[:, 0] / SIZE[0] * np.pi / 2, INNER_RADIUS + box.points[:, 2]
    points = np.column_stack([radius * np.sin(angle), box.points[:, 1], radius * np.cos(angle)]).round(6)
    facets = box.facets[0].subset(np.isin(box.facets[0].tags, [box.boundaries[name] for name in NAMES]))
    tags = [box.cells[0].tags + 1, facets.tags + 11]
    names = {name: [tag + 1, 3] for name, tag in box.regions.items()}
    names |= {new: [box.boundaries[old] + 11, 2] for old, new in NAMES.items()}
    return meshio.Mesh(
        points,
        [("tetra", box.cells[0].nodes), ("triangle", facets.nodes)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(entry) for name, entry in names.items()},
    )


if __name__ == "__main__":
    meshio.gmsh.write(
        Path(__file__).with_name("bend.msh"), bend(0.3, 2.0), "2.2", binary=False, float_fmt=".8g"
    )
