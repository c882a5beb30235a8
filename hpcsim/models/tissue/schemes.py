"""The time schemes. C(h) is the cell models' step, and T(h) the theta method for the block system.

strang     C(dt / 2), T(dt), C(dt / 2). T solves for u = theta V' + (1 - theta) V, so its phi
           belongs to the time t + theta dt.
godunov    C(dt), T(dt). T solves for V' and phi at the end of the step.
the others T(dt) as in strang, with the ionic current inside it: see linearised.py.
"""

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.compartments.linearised import LinearisedCurrent
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.models.tissue.compartments.resting import Resting
from hpcsim.models.tissue.equations import Discretisation
from hpcsim.models.tissue.solvers.diffusion import RECENT, Diffusion
from hpcsim.models.tissue.solvers.iterative import TridiagonalSolver
from hpcsim.models.tissue.sources.currents import Currents
from hpcsim.models.tissue.sources.junctions import Junctions
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import RunError

# The mass is divided by theta. This much changes the explicit method by a millionth of its own error.
_LEAST_THETA = 1e-6


class Stepper:
    def __init__(
        self,
        job: TissueJob,
        anatomy: Anatomy,
        discretisation: Discretisation,
        currents: Currents,
        clock: Stopwatch,
    ) -> None:
        self._scheme, self._dt, self._theta = (
            job.time.scheme,
            job.time.step,
            max(job.time.theta or 0, _LEAST_THETA),
        )
        self._currents, self._clock, self._P = currents, clock, discretisation.transfer
        self._layout = layout = discretisation.compartments
        self._phi_size = anatomy.spaces.outer.owned
        self.membranes = Membranes(job, anatomy, layout)
        self.junctions = Junctions(anatomy.units, layout)
        self._ionic = None if job.time.is_split else LinearisedCurrent(job, anatomy, layout, self.membranes)
        with clock("assembly"):
            system = discretisation.system(self._theta * self._dt)
        with clock("preconditioner"):
            threshold = 0.25 if discretisation.has_compact_stencil else 0.7
            varying = self._ionic.times if self._ionic else None
            self.diffusion = Diffusion(job, system, threshold, discretisation.quadrature == "nodal", varying)
        if job.time.is_split:
            self.membranes.compile()
        # Each line is then a cable by itself.
        block, is_alone = (
            self.diffusion.block,
            not (self.diffusion.is_coupled or currents.start_before(np.inf)),
        )
        self._cables = (
            block if isinstance(block, TridiagonalSolver) and is_alone and self._scheme == "strang" else None
        )
        can_rest = self._cables is not None and len(layout.patches) == len(anatomy.units)
        self.resting = Resting(self.membranes, layout) if can_rest and job.solver.skip_rest else None
        if self._cables is not None:
            self._cables.relax(self.membranes.V, 0.0, slice(0))  # compiles

    def step(self, done: int) -> None:
        start, end = done * self._dt, (done + 1) * self._dt
        if self.resting is not None:
            self.resting.begin_step(done, self.junctions.currents(start, end) != 0)
        V, thresholds = self.membranes.V, self.membranes.thresholds
        was_excited = self.junctions.excited(V, thresholds)
        if self._scheme == "strang":
            self._react(start, (start + end) / 2)
            self._diffuse_through_midpoint(done)
            self._react((start + end) / 2, end)
        elif self._scheme == "godunov":
            needs_phi = self.diffusion.is_coupled and self._theta < 1
            phi = self.potential(done, remember=False) if needs_phi else None
            self._react(start, end)
            self._diffuse_to_end(done, phi)
        else:
            try:
                self._diffuse_through_midpoint(done)
            except RunError as error:  # c(V) is negative in the upstroke, and can outweigh the mass
                raise RunError(f"{error}; try a shorter time.step") from None
            self.membranes.refuse_runaway()
        self.junctions.credit(self.junctions.excited(V, thresholds) & ~was_excited, end)

    def potential(self, done: int, remember: bool) -> Floats:
        """phi after `done` steps, up to a constant."""
        time = done * self._dt
        if self._scheme == "godunov":
            phi, is_known = self.diffusion.extrapolated(done, 0.0), done > 0
        else:
            phi, lately = self.diffusion.extrapolated(done, 1 - self._theta), (time - RECENT * self._dt, time)
            # Where a stimulus switches, phi has a kink that no polynomial follows.
            has_kink = self.junctions.switches_within(*lately) or self._currents.switch_within(*lately)
            is_known = done >= RECENT and not has_kink and self.diffusion.phi_serves_output
        if not self.diffusion.is_coupled or not is_known or self._currents.drive_phi:
            self.diffusion.solve_potential(phi, self.sources(done), remember)
        return phi

    def sources(self, done: int) -> Floats:
        """The right-hand side of phi's own equation."""
        b = np.zeros(self._phi_size)
        if self._cables is None:
            self.diffusion.block.add_coupling(self.membranes.deviation(), b, -1.0)
        else:
            for part in self._active_parts():
                self._cables.add_coupling(self.membranes.V, b, -1.0, part)
        g = self._currents.loads(done * self._dt).g
        return b if g is None else g + b

    def _active_parts(self) -> list[slice]:
        return [slice(None)] if self.resting is None else list(map(self._layout.of, self.resting.awake))

    def current_membranes(self, with_gates: bool = False) -> Membranes:
        """The membranes, with the units at rest brought up to date."""
        if self.resting is not None:
            self.resting.show(with_gates)
        return self.membranes

    def _react(self, start: float, end: float) -> None:
        with self._clock("membrane"):
            awake = None if self.resting is None else self.resting.awake
            self.membranes.advance(
                self.junctions.shape, self.junctions.currents(start, end), start, end - start, awake
            )
            if self.resting is not None:
                self.resting.advance(start, end - start)

    def _diffuse_through_midpoint(self, done: int) -> None:
        if self._cables is not None:
            with self._clock("solver"):
                for part in self._active_parts():
                    self._cables.relax(self.membranes.V, 1 / self._theta, part)
            return
        deviation, r = self.membranes.deviation(), None
        if self._ionic is not None:
            with self._clock("membrane"):
                r = -self._ionic.begin(deviation)
        change = self._change(deviation, 0.0, r, done, self._theta)
        change *= 1 / self._theta
        self.membranes.V += self.membranes.to_values(change)
        if self._ionic is not None:
            self._ionic.end()

    def _diffuse_to_end(self, done: int, phi: Floats | None) -> None:
        explicit = (1 - self._theta) / self._theta
        r = None if phi is None else -explicit * self.diffusion.block.stiffness_times(self._P.spread(phi))
        self.membranes.V += self.membranes.to_values(
            self._change(self.membranes.deviation(), explicit, r, done, 1.0)
        )

    def _change(
        self, before: Floats, explicit: float, r: Floats | None, done: int, share_of_step: float
    ) -> Floats:
        """Up to this share of the step, where the currents are taken too."""
        during = (done * self._dt, (done + 1) * self._dt)
        loads = self._currents.loads((done + share_of_step) * self._dt, during)
        if loads.r is not None:
            r = share_of_step / self._theta * loads.r + (0.0 if r is None else r)
        with self._clock("solver"):
            return self.diffusion.change(before, explicit, r, loads.g, done)
