"""The block system of the potential phi and the compartments' potentials u, and what its solvers know of it.

    (D + K_own) u + K_own R phi = r
    R^T K_v u + (K_e + R^T K_v R) phi = g

D is the membranes' capacitance over the implicit part of a step. K_v is the intracellular stiffness, weighted
by the fractions. K_own is the same, unless the job leaves the fractions out of the first equation. Matrices
are in mS, potentials in mV and loads in uA.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hpcsim.linalg.matrices import one_per_row, rows_of_petsc, to_petsc, with_global_columns
from hpcsim.linalg.native.products import PetscMatrix
from hpcsim.linalg.preconditioners.multilevel import Levels
from hpcsim.models.tissue.strategy import Conditioning, Strategy
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.memory import return_free_memory
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Bools, Floats, Ints

Term = Callable[[Floats], Floats]


class Transfer:
    """The map R from phi's unknowns to the compartments' unknowns. Its methods are collective.

    R is a sparse `interpolation` to this rank's sites, followed by the choice of a site for each unknown.
    Without an interpolation the sites are phi's `owned` unknowns, so R only selects, and needs no messages.
    With `between`, the interpolation leads to fewer points, and this local matrix from those to the sites.
    """

    def __init__(
        self,
        comm: Comm,
        site_of: Ints,
        owned: int,
        interpolation: csr_array | None = None,
        between: csr_array | None = None,
    ) -> None:
        self.site_of, self._comm, self._between = site_of, comm, between
        self.interpolation = (
            None if interpolation is None else PetscMatrix(to_petsc(comm, interpolation, owned))
        )
        self.sites = next((part.shape[0] for part in (between, interpolation) if part is not None), owned)

    def at_sites(self, phi: Floats) -> Floats:
        """Interpolates phi to the sites."""
        values = phi if self.interpolation is None else self.interpolation(phi)
        return values if self._between is None else self._between @ values

    def from_sites(self, loads: Floats) -> Floats:
        """The transpose of `at_sites`."""
        loads = loads if self._between is None else loads @ self._between
        return loads if self.interpolation is None else self.interpolation.transposed(loads)

    def projected(self, matrix: csr_array) -> csr_array:
        """Takes a matrix among this rank's sites to phi's rows, with global columns."""
        if self._between is not None:
            matrix = csr_array(self._between.T @ matrix @ self._between)
        rows = with_global_columns(self._comm, matrix)
        if self.interpolation is None:
            return rows
        return rows_of_petsc(to_petsc(self._comm, rows).ptap(self.interpolation.matrix))

    def matrix(self) -> PETSc.Mat:
        """R itself."""
        local = one_per_row(np.ones(len(self.site_of)), self.site_of, self.sites)
        local = local if self._between is None else local @ self._between
        R = to_petsc(self._comm, with_global_columns(self._comm, local), local.shape[1])
        return R if self.interpolation is None else R.matMult(self.interpolation.matrix)

    def times(self, phi: Floats) -> Floats:
        """Returns R phi."""
        return self.at_sites(phi)[self.site_of]

    def transposed(self, u: Floats) -> Floats:
        """Returns R^T u."""
        return self.from_sites(np.bincount(self.site_of, u, minlength=self.sites).astype(float, copy=False))


class CompartmentMatrices(NamedTuple):
    """This rank's rows of D, K_own and K_v, with global columns.

    K_own is K_v itself where the two are equal.
    """

    D: csr_array
    K_own: csr_array
    K_v: csr_array


class CompartmentSolver(Protocol):
    """Products and solves with the compartments' block A = D + K_own. Its methods are collective."""

    @property
    def iterations(self) -> int:
        """The Krylov iterations of all its solves so far."""

    def mass_times(self, u: Floats) -> Floats:
        """Returns D u."""

    def stiffness_times(self, u: Floats) -> Floats:
        """Returns K_own u."""

    def add_coupling(self, u: Floats, target: Floats, factor: float = 1.0) -> None:
        """Adds factor R^T K_v u to `target`."""

    def solve(self, r: Floats | None, phi: Floats | None) -> Floats:
        """Returns the u with A u = r - K_own R phi. None stands for zero."""


class CableSolver(CompartmentSolver, Protocol):
    """A solver that can also work on some motor units alone. Each of the `parts` holds whole units."""

    def relax(self, u: Floats, share: float, parts: list[slice]) -> None:
        """Subtracts share A^-1 K_own u from u in these parts, in place."""

    def add_coupling_of(self, parts: list[slice], u: Floats, target: Floats, factor: float) -> None:
        """Does what `add_coupling` does, for a u that is uniform outside these parts."""


class Compartments(Protocol):
    """The discretised intracellular spaces: `Cables` or a `Continuum`. Its methods are collective."""

    transfer: Transfer
    has_one_stiffness: bool  # whether K_own is K_v

    def from_junction(self, unit: int, at: float) -> Floats:
        """Each of a unit's unknowns' distance in cm from its end plate, at the fraction `at` of its fibre."""

    def assemble(self) -> csr_array:
        """Builds the matrices, and returns R^T K_v R as rows of phi's matrix, with global columns."""

    def stiffness_ratio(self) -> float:
        """The diagonal of K_own over that of D, in the units that conduct across their fibres."""

    def memory_bytes(self) -> float:
        """About how much memory its solver takes on all ranks together."""

    def matrices(self) -> CompartmentMatrices:
        """The sparse matrices, for a solver of the whole system."""

    def solver(self, strategy: Strategy, varying: Term | None) -> CompartmentSolver:
        """Builds the solver of A. `varying` is a further term of A, which may change from solve to solve."""

    def release(self) -> None:
        """Frees the matrices, once the solvers have their own copies."""


@dataclass
class BlockSystem:
    """The assembled system on this rank."""

    comm: Comm
    compartments: Compartments
    K_phi: csr_array  # K_e + R^T K_v R; empty in the monodomain
    grounded: Bools  # the owned unknowns where phi = 0
    constant: Floats | None  # the coefficients of phi = 1, if phi is fixed only up to that
    phi_levels: Levels
    is_nonsymmetric: bool  # whether the stiffnesses themselves are not symmetric
    conditioning: Conditioning

    @property
    def is_symmetric(self) -> bool:
        """Whether the whole block system is symmetric."""
        return self.compartments.has_one_stiffness and not self.is_nonsymmetric

    def release(self) -> None:
        """Frees the matrices, once the solvers have their own copies."""
        self.compartments.release()
        self.K_phi = csr_array((0, 0))
        return_free_memory()


@dataclass
class History:
    """Views of what a solver carries from step to step. The last axis runs over the unknowns."""

    compartments: dict[str, Floats] = field(default_factory=dict)
    nodes: dict[str, Floats] = field(default_factory=dict)
    shared: dict[str, NDArray[Any]] = field(default_factory=dict)


class BlockSolver(Protocol):
    """A solver of the whole block system. Its methods are collective."""

    def solve(self, r: Floats, g: Floats | None, phi: Floats) -> tuple[Floats, int]:
        """Returns u and the outer iterations. phi comes in as the last solution, and is overwritten."""

    def history(self) -> History:
        """What a checkpoint keeps of the solver."""
