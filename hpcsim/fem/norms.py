"""How far a field is from a known function."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.bases.reference import tabulate
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.fem.spaces import Space
from hpcsim.mesh.cells import CellBlock
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats

Function = Callable[[Floats], Floats]  # of (..., 3) places


def errors(
    space: Space,
    blocks: Sequence[CellBlock],
    values: Floats,
    exact: Function,
    gradient: Function | None = None,
    up_to_constant: bool = False,
) -> tuple[float, float]:
    """The errors in the L2 norm and in the broken H1 seminorm. Collective.

    `values` are at the owned unknowns' points.
    """
    mesh, sums = space.mesh, np.zeros(4)
    local = space.with_ghosts(space.conversion(None, to_values=False)(values))
    for part in space.parts([block.subset(block.nodes[:, 0] < mesh.owned) for block in blocks]):
        count, nodes = part.element.degree + 2, part.cells.nodes
        table, basis = tabulate(part.cells.kind, count), part.element.table(count)
        weights, places = Integrand(part.cells, count).measure(mesh), table.values @ mesh.points[nodes]
        miss = local[part.dofs] @ basis.values.T - exact(places)
        sums[:3] += weights.sum(), (weights * miss).sum(), (weights * miss**2).sum()
        if gradient is not None:
            slopes = kernels.field_gradients(mesh.points, nodes, table, basis, local[part.dofs])
            sums[3] += (weights * ((slopes - gradient(places)) ** 2).sum(axis=2)).sum()
    volume, mean, square, slope = allreduce(mesh.comm, sums)
    return float(np.sqrt(square - up_to_constant * mean**2 / volume)), float(np.sqrt(slope))
