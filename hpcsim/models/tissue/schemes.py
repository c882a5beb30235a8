"""The time schemes. C(h) is the cell models' step, and T(h) the theta method for the block system.

Times are in ms, and `done` counts the steps that have been taken. All methods are collective.
"""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.models.tissue.compartments.linearised import LinearisedCurrent
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.models.tissue.compartments.patch_cells import PatchCells
from hpcsim.models.tissue.compartments.resting import Resting
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.solvers.diffusion import RECENT, Diffusion, diffusion_for
from hpcsim.models.tissue.solvers.system import BlockSystem, CableSolver, Term
from hpcsim.models.tissue.sources.applied import AppliedPotential
from hpcsim.models.tissue.sources.currents import Currents
from hpcsim.models.tissue.sources.junctions import Junctions
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import RunError


class Scheme(ABC):
    """Steps the membranes, and gives the potential that belongs to them."""

    diffusion: Diffusion
    resting: Resting | None = None
    _reacted: Floats | None = None  # what the cell models have added to V at the sentinels in this step

    def __init__(
        self,
        job: TissueJob,
        anatomy: Anatomy,
        equations: Equations,
        system: BlockSystem,
        strategy: Strategy,
        currents: Currents,
        cells: list[PatchCells],
        clock: Stopwatch,
    ) -> None:
        self._dt, self._theta, self._strategy = job.time.step, equations.theta, strategy
        self._currents, self._clock, self._layout = currents, clock, equations.layout
        self._transfer, self._potential_size = equations.compartments.transfer, anatomy.spaces.outer.owned
        self.membranes = Membranes(job, anatomy, equations.layout, cells)
        self._from_junction = equations.compartments.from_junction
        self.drive(anatomy.units, AppliedPotential())
        varying = self._prepare_reactions(job, anatomy)
        with clock("preconditioner"):
            self.diffusion = diffusion_for(system, strategy, varying)
        self._prepare()

    def drive(self, units: list[MotorUnit], outside: AppliedPotential) -> None:
        """Sets the units' discharges, and the potential that is applied from outside, before any step."""
        self.junctions, self.outside = Junctions(units, self._layout, self._from_junction), outside
        self.junctions.watch_for(self.membranes.rests, self.membranes.thresholds)

    def _prepare_reactions(self, job: TissueJob, anatomy: Anatomy) -> Term | None:
        """Returns the part of the ionic current that belongs to the matrix, if there is one."""
        self.membranes.compile()
        return None

    def _prepare(self) -> None:  # noqa: B027
        """Sets up whatever else a scheme needs, once the solvers are there."""

    def step(self, done: int) -> None:
        """Takes the step that follows `done` steps. The membranes keep any runaway to themselves."""
        self._wake(done)
        V, sentinels = self.membranes.V, self.junctions.sentinels
        before, self._reacted = V[sentinels], None
        try:
            self._advance(done)
        except RunError:
            self.membranes.refuse_runaway()  # which would be the cause of a solver's failure
            raise
        self.junctions.credit(before, V[sentinels], self._reacted, done * self._dt, (done + 1) * self._dt)

    def _wake(self, done: int) -> None:  # noqa: B027
        """Brings back the units that were skipped, and are needed in this step."""

    @abstractmethod
    def _advance(self, done: int) -> None: ...

    def potential(self, done: int, remember: bool) -> Floats:
        """The potential phi in mV after `done` steps, up to a constant, and without the applied one.

        With `remember`, later solves start from it.
        """
        phi, is_accurate = self._estimated_potential(done)
        if not is_accurate or self._strategy.output_potential == "solved" or self._currents.drive_phi:
            self.diffusion.static.solve_potential(self.sources(done), phi, remember)
        return phi

    def _estimated_potential(self, done: int) -> tuple[Floats, bool]:
        """Extrapolates phi from the steps' own, which belong to t + theta dt.

        Also returns whether that is accurate.
        """
        lately = (done - RECENT) * self._dt, done * self._dt
        # Where a stimulus switches, phi has a kink that no polynomial follows.
        has_kink = self.junctions.discharges.switch_within(*lately) or self._currents.switch_within(*lately)
        has_kink = has_kink or self.outside.acts_within(*lately)
        return self.diffusion.extrapolated(done, 1 - self._theta), done >= RECENT and not has_kink

    def sources(self, done: int) -> Floats:
        """The right-hand side of phi's own equation, g - R^T K_v V, in uA."""
        b = np.zeros(self._potential_size)
        self._subtract_coupling(b)
        g = self.applied(done)
        return b if g is None else g + b

    def _subtract_coupling(self, b: Floats) -> None:
        self.diffusion.compartments.add_coupling(self.membranes.deviation(), b, -1.0)

    @property
    def awake(self) -> list[int]:
        """The units that are being stepped. The others are uniform, and so no source of phi."""
        return list(range(len(self.membranes.rests))) if self.resting is None else self.resting.awake

    def applied(self, done: int) -> Floats | None:
        """The applied currents' part g of the sources, in uA, or None for zero."""
        return self._currents.loads(done * self._dt).g

    def current_membranes(self, with_gates: bool = False) -> Membranes:
        """The membranes, with the units at rest brought up to date."""
        if self.resting is not None:
            self.resting.update_membranes(with_gates)
        return self.membranes

    def _react(self, start: float, end: float) -> None:
        with self._clock("membrane"):
            awake = None if self.resting is None else self.resting.awake
            currents = self.junctions.currents(start, end)
            before = self.membranes.V[self.junctions.sentinels]
            self.membranes.advance(self.junctions.shape, currents, start, end - start, awake)
            change = self.membranes.V[self.junctions.sentinels] - before
            self._reacted = change if self._reacted is None else self._reacted + change
            if self.resting is not None:
                self.resting.advance(start, end - start)

    def _diffuse_through_midpoint(self, done: int, deviation: Floats, r: Floats | None) -> None:
        """Solves for u = theta V' + (1 - theta) V, and goes on from there to V'."""
        change = self._change(deviation, 0.0, r, done, self._theta)
        change *= 1 / self._theta
        self.membranes.V += self.membranes.to_values(change)

    def _change(self, before: Floats, explicit: float, r: Floats | None, done: int, share: float) -> Floats:
        """The change of V up to this share of the step, at which the applied currents are taken too."""
        during = done * self._dt, (done + 1) * self._dt
        loads, outside = (
            self._currents.loads((done + share) * self._dt, during),
            self.outside.at_compartments(*during),
        )
        for load in (
            loads.r,
            None if outside is None else -self.diffusion.compartments.stiffness_times(outside),
        ):
            if load is not None:
                r = share / self._theta * load + (0.0 if r is None else r)
        with self._clock("solver"):
            return self.diffusion.change(before, explicit, r, loads.g, done)


class Strang(Scheme):
    """Strang splitting: C(dt / 2), T(dt), C(dt / 2). With theta = 1/2 it is of second order."""

    def _advance(self, done: int) -> None:
        start, end = done * self._dt, (done + 1) * self._dt
        self._react(start, (start + end) / 2)
        self._diffuse(done)
        self._react((start + end) / 2, end)

    def _diffuse(self, done: int) -> None:
        self._diffuse_through_midpoint(done, self.membranes.deviation(), None)


class StrangOnCables(Strang):
    """Strang splitting where each cable diffuses by itself, so that units at rest may be left out."""

    def _prepare(self) -> None:
        self._cables = cast(CableSolver, self.diffusion.compartments)
        self._cables.relax(self.membranes.V, 0.0, [slice(0)])  # compiles
        if self._strategy.skip_rest:
            self.resting = Resting(self.membranes, self._layout)

    def _is_stimulated(self, done: int) -> bool:
        during = done * self._dt, (done + 1) * self._dt
        return self._currents.enter_cells(*during) or self.outside.acts_within(*during)

    def _wake(self, done: int) -> None:
        if self.resting is not None:
            is_firing = self.junctions.currents(done * self._dt, (done + 1) * self._dt) != 0
            self.resting.begin_step(done, is_firing | self._is_stimulated(done))

    def _active_parts(self) -> list[slice]:
        return [slice(None)] if self.resting is None else list(map(self._layout.of, self.resting.awake))

    def _diffuse(self, done: int) -> None:
        if self._is_stimulated(done):
            super()._diffuse(done)
        else:
            with self._clock("solver"):
                self._cables.relax(self.membranes.V, 1 / self._theta, self._active_parts())

    def _subtract_coupling(self, b: Floats) -> None:
        self._cables.add_coupling_of(self._active_parts(), self.membranes.V, b, -1.0)


class Godunov(Scheme):
    """Godunov splitting, of first order: C(dt), then T(dt), which solves for V' and phi at the step's end."""

    def _advance(self, done: int) -> None:
        explicit, r = (1 - self._theta) / self._theta, None
        if explicit and self._strategy.linear_solver in ("schur", "monolithic"):
            phi = self._transfer.times(self.potential(done, remember=False))
            r = -explicit * self.diffusion.compartments.stiffness_times(phi)
        self._react(done * self._dt, (done + 1) * self._dt)
        change = self._change(self.membranes.deviation(), explicit, r, done, 1.0)
        self.membranes.V += self.membranes.to_values(change)

    def _estimated_potential(self, done: int) -> tuple[Floats, bool]:
        return self.diffusion.extrapolated(done, 0.0), done > 0


class Unsplit(Scheme):
    """T(dt) with the linearised ionic current inside it: the theta, semi- and quasi-implicit schemes."""

    def _prepare_reactions(self, job: TissueJob, anatomy: Anatomy) -> Term:
        self._ionic = LinearisedCurrent(job, anatomy, self._layout, self.membranes)
        return self._ionic.times

    def _advance(self, done: int) -> None:
        deviation = self.membranes.deviation()
        with self._clock("membrane"):
            r = -self._ionic.begin(deviation)
        try:
            self._diffuse_through_midpoint(done, deviation, r)
        except RunError as error:  # c(V) is negative in the upstroke, and can outweigh the mass
            raise RunError(f"{error}; try a shorter time.step") from None
        self._ionic.end()
        self.membranes.look_for_runaway()


def scheme_for(strategy: Strategy) -> type[Scheme]:
    """The class that carries out this strategy's time scheme."""
    if strategy.scheme == "strang":
        return StrangOnCables if strategy.independent_cables else Strang
    return Godunov if strategy.scheme == "godunov" else Unsplit
