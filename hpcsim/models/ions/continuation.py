"""Reaches the electrodes' targets and the reservoirs' values in stages that suit Newton's method."""

from dataclasses import dataclass

import numpy as np

from hpcsim.linalg.newton import Solver
from hpcsim.models.ions.equations import Equations
from hpcsim.support.arrays import Floats

_FIRST_STRIDE = 0.1  # V
_QUICK = 5  # iterations, after which the stride doubles


@dataclass
class Point:
    """A state x, with each electrode's potential V in volts and its mean current density in A/m^2.

    `resistances` are the electrodes' series resistances, in ohm m^2.
    """

    x: Floats
    V: Floats
    currents: Floats
    resistances: Floats

    @property
    def terminals(self) -> Floats:
        """The potentials in V that are applied or measured, outside the series resistances."""
        return self.V + self.resistances * self.currents


class NewtonError(Exception):
    """Newton's method has failed. The message says how, and at which potentials of the electrodes."""


class Continuation:
    """Solves for new targets of the electrodes, in stages if Newton's method needs them. Collective."""

    def __init__(self, equations: Equations, newton: Solver) -> None:
        self.equations, self._newton = equations, newton
        self._is_driven = np.array(
            [electrode.has_set_current for electrode in equations.electrodes], dtype=bool
        )

    def reach(self, start: Point, targets: Floats, patience: int) -> Point:
        """Goes from `start` to the targets, in V or A/m^2.

        Raises NewtonError after `patience` + 1 failures.
        """
        equations, solution = self.equations, self.equations.solution
        first = np.where(self._is_driven, start.currents, start.terminals)
        # Without U, a potential only sets rate constants.
        jump = np.abs(targets - first)[~self._is_driven].max(initial=0.0) if solution.has_potential else 0.0
        x, s, done, stride = start.x, start.V[equations.driven], 0.0, _FIRST_STRIDE / max(jump, _FIRST_STRIDE)
        while done < 1:
            share = 1.0 if done + stride > 1 - 1e-9 else done + stride
            equations.controls, held = targets, solution.held
            if share < 1:
                equations.controls = targets + (1 - share) * (first - targets)
                held = held + (1 - share) * (start.x - held)
            outcome = self._newton.solve(equations, np.where(solution.is_held, held, x), s)
            if outcome.failure is None:
                x, s, done = outcome.x, outcome.s, share
                stride *= 2 if outcome.iterations <= _QUICK else 1
            elif patience:
                stride, patience = (share - done) / 4, patience - 1
            else:
                raise NewtonError(
                    f"Newton's method failed ({outcome.failure}){self.describe(equations.potentials(s))}"
                )
        V = equations.potentials(s)
        return Point(x, V, equations.currents(x, V), equations.resistances)

    def describe(self, V: Floats) -> str:
        said = [
            f"{electrode.name} at {potential:.4g} V"
            + f" on the way to {control:.4g} A/m^2" * electrode.has_set_current
            for electrode, potential, control in zip(
                self.equations.electrodes, V, self.equations.controls, strict=True
            )
        ]
        return f" with {' and '.join(said)}" if said else ""

    @property
    def advice(self) -> str:
        limit = "a current beyond the limiting one has no solution; otherwise " * bool(self._is_driven.any())
        return (
            f"{limit}try finer cells at the electrodes ([[mesh.refine]]), or a larger solver.max_iterations"
        )
