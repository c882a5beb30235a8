"""Compartments as cables. Fibre c fills the share w_c of its tube, and obeys the cable equation

    w_c M (Am Cm dV/dt + Am I_ion) + w_c A (V + R phi) = 0,

where M holds the tube's volumes, A is the one-dimensional stiffness of its axial conductances, and R gives
phi at the fibre's points. With `weighting = "source"`, w_c is left out of this equation.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpcsim.linalg.matrices import rows_of_petsc, to_petsc
from hpcsim.models.tissue.anatomy.fibre_set import FibreSet
from hpcsim.models.tissue.solvers.system import CompartmentMatrices, Term, Transfer
from hpcsim.models.tissue.solvers.tridiagonal import TridiagonalSolver, row_diagonal
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import Comm, allreduce, offsets
from hpcsim.support.arrays import Floats

# With the junctions' shape and the schemes' work arrays; rounded up from benchmarks/memory.py.
_BYTES_PER_UNKNOWN = 200


class Cables:
    """`Compartments` on a `FibreSet`. The sites of the transfer are the vertices of its paths.

    `capacitances` holds each unit's Am Cm over the implicit part of a step, in mS/cm^3. `conductances` gives,
    for a unit, the whole tube's conductance in mS from each vertex to the next, and 0 at the end of a path.
    """

    def __init__(
        self,
        fibres: FibreSet,
        transfer: Transfer,
        capacitances: Floats,
        conductances: Callable[[int], Floats],
        is_weighted: bool,
    ) -> None:
        self.fibres, self.transfer, self.has_one_stiffness = fibres, transfer, is_weighted
        self._capacitances, self._conductances = capacitances, conductances
        self._mass = self._own = self._coupling = np.empty(0)

    def positions(self, unit: int) -> tuple[Floats, Floats]:
        fibres, own = self.fibres, self.fibres.of(unit)
        lengths = fibres.at_points(fibres.paths.lengths[fibres.path_of], own)
        return fibres.paths.arc_lengths[fibres.vertices(own)], lengths

    def assemble(self) -> csr_array:
        fibres, vertices = self.fibres, self.transfer.site_of
        plain = np.empty(len(vertices))
        for unit in range(len(self._capacitances)):
            part = slice(*fibres.starts[[fibres.of(unit).start, fibres.of(unit).stop]])
            plain[part] = -self._conductances(unit)[vertices[part]]
        weights = fibres.at_points(fibres.weights)
        self._coupling = weights * plain
        self._own = self._coupling if self.has_one_stiffness else plain
        self._mass = fibres.paths.volumes[vertices] * (weights if self.has_one_stiffness else 1.0)
        self._mass *= fibres.at_points(self._capacitances[fibres.owners])
        at_sites = _tridiagonal(fibres.comm, np.bincount(vertices, self._coupling, self.transfer.sites))
        if self.transfer.interpolation is None:
            return at_sites
        return rows_of_petsc(to_petsc(fibres.comm, at_sites).ptap(self.transfer.interpolation.matrix))

    def stiffness_ratio(self) -> float:
        return 0.0

    def memory_bytes(self) -> float:
        return _BYTES_PER_UNKNOWN * float(allreduce(self.fibres.comm, len(self.transfer.site_of)))

    def matrices(self) -> CompartmentMatrices:
        comm = self.fibres.comm
        K_v = _tridiagonal(comm, self._coupling)
        K_own = K_v if self.has_one_stiffness else _tridiagonal(comm, self._own)
        return CompartmentMatrices(_tridiagonal(comm, 0 * self._mass, self._mass), K_own, K_v)

    def solver(self, strategy: Strategy, varying: Term | None) -> TridiagonalSolver:
        assert varying is None
        return TridiagonalSolver(self.transfer, self._mass, self._own, self._coupling)

    def release(self) -> None:
        """The solver shares the bands, so there is nothing to free."""


def _tridiagonal(comm: Comm, band: Floats, diagonal: Floats | None = None) -> csr_array:
    """This rank's rows with global columns. Without a `diagonal`, the rows sum to zero. Collective."""
    starts, band = offsets(comm, len(band)), band.astype(float)
    shape, first = (len(band), int(starts[-1])), starts[comm.rank]
    if not len(band):
        return csr_array(shape)
    diagonal = row_diagonal(band) if diagonal is None else diagonal
    own = diags_array([band[:-1], diagonal, band[:-1]], offsets=[-1, 0, 1], format="csr")
    own.eliminate_zeros()
    return csr_array((own.data, own.indices + first, own.indptr), shape=shape)
