"""The block system of a field phi and compartments u, each of which lives on a part of the mesh.

    (D + K_own) u + K_own P phi = r
    P^T K_v u + (K_e + P^T K_v P) phi = g

P writes phi in the compartments' space, and copies it to each compartment. Where the two spaces are the same
it needs no messages, for a rank owns the compartments of its unknowns.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hpcsim.linalg.matrices import to_petsc
from hpcsim.linalg.native.products import PetscMatrix
from hpcsim.linalg.preconditioners.multilevel import Levels
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.memory import return_free_memory
from hpcsim.support.arrays import Bools, Floats, Ints


class Transfer:
    """P. `embedding` takes phi's `owned` unknowns to the compartments' space, if that is another."""

    def __init__(self, comm: Comm, dof_of: Ints, owned: int, embedding: csr_array | None = None) -> None:
        self.dof_of = dof_of  # for each compartment unknown, the owned unknown of its space
        self.embedding = None if embedding is None else PetscMatrix(to_petsc(comm, embedding, owned))
        self.size = owned if embedding is None else embedding.shape[0]

    def embedded(self, phi: Floats) -> Floats:
        return phi if self.embedding is None else self.embedding(phi)

    def spread(self, phi: Floats) -> Floats:
        return self.embedded(phi)[self.dof_of]

    def gathered(self, u: Floats) -> Floats:
        """P^T u."""
        summed = np.bincount(self.dof_of, u, minlength=self.size).astype(float, copy=False)
        return summed if self.embedding is None else self.embedding.transposed(summed)


@dataclass
class BlockSystem:
    comm: Comm
    D: csr_array
    K_own: csr_array
    K_v: csr_array
    K_phi: csr_array  # K_e + P^T K_v P; empty where there is no phi
    P: Transfer
    grounded: Bools  # owned unknowns where phi = 0
    constant: Floats | None  # the coefficients of phi = 1, if phi is fixed only up to that
    u_levels: Levels
    phi_levels: Levels
    is_stiff: bool  # whether K_own so outweighs D that their sum needs multigrid
    is_skewed: bool  # whether the K themselves are not symmetric

    @property
    def has_one_stiffness(self) -> bool:
        return self.K_own is self.K_v

    @property
    def is_symmetric(self) -> bool:
        return self.has_one_stiffness and not self.is_skewed

    def release(self) -> None:
        """Frees the matrices, once the solvers have their own copies."""
        is_shared = self.has_one_stiffness
        self.D = self.K_own = self.K_phi = csr_array((0, 0))
        self.K_v = self.K_own if is_shared else csr_array((0, 0))
        return_free_memory()


@dataclass(frozen=True)
class Settings:
    rtol: float
    max_iterations: int
    guess_depth: int
    strength_threshold: float


@dataclass
class History:
    """Views of what a solver carries from step to step. The last axis runs over the unknowns."""

    compartments: dict[str, Floats] = field(default_factory=dict)
    nodes: dict[str, Floats] = field(default_factory=dict)
    shared: dict[str, NDArray[Any]] = field(default_factory=dict)


class BlockSolver(Protocol):
    def solve(self, r: Floats, g: Floats | None, phi: Floats) -> tuple[Floats, int]:
        """Returns u and the outer iterations. phi comes in as the last solution, and is overwritten."""

    def history(self) -> History: ...
