"""The linear part of a time step, for the monodomain, for one-way coupling and for two-way coupling.

Each finds the change u - before, where u solves the block system with the right-hand sides
(D - explicit K_own) before + r and g. All methods are collective.
"""

from abc import ABC, abstractmethod

import numpy as np

from hpcsim.linalg.guess import Projection
from hpcsim.models.tissue.solvers.block_cycles import BlockCycleSolver
from hpcsim.models.tissue.solvers.iterative import IterativeSolver
from hpcsim.models.tissue.solvers.monolithic import MonolithicSolver
from hpcsim.models.tissue.solvers.potential import PotentialBlock, StaticSolver
from hpcsim.models.tissue.solvers.schur import SchurSolver
from hpcsim.models.tissue.solvers.system import BlockSolver, BlockSystem, History, Term
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.memory import return_free_memory
from hpcsim.support.arrays import Floats

RECENT = 3  # potentials that are kept, for quadratic extrapolation to the end of a step


class Diffusion(ABC):
    """What a time scheme needs of the linear solvers."""

    static: StaticSolver  # in the models that have a potential

    def __init__(self, system: BlockSystem, strategy: Strategy, varying: Term | None) -> None:
        return_free_memory()
        self.compartments = system.compartments.solver(strategy, varying)
        self._potential_size, self._varying = len(system.grounded), varying

    @abstractmethod
    def change(
        self, before: Floats, explicit: float, r: Floats | None, g: Floats | None, done: int
    ) -> Floats:
        """Returns u - before in mV, in the step that follows `done` steps. None stands for zero."""

    @abstractmethod
    def iterations(self) -> dict[str, int]:
        """The Krylov iterations so far: `outer` ones, and any `inner` and `static` ones."""

    @abstractmethod
    def history(self) -> History:
        """What a checkpoint keeps of the solvers."""

    def extrapolated(self, done: int, ahead: float) -> Floats:
        """Extrapolates phi to `ahead` steps beyond the last that a step solved for.

        It is zero if steps solve for none.
        """
        return np.zeros(self._potential_size)

    def _right_hand_side(self, before: Floats, explicit: float, r: Floats | None) -> Floats:
        whole = self.compartments.mass_times(before)
        if explicit:
            whole -= explicit * self.compartments.stiffness_times(before)
        return whole if r is None else whole + r

    def _residual(self, before: Floats, explicit: float, r: Floats | None) -> Floats:
        """The right-hand side of the compartments' equations for the change u - before."""
        b = self.compartments.stiffness_times(before)
        b *= -1 - explicit
        if self._varying is not None:
            b -= self._varying(before)
        return b if r is None else b + r

    def _compile(self) -> None:
        """Calls each kernel once, so that compiling counts as set-up."""
        phi = np.zeros(self._potential_size)
        self.compartments.add_coupling(self.compartments.solve(None, phi), phi)


class MonodomainDiffusion(Diffusion):
    """The monodomain's diffusion.

    It solves for the change, so that the tolerance measures activity and not level.
    """

    def __init__(self, system: BlockSystem, strategy: Strategy, varying: Term | None) -> None:
        super().__init__(system, strategy, varying)
        assert isinstance(self.compartments, IterativeSolver)
        self._krylov = self.compartments.krylov
        size = len(system.compartments.transfer.site_of)
        self._guesses = Projection(system.comm, size, strategy.guess_depth, not system.is_nonsymmetric)
        system.release()

    def change(
        self, before: Floats, explicit: float, r: Floats | None, g: Floats | None, done: int
    ) -> Floats:
        b, change = self._residual(before, explicit, r), np.zeros_like(before)
        is_projected = self._guesses.guess(b, change)
        if self._krylov.solve(b, change, from_zero=not is_projected):
            self._guesses.remember(change, self._krylov.image)
        return change

    def iterations(self) -> dict[str, int]:
        return {"outer": self._krylov.iterations}

    def history(self) -> History:
        return History(self._guesses.vectors("increments"), shared=self._guesses.scalars("increments"))


class OneWayDiffusion(Diffusion):
    """Solves for the compartments without phi.

    The solves for the traces' potential count as the outer ones.
    """

    def __init__(self, system: BlockSystem, strategy: Strategy, varying: Term | None) -> None:
        super().__init__(system, strategy, varying)
        block = PotentialBlock(system, strategy)
        system.release()  # before multigrid takes its memory
        self.static = StaticSolver(block, strategy, strategy.guess_depth, None)
        self._compile()

    def change(
        self, before: Floats, explicit: float, r: Floats | None, g: Floats | None, done: int
    ) -> Floats:
        change = self.compartments.solve(self._right_hand_side(before, explicit, r), None)
        change -= before
        return change

    def iterations(self) -> dict[str, int]:
        outer = self.static.remembered_iterations
        return {
            "outer": outer,
            "inner": self.compartments.iterations,
            "static": self.static.iterations - outer,
        }

    def history(self) -> History:
        guesses = self.static.guesses
        return History(nodes=guesses.vectors("static"), shared=guesses.scalars("static"))


class CoupledDiffusion(Diffusion):
    """Solves for the compartments and the potential together, as two-way coupling needs."""

    def __init__(self, system: BlockSystem, strategy: Strategy, varying: Term | None) -> None:
        super().__init__(system, strategy, varying)
        block, lender = PotentialBlock(system, strategy), None
        self._solver: BlockSolver
        if strategy.linear_solver == "schur":
            system.release()  # before multigrid takes its memory
            self._solver = solver = self._schur_solver(system, block, strategy)
            lender = solver.preconditioner
        else:
            self._solver = MonolithicSolver(system, block, strategy)
            system.release()
        # Static solves start from the steps' potentials, so they need no earlier solutions of their own.
        self.static = StaticSolver(block, strategy, 0, lender)
        self._recent, self._outer = np.zeros((RECENT, self._potential_size)), 0
        self._compile()

    def _schur_solver(
        self, system: BlockSystem, block: PotentialBlock, strategy: Strategy
    ) -> SchurSolver | BlockCycleSolver:
        return SchurSolver(system, block, self.compartments, strategy)

    def change(
        self, before: Floats, explicit: float, r: Floats | None, g: Floats | None, done: int
    ) -> Floats:
        change = self._solve(self._right_hand_side(before, explicit, r), g, done)
        change -= before
        return change

    def _solve(self, r: Floats, g: Floats | None, done: int) -> Floats:
        phi = self._recent[done % RECENT]
        phi[:] = self._recent[(done - 1) % RECENT]
        u, iterations = self._solver.solve(r, g, phi)
        self._outer += iterations
        return u

    def extrapolated(self, done: int, ahead: float) -> Floats:
        weights, x = np.zeros(RECENT), ahead
        weights[(done - 1 - np.arange(3)) % RECENT] = (x + 1) * (x + 2) / 2, -x * (x + 2), x * (x + 1) / 2
        return weights @ self._recent

    def iterations(self) -> dict[str, int]:
        return {"outer": self._outer, "inner": self.compartments.iterations, "static": self.static.iterations}

    def history(self) -> History:
        history = self._solver.history()
        history.nodes["phi"] = self._recent
        return history


class BlockCycleDiffusion(CoupledDiffusion):
    """Two-way coupling without inner solves.

    It solves for the change, so that the tolerance measures activity and not level.
    """

    def _schur_solver(
        self, system: BlockSystem, block: PotentialBlock, strategy: Strategy
    ) -> BlockCycleSolver:
        assert isinstance(self.compartments, IterativeSolver)
        return BlockCycleSolver(system, block, self.compartments, strategy)

    def change(
        self, before: Floats, explicit: float, r: Floats | None, g: Floats | None, done: int
    ) -> Floats:
        sources = np.zeros(self._potential_size) if g is None else g.copy()
        self.compartments.add_coupling(before, sources, -1.0)
        return self._solve(self._residual(before, explicit, r), sources, done)


_BY_SOLVER: dict[str, type[Diffusion]] = {
    "monodomain": MonodomainDiffusion,
    "one-way": OneWayDiffusion,
    "schur": CoupledDiffusion,
    "monolithic": CoupledDiffusion,
}


def diffusion_for(system: BlockSystem, strategy: Strategy, varying: Term | None) -> Diffusion:
    """Builds the strategy's solvers, and frees the system's matrices. Collective."""
    kind = BlockCycleDiffusion if strategy.block_cycles else _BY_SOLVER[strategy.linear_solver]
    return kind(system, strategy, varying)
