"""From the shapes of a body to its mesh, on one rank. Lengths are in cm."""

import numpy as np
from mpi4py import MPI

from hpcsim.geometry.shapes import Shapes
from hpcsim.mesh.cells import QUADRILATERAL, TETRAHEDRON, TRIANGLE, CellBlock
from hpcsim.mesh.faces import keys_of
from hpcsim.mesh.mesher.covers import covered
from hpcsim.mesh.mesher.cutting import cut
from hpcsim.mesh.mesher.fitting import fit
from hpcsim.mesh.mesher.lattice import lattice
from hpcsim.mesh.mesher.mmg import MesherError, remeshed
from hpcsim.mesh.mesher.pieces import in_one_piece
from hpcsim.mesh.mesher.sizes import Sizes
from hpcsim.mesh.mesher.slivers import open_slivers
from hpcsim.mesh.mesher.tetrahedra import Tetrahedra, boundary_tags
from hpcsim.mesh.slices import WHOLE_BODY, MeshSlice
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, RunError

_BOUNDARIES = ("surface", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_DEVIATION = 0.08  # of the coarsest size: how far a face may lie from its surface before the fit


def mesh_body(shapes: Shapes, sizes: Sizes, names: list[str]) -> MeshSlice:
    """The whole mesh, of tetrahedra and of prisms in thin covers, with the shapes as its `solids`.

    The regions are numbered in the order of `names`.
    """
    try:
        core, notes = _core(shapes, sizes, 0.0)
    except MesherError as first:
        try:
            core, notes = _core(shapes, sizes, 0.41)
        except MesherError as second:
            raise RunError(f"meshing failed twice: {second}; try another mesh.size_factor") from None
        notes.append(f"mesh: {first}; a second attempt, from a shifted lattice, succeeded")
    open_slivers(core, shapes.body.crop)
    fit(core, shapes)
    points, prisms, holes = covered(core, shapes)
    cells = [block for block in (CellBlock(TETRAHEDRON, core.nodes, core.tags), prisms) if len(block)]
    used = np.unique(np.concatenate([block.nodes.ravel() for block in cells]))
    points = points[used]
    for block in cells:
        block.nodes = np.searchsorted(used, block.nodes)
        block.tags = np.array([names.index(name) for name in shapes.names])[block.tags]
    facets = _outer_facets(points, cells, shapes.body.crop)
    present = np.unique(np.concatenate([block.tags for block in facets])).tolist()
    return MeshSlice(
        MPI.COMM_SELF,
        points,
        cells,
        facets,
        {name: tag for tag, name in enumerate(names)},
        {_BOUNDARIES[tag]: tag for tag in present},
        warnings=[*shapes.body.notes, *notes, *holes],
        solids=shapes.regions | {WHOLE_BODY: shapes.whole},
    )


def _core(shapes: Shapes, sizes: Sizes, shift: float) -> tuple[Tetrahedra, list[str]]:
    mesh = cut(lattice(shapes, sizes, shift), shapes, sizes)
    if not len(mesh.nodes):
        raise InputError("mesh: the body is too thin to hold any cell; check mesh.unit and mesh.crop")
    mesh, notes = in_one_piece(mesh, shapes)
    deviation, count = _DEVIATION * sizes.coarsest, sizes.cell_count(shapes.whole)
    return remeshed(mesh, sizes(mesh.points), deviation, shapes.body.crop, count), notes


def _outer_facets(points: Floats, cells: list[CellBlock], box: Floats | None) -> list[CellBlock]:
    blocks = []
    for kind in (TRIANGLE, QUADRILATERAL):
        corners = len(kind.vertices)
        faces = [block.nodes[:, face] for block in cells for face in block.kind.faces if len(face) == corners]
        nodes = np.vstack([np.empty((0, corners), int), *faces])
        _, first, counts = np.unique(keys_of(nodes), return_index=True, return_counts=True)
        nodes = nodes[np.sort(first[counts == 1])]
        blocks.append(CellBlock(kind, nodes, boundary_tags(points, nodes, box)))
    return [block for block in blocks if len(block)]
