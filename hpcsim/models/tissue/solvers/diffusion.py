"""The linear part of a step, with the solver that suits the model, and the potential that it yields."""

import dataclasses

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.observers.lead_fields import can_spare_phi, wants_lead_fields
from hpcsim.models.tissue.solvers.increments import IncrementSolver
from hpcsim.models.tissue.solvers.iterative import CompartmentSolver, Term, eliminate
from hpcsim.models.tissue.solvers.monolithic import MonolithicSolver
from hpcsim.models.tissue.solvers.potential import PotentialBlock, StaticSolver
from hpcsim.models.tissue.solvers.schur import SchurSolver
from hpcsim.models.tissue.solvers.system import BlockSolver, BlockSystem, History, Settings
from hpcsim.parallel.memory import return_free_memory
from hpcsim.support.arrays import Floats

_GUESS_DEPTH = 6
RECENT = 3  # potentials kept, for quadratic extrapolation to the end of a step
_STATIC_RTOL = 1e-5


class Diffusion:
    def __init__(
        self,
        job: TissueJob,
        system: BlockSystem,
        strength_threshold: float,
        is_on_lines: bool,
        varying: Term | None,
    ) -> None:
        wanted = job.solver
        # A projection takes the matrix to be the same in every step.
        depth = _GUESS_DEPTH if wanted.first_guess == "projection" and varying is None else 0
        self.iterations, self.is_coupled = 0, job.has_potential and job.coupling == "two-way"
        # With lead fields, the steps' phi only has to be good enough for the membranes.
        self.has_lead_fields = wants_lead_fields(job, is_on_lines)
        self.phi_serves_output = not can_spare_phi(job, is_on_lines) or (
            bool(job.electrodes.channels) and not self.has_lead_fields
        )
        assert wanted.rtol is not None
        settings = Settings(wanted.rtol, wanted.max_iterations, depth, strength_threshold)
        self._solver: BlockSolver | None = None
        self._alone: IncrementSolver | None = None
        self._varying = varying
        self.block: CompartmentSolver
        return_free_memory()
        if not job.has_potential:
            self._alone = IncrementSolver(system, settings, varying)
            self.block = self._alone.block
            system.release()
            return
        self.block = eliminate(system, settings, varying)
        potential, lender = (
            PotentialBlock(system, along_lines=not self.is_coupled or not self.phi_serves_output),
            None,
        )
        if wanted.method == "schur":
            system.release()  # before multigrid takes its memory
        if self.is_coupled:
            if wanted.method == "schur":
                self._solver = SchurSolver(system, potential, self.block, settings, self.phi_serves_output)
                lender = self._solver.preconditioner
            else:
                self._solver = MonolithicSolver(system, potential, settings)
            depth = 0  # static solves are rare then, and start from the steps' potentials
        static = dataclasses.replace(settings, rtol=min(settings.rtol, _STATIC_RTOL), guess_depth=depth)
        self.static = StaticSolver(potential, static, lender)
        self._recent = np.zeros((RECENT, len(system.grounded)))
        system.release()
        # Each kernel is called once, so that compiling counts as set-up.
        phi = np.zeros(len(system.grounded))
        self.block.add_coupling(self.block.solve(None, phi), phi)

    def change(
        self, before: Floats, stiffness: float, r: Floats | None, g: Floats | None, done: int
    ) -> Floats:
        """u - before, for the right-hand sides (D - stiffness K_own) before + r, and g."""
        if self._alone is None:
            whole = self.block.mass_times(before)
            if stiffness:
                whole -= stiffness * self.block.stiffness_times(before)
            change = self._solve(whole if r is None else whole + r, g, done)
            change -= before
            return change
        b = self.block.stiffness_times(before)
        b *= -1 - stiffness
        if self._varying is not None:
            b -= self._varying(before)
        change, iterations = self._alone.solve(b if r is None else b + r)
        self.iterations += iterations
        return change

    def _solve(self, r: Floats, g: Floats | None, done: int) -> Floats:
        if self._solver is not None:
            phi = self._recent[done % RECENT]
            phi[:] = self._recent[(done - 1) % RECENT]
            u, iterations = self._solver.solve(r, g, phi)
        else:
            u, iterations = self.block.solve(r, None), 0
        self.iterations += iterations
        return u

    def extrapolated(self, done: int, ahead: float) -> Floats:
        """phi, this share of a step beyond the last one that was solved for."""
        weights, x = np.zeros(RECENT), ahead
        weights[(done - 1 - np.arange(3)) % RECENT] = (x + 1) * (x + 2) / 2, -x * (x + 2), x * (x + 1) / 2
        return weights @ self._recent

    def solve_potential(self, phi: Floats, b: Floats, remember: bool) -> None:
        """Improves phi until it is the potential of these sources."""
        iterations = self.static.solve(b, phi, remember)
        if not self.is_coupled and remember:
            self.iterations += iterations

    def history(self) -> History:
        if self._alone is not None:
            return self._alone.history()
        if self._solver is None:
            guesses = self.static.guesses
            return History(nodes=guesses.vectors("static"), shared=guesses.scalars("static"))
        history = self._solver.history()
        history.nodes["phi"] = self._recent
        return history
