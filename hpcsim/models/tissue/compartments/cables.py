"""Compartments as cables. Fibre c fills the share w_c of its tube, and obeys the cable equation

    w_c M (Am Cm dV/dt + Am I_ion) + w_c A (V + R phi) = 0,

where M holds the tube's volumes, A is the one-dimensional stiffness of its axial conductances, and R gives
phi at the fibre's points. With `weighting = "source"`, w_c is left out of this equation.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpcsim.linalg.matrices import with_global_columns
from hpcsim.models.tissue.anatomy.fibres.fibre_set import FibreSet
from hpcsim.models.tissue.solvers.system import CompartmentMatrices, Term, Transfer
from hpcsim.models.tissue.solvers.tridiagonal import TridiagonalSolver, row_diagonal
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats

# With the junctions' shape and the schemes' work arrays; rounded up from benchmarks/memory.py.
_BYTES_PER_UNKNOWN = 200


class Cables:
    """`Compartments` on a `FibreSet`. The sites of the transfer are the vertices of its paths.

    `capacitances` holds each unit's Am Cm over the implicit part of a step, in mS/cm^3. `conductances` gives,
    for a unit, the whole tube's conductance in mS from each vertex to the next, and 0 at the end of a path.
    `overlaps` are the entries of M between each vertex and the next, in cm^3. Without them M is lumped.
    """

    def __init__(
        self,
        fibres: FibreSet,
        transfer: Transfer,
        capacitances: Floats,
        conductances: Callable[[int], Floats],
        is_weighted: bool,
        overlaps: Floats | None = None,
    ) -> None:
        self.fibres, self.transfer, self.has_one_stiffness = fibres, transfer, is_weighted
        self._capacitances, self._conductances = capacitances, conductances
        self._mass = self._own = self._coupling = np.empty(0)
        self._overlaps, self._mass_band = overlaps, None if overlaps is None else np.empty(0)

    def from_junction(self, unit: int, at: float) -> Floats:
        fibres, own = self.fibres, self.fibres.of(unit)
        lengths = fibres.at_points(fibres.paths.lengths[fibres.path_of], own)
        return np.abs(fibres.paths.arc_lengths[fibres.vertices(own)] - at * lengths)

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
        if self._overlaps is not None:
            self._mass_band = self._mass * (self._overlaps / fibres.paths.volumes)[vertices]
        return self._in_potential_rows()

    def _in_potential_rows(self) -> csr_array:
        transfer = self.transfer
        return transfer.projected(_tridiagonal(np.bincount(transfer.site_of, self._coupling, transfer.sites)))

    def stiffness_ratio(self) -> float:
        return 0.0

    def memory_bytes(self) -> float:
        return _BYTES_PER_UNKNOWN * float(allreduce(self.fibres.comm, len(self.transfer.site_of)))

    def matrices(self) -> CompartmentMatrices:
        comm = self.fibres.comm
        K_v = with_global_columns(comm, _tridiagonal(self._coupling))
        K_own = K_v if self.has_one_stiffness else with_global_columns(comm, _tridiagonal(self._own))
        D = _tridiagonal(0 * self._mass if self._mass_band is None else self._mass_band, self._mass)
        return CompartmentMatrices(with_global_columns(comm, D), K_own, K_v)

    def solver(self, strategy: Strategy, varying: Term | None) -> TridiagonalSolver:
        assert varying is None
        return TridiagonalSolver(self.transfer, self._mass, self._own, self._coupling, self._mass_band)

    def release(self) -> None:
        """The solver shares the bands, so there is nothing to free."""


def _tridiagonal(band: Floats, sums: Floats | float = 0.0) -> csr_array:
    """The symmetric matrix with this band whose rows have these sums."""
    if not len(band):
        return csr_array((0, 0))
    band = band.astype(float)
    matrix = diags_array([band[:-1], sums + row_diagonal(band), band[:-1]], offsets=[-1, 0, 1], format="csr")
    matrix.eliminate_zeros()
    return matrix
