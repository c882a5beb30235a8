"""Cables on a mesh whose lines are the fibres, where R selects each cable's nodes.

A line's tube is its nodes' share of the muscle. Its volumes and conductances are those of linear elements
with nodal quadrature, so these cables equal a continuum with that rule.
"""

import numpy as np

from hpcsim.fem.assembly.forms import load, stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import NodalAnatomy
from hpcsim.models.tissue.anatomy.conductivities import intracellular, with_areas
from hpcsim.models.tissue.anatomy.fibres.fibre_set import FibreSet, Polylines
from hpcsim.models.tissue.anatomy.fibres.mapping import ALONG, INSIDE
from hpcsim.models.tissue.compartments.cables import Cables
from hpcsim.models.tissue.compartments.layout import NodalLayout, arrange
from hpcsim.models.tissue.solvers.system import Transfer
from hpcsim.parallel.collective import on_any_rank, together
from hpcsim.support.arrays import Bools, Floats
from hpcsim.support.errors import InputError


class Lines:
    """A rank's lines as tubes, with each unit's fraction on each. It has to own whole lines. Collective."""

    def __init__(self, job: TissueJob, anatomy: NodalAnatomy) -> None:
        self._job, self._anatomy, mesh = job, anatomy, anatomy.mesh
        self._length = length = mesh.nodes_per_line
        at_lines = {name: values[: mesh.owned : length] for name, values in mesh.node_fields.items()}
        self.fractions = np.array(
            list(map(anatomy.territories.fractions(at_lines), range(len(anatomy.units))))
        )
        self.is_present = (self.fractions >= job.tissue.min_fraction) & at_lines[INSIDE].astype(bool)
        self._muscle = [Integrand(cells, "nodal") for cells in anatomy.muscle]
        masses = self._muscle
        if anatomy.units[0].varying_Am is not None:  # a heart, which has one unit
            masses = together(mesh.comm, lambda: with_areas(anatomy, 0, self._muscle))
        self.paths = Polylines(
            mesh.points[: mesh.owned],
            np.arange(0, mesh.owned + 1, length),
            mesh.node_fields[ALONG][: mesh.owned],
            load(anatomy.spaces.inner, masses),
        )
        self._known: dict[str, Floats] = {}

    def conductances(self, unit: int) -> Floats:
        """A unit's axial conductances in mS. Units mostly share their sigma_i, so the last result is kept."""
        anatomy, mesh = self._anatomy, self._anatomy.mesh
        if (name := repr(anatomy.units[unit].sigma_i)) not in self._known:
            matrix = together(
                mesh.comm,
                lambda: stiffness(
                    anatomy.spaces.inner, intracellular(self._job, anatomy, unit, self._muscle)
                ),
            )
            self._known = {name: np.append(-matrix.diagonal(1), 0.0)[: mesh.owned]}
            self._known[name][self._length - 1 :: self._length] = 0.0
        return self._known[name]

    def cables(self, is_taken: Bools, capacitances: Floats) -> tuple[NodalLayout, Cables]:
        """A cable for each unit on each line that `is_taken` marks, as (units, lines)."""
        mesh, length = self._anatomy.mesh, self._length
        nodes = np.arange(mesh.owned, dtype=np.int32).reshape(-1, length)
        layout = arrange(self._anatomy, [nodes[own].ravel() for own in is_taken])
        if on_any_rank(mesh.comm, (layout.dof_of % length != np.arange(layout.size) % length).any()):
            raise InputError(
                "tissue.membrane: its regions cut across fibres that are solved as cables; "
                'give its parameters by formula, or set space.mass = "consistent"'
            )
        lines = layout.dof_of[::length] // length
        owners = np.repeat(np.arange(len(is_taken)), np.diff(layout.starts) // length)
        fibres = FibreSet(mesh.comm, self.paths, lines, self.fractions[owners, lines], owners)
        layout.fractions[:] = fibres.at_points(fibres.weights)
        transfer, is_weighted = (
            Transfer(mesh.comm, layout.dof_of, mesh.owned),
            self._job.weighting == "conservative",
        )
        return layout, Cables(fibres, transfer, capacitances, self.conductances, is_weighted)
