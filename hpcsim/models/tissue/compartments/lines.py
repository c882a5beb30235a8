"""Cables on a mesh whose lines are the fibres, where R selects each cable's nodes.

A line's tube is its nodes' share of the muscle. Its volumes and conductances are those of linear elements
with nodal quadrature, so these cables equal a continuum with that rule.
"""

import numpy as np

from hpcsim.fem.assembly.forms import load, stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import NodalAnatomy
from hpcsim.models.tissue.anatomy.conductivities import intracellular
from hpcsim.models.tissue.anatomy.fibre_set import FibreSet, Polylines
from hpcsim.models.tissue.anatomy.fibres import ALONG, INSIDE
from hpcsim.models.tissue.compartments.cables import Cables
from hpcsim.models.tissue.compartments.layout import NodalLayout, arrange
from hpcsim.models.tissue.solvers.system import Transfer
from hpcsim.parallel.collective import together
from hpcsim.support.arrays import Floats


def cables_on_lines(
    job: TissueJob, anatomy: NodalAnatomy, capacitances: Floats
) -> tuple[NodalLayout, Cables]:
    """A cable for each unit on each line of its territory. Each rank has to own whole lines. Collective."""
    mesh, length, units = anatomy.mesh, anatomy.mesh.nodes_per_line, range(len(anatomy.units))
    at_lines = {name: values[: mesh.owned : length] for name, values in mesh.node_fields.items()}
    fractions_of = anatomy.territories.fractions(at_lines)
    fractions = np.array([fractions_of(unit) for unit in units])
    is_present = (fractions >= job.tissue.min_fraction) & at_lines[INSIDE].astype(bool)
    nodes = np.arange(mesh.owned, dtype=np.int32).reshape(-1, length)
    layout = arrange(anatomy, [nodes[own].ravel() for own in is_present])
    lines, owners = layout.dof_of[::length] // length, np.repeat(units, np.diff(layout.starts) // length)
    muscle = [Integrand(cells, "nodal") for cells in anatomy.muscle]
    paths = Polylines(
        mesh.points[: mesh.owned],
        np.arange(0, mesh.owned + 1, length),
        mesh.node_fields[ALONG][: mesh.owned],
        load(layout.space, muscle),
    )
    fibres = FibreSet(mesh.comm, paths, lines, fractions[owners, lines], owners)
    layout.fractions[:] = fibres.at_points(fibres.weights)
    known: dict[str, Floats] = {}

    def conductances(unit: int) -> Floats:
        """A unit's axial conductances in mS. Units mostly share their sigma_i, so the last result is kept."""
        if (name := repr(anatomy.units[unit].sigma_i)) not in known:
            known.clear()
            matrix = together(
                mesh.comm, lambda: stiffness(layout.space, intracellular(job, anatomy, unit, muscle))
            )
            known[name] = np.append(-matrix.diagonal(1), 0.0)[: mesh.owned]
            known[name][length - 1 :: length] = 0.0
        return known[name]

    transfer = Transfer(mesh.comm, layout.dof_of, mesh.owned)
    return layout, Cables(fibres, transfer, capacitances, conductances, job.weighting == "conservative")
