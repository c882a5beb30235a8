"""The tissue's equations as a block system, in cm, ms, mV, mS and uF.

    f_k Am_k Cm_k dV_k/dt = div(f_k sigma_i_k grad(V_k + phi))                for each compartment k
    div(sigma_e grad phi) + sum_k div(f_k sigma_i_k grad(V_k + phi)) = 0

The bidomain has one compartment with f = 1. The monodomain has the first equation alone, without phi, and
with sigma_i and sigma_e in series. The compartments bring their own terms; this module adds the conductor's.
"""

import numpy as np
from scipy.sparse import csr_array

from hpcsim.fem.assembly.forms import load, stiffness
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.matrices import renumbered
from hpcsim.linalg.preconditioners.lines import stride_for
from hpcsim.linalg.preconditioners.multilevel import Levels
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, CableAnatomy, NodalAnatomy
from hpcsim.models.tissue.anatomy.conductivities import conductor
from hpcsim.models.tissue.anatomy.spaces import levels_of
from hpcsim.models.tissue.compartments.continuum import Continuum
from hpcsim.models.tissue.compartments.embedded import EmbeddedCables
from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.compartments.lines import Lines
from hpcsim.models.tissue.compartments.shared_lines import SharedLines
from hpcsim.models.tissue.discretisation import Discretisation
from hpcsim.models.tissue.solvers.system import BlockSystem, Compartments
from hpcsim.models.tissue.strategy import Conditioning
from hpcsim.parallel.collective import together
from hpcsim.parallel.memory import return_free_memory
from hpcsim.support.arrays import Floats

# The mass is divided by theta. This much changes the explicit method by a millionth of its own error.
_LEAST_THETA = 1e-6


class Equations:
    """The unknowns of a job, and on request its matrices. Creating it and its methods are collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, discretisation: Discretisation) -> None:
        self._job, self._anatomy, self.quadrature = job, anatomy, discretisation.quadrature
        self.theta = max(job.time.theta or 0, _LEAST_THETA)
        capacitances = np.array([unit.Am * unit.Cm / (self.theta * job.time.step) for unit in anatomy.units])
        self.compartments: Compartments
        self.layout: Layout
        if isinstance(anatomy, CableAnatomy):
            self.compartments = EmbeddedCables(job, anatomy, discretisation, capacitances)
            self.layout = self.compartments.layout
            return
        assert isinstance(anatomy, NodalAnatomy)
        if discretisation.shared_solutions:
            self.compartments = SharedLines(job, anatomy, capacitances)
            self.layout = self.compartments.layout
        elif discretisation.compartments == "cables":
            lines = Lines(job, anatomy)
            self.layout, self.compartments = lines.cables(lines.is_present, capacitances)
        else:
            self.compartments = Continuum(job, anatomy, discretisation, capacitances)
            self.layout = self.compartments.layout

    def volumes(self) -> Floats:
        """The integral of each of phi's basis functions, in cm^3."""
        cells = [Integrand(cells, self.quadrature) for cells in self._anatomy.mesh.cells]
        return load(self._anatomy.spaces.outer, cells)

    def assemble(self) -> BlockSystem:
        """Assembles the matrices of the compartments and of the potential."""
        anatomy, comm, outer = self._anatomy, self._anatomy.mesh.comm, self._anatomy.spaces.outer
        K_phi, levels, stride = self.compartments.assemble(), Levels(), 0.0
        if self._job.has_potential:
            return_free_memory()
            K_phi = K_phi + renumbered(together(comm, self._conductor), outer.rows, outer.count)
            if self.quadrature == "nodal" and anatomy.has_whole_lines:
                stride = stride_for(comm, K_phi, anatomy.mesh.nodes_per_line)
                levels = Levels(line_length=anatomy.mesh.nodes_per_line)
            else:
                levels = levels_of(outer, [np.arange(outer.owned)], [anatomy.grounds.free_nodes])
        return BlockSystem(
            comm,
            self.compartments,
            K_phi,
            grounded=anatomy.grounds.unknowns,
            constant=outer.constant() if anatomy.grounds.is_floating else None,
            phi_levels=levels,
            is_nonsymmetric=anatomy.spaces.is_nonsymmetric,
            conditioning=Conditioning(self.compartments.stiffness_ratio(), stride),
        )

    def _conductor(self) -> csr_array:
        """Assembles K_e, the stiffness of the extracellular space and the body."""
        anatomy, terms = self._anatomy, conductor(self._job, self._anatomy, self.quadrature)
        return stiffness(anatomy.spaces.outer, terms, anatomy.spaces.penalty, anatomy.grounds.facets)
