"""Newton's method on a bordered system, with PETSc's nonlinear solver SNES."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcsim.linalg.bordered import Bordered, Linearisation
from hpcsim.linalg.krylov import blaming_options, reason_names
from hpcsim.linalg.options import set_defaults
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch

_REASONS = PETSc.SNES.ConvergedReason


class Problem(Protocol):
    """A nonlinear system for `Newton`. Collective.

    Each method takes the fields x, as (fields, owned nodes), and the border s.
    """

    is_linear: bool  # so that one exact update solves it

    def residual(self, x: Floats, s: Floats) -> tuple[Floats, Floats]:
        """The residuals of the fields' equations and of the border's."""
        ...

    def linearised(self, x: Floats, s: Floats) -> Linearisation:
        """The Jacobian at this state."""
        ...

    def judge(self, x: Floats, dx: Floats, ds: Floats) -> tuple[float, Floats, Floats]:
        """The size of an update relative to the solution, and the part of it that is safe to subtract."""


class Outcome(NamedTuple):
    """What a Newton solve ends with. `failure` is PETSc's reason, or None if it converged."""

    x: Floats
    s: Floats
    iterations: int
    failure: str | None


class Solver(Protocol):
    """A solver of a `Problem`, with its counts of Newton's iterations and of the linear solver's."""

    iterations: int
    linear_iterations: int

    def rehearse(self, problem: Problem, x: Floats, s: Floats) -> None: ...

    def solve(self, problem: Problem, x: Floats, s: Floats) -> Outcome: ...


class Newton:
    """A damped Newton `Solver`. Collective.

    It has converged once an update is below the tolerance, since residuals say little where rates are fast.
    """

    def __init__(self, system: Bordered, tolerance: float, max_iterations: int, clock: Stopwatch) -> None:
        self._system, self._tolerance, self._clock = system, tolerance, clock
        self.iterations, self.linear_iterations, self._size = 0, 0, np.inf
        self._problem: Problem
        prefix = system.krylov.ksp.getOptionsPrefix()
        set_defaults(prefix, {"snes_linesearch_type": "basic", "snes_max_it": max_iterations})
        self._vector, residual = system.operator.createVecs()
        self._snes = snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(prefix)
        snes.setKSP(system.krylov.ksp)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._jacobian, system.operator)
        with blaming_options(prefix.rstrip("_")):
            snes.setFromOptions()
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._test)

    def solve(self, problem: Problem, x: Floats, s: Floats) -> Outcome:
        """Solves from the first guess x and s. A failure to converge is returned, and not raised."""
        self._problem, self._size = problem, np.inf
        self._system.pack(x, s, self._vector)
        try:
            with np.errstate(all="ignore"):
                self._snes.solve(None, self._vector)
        except PETSc.Error as error:
            raise (error.__cause__ or error) from None
        reason, count = self._snes.getConvergedReason(), self._snes.getIterationNumber()
        self.iterations += count
        self.linear_iterations += self._snes.getLinearSolveIterations()
        failure = None if reason > 0 else reason_names(_REASONS).get(reason, str(reason))
        return Outcome(*self._system.unpack(self._vector), count, failure)

    def rehearse(self, problem: Problem, x: Floats, s: Floats) -> None:
        """Compiles the problem's kernels, and has PETSc check its options."""
        problem.residual(x, s)
        self._system.update(problem.linearised(x, s))
        self._system.configure()

    def _residual(self, _snes: Any, vector: PETSc.Vec, residual: PETSc.Vec) -> None:
        with self._clock("assembly"):
            self._system.pack(*self._problem.residual(*self._system.unpack(vector)), residual)

    def _jacobian(self, _snes: Any, vector: PETSc.Vec, *_: Any) -> None:
        with self._clock("assembly"):
            self._system.update(self._problem.linearised(*self._system.unpack(vector)))
        with self._clock("preconditioner"):
            self._system.prepare()

    def _damp(self, vector: PETSc.Vec, step: PETSc.Vec) -> bool:
        dx, ds = self._system.unpack(step)
        self._size, *safe = self._problem.judge(self._system.unpack(vector)[0], dx, ds)
        if safe[0] is not dx:
            self._system.pack(safe[0], safe[1], step)
        return safe[0] is not dx

    def _test(self, snes: Any, iteration: int, _norms: Any) -> int:
        if self._size < self._tolerance:
            return int(_REASONS.CONVERGED_SNORM_RELATIVE)
        return int(_REASONS.DIVERGED_MAX_IT if iteration >= snes.getTolerances()[3] else 0)
