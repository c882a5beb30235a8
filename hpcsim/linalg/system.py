"""The block system of a field phi on the nodes and compartments u that live on some of them.

    (D + K_own) u + K_own P phi = r
    P^T K_v u + (K_e + P^T K_v P) phi = g

P copies a node's value to the compartments there. It needs no messages, for a rank owns the
compartments of its nodes. The system is symmetric where K_own is K_v.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray
from scipy.sparse import csr_array

from hpcsim.support.arrays import Bools, Floats, Ints
from hpcsim.support.collective import Comm
from hpcsim.support.memory import return_free_memory


@dataclass
class BlockSystem:
    comm: Comm
    D: csr_array
    K_own: csr_array
    K_v: csr_array
    K_phi: csr_array  # K_e + P^T K_v P
    node_of: Ints  # P: the owned node of each compartment unknown
    grounded: Bools  # owned nodes where phi = 0

    @property
    def is_symmetric(self) -> bool:
        return self.K_own is self.K_v

    def release(self) -> None:
        """Frees the matrices, once the solvers have their own copies."""
        is_symmetric = self.is_symmetric
        self.D = self.K_own = self.K_phi = csr_array((0, 0))
        self.K_v = self.K_own if is_symmetric else csr_array((0, 0))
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
