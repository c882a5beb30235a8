"""The compartments' block when each fibre is a cable: one tridiagonal system a rank, factorised once."""

from functools import cached_property

import numpy as np

from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.models.tissue.solvers.system import Transfer
from hpcsim.support.arrays import Floats, Ints


def row_diagonal(band: Floats) -> Floats:
    """The diagonal of the symmetric tridiagonal matrix with this band whose rows sum to zero."""
    diagonal = -band
    diagonal[1:] -= band[:-1]
    return diagonal


class TridiagonalSolver:
    """A `CableSolver`. The bands `own` and `coupling` of K_own and K_v are 0 at the end of each cable.

    `mass` holds the row sums of D, which is diagonal unless it has a `mass_band`.
    """

    iterations = 0

    def __init__(
        self, transfer: Transfer, mass: Floats, own: Floats, coupling: Floats, mass_band: Floats | None = None
    ) -> None:
        self._transfer, self._site_of = transfer, transfer.site_of
        self._mass, self._own, self._coupling = mass, own, coupling
        self._mass_band, self._lower = mass_band, own.copy() if mass_band is None else own + mass_band
        self._inverse_pivots = mass + row_diagonal(self._lower)
        kernels.factorise(self._inverse_pivots, self._lower)
        self._work = np.empty_like(mass)

    @cached_property
    def _in_order(self) -> Ints:
        return np.arange(len(self._mass), dtype=self._site_of.dtype)

    def mass_times(self, u: Floats) -> Floats:
        product = self._mass * u
        if self._mass_band is not None:
            kernels.add_product(product, self._in_order, self._mass_band, u, 1.0)
        return product

    def stiffness_times(self, u: Floats) -> Floats:
        product = np.zeros_like(u)
        kernels.add_product(product, self._in_order, self._own, u, 1.0)
        return product

    def add_coupling(self, u: Floats, target: Floats, factor: float = 1.0) -> None:
        self.add_coupling_of([slice(None)], u, target, factor)

    def add_coupling_of(self, parts: list[slice], u: Floats, target: Floats, factor: float) -> None:
        only_selects = self._transfer.interpolation is None
        loads = target if only_selects else np.zeros(self._transfer.sites)
        for part in parts:
            kernels.add_product(loads, self._site_of[part], self._coupling[part], u[part], factor)
        if not only_selects:
            target += self._transfer.from_sites(loads)

    def relax(self, u: Floats, share: float, parts: list[slice]) -> None:
        for part in parts:
            factors = self._own[part], self._inverse_pivots[part], self._lower[part]
            kernels.relax(u[part], share, *factors, self._work)

    def solve(self, r: Floats | None, phi: Floats | None) -> Floats:
        if phi is None:
            u = np.zeros_like(self._mass) if r is None else r.copy()
        else:
            u, source = np.empty_like(self._mass), self._transfer.at_sites(phi).view()
            source.flags.writeable = False  # PETSc's arrays are read-only; one signature serves both
            kernels.subtract_product(u[:0] if r is None else r, self._own, source, self._site_of, u)
        kernels.substitute(self._inverse_pivots, self._lower, u)
        return u
