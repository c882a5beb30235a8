"""Time stepping of the multidomain model. C(h) is the cell models' step, and T(h) the theta method.

strang     C(dt / 2), T(dt), C(dt / 2). T solves for u = theta V' + (1 - theta) V, so its phi
           belongs to the time t + theta dt.
godunov    C(dt), T(dt). T solves for V' and phi at the end of the step.
"""

import dataclasses

import numpy as np

from hpcsim.job.schema import Job
from hpcsim.linalg.elimination import eliminate
from hpcsim.linalg.monolithic import MonolithicSolver
from hpcsim.linalg.potential import PotentialBlock, StaticSolver
from hpcsim.linalg.schur import SchurSolver
from hpcsim.linalg.system import BlockSolver, BlockSystem, History, Settings
from hpcsim.models.interface import Group, State, Trace
from hpcsim.models.tissue.anatomy import Anatomy
from hpcsim.models.tissue.electrodes import referenced
from hpcsim.models.tissue.junctions import Junctions
from hpcsim.models.tissue.membranes import Membranes
from hpcsim.models.tissue.operators import Discretisation
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.collective import total
from hpcsim.support.memory import return_free_memory

_GUESS_DEPTH = 6
_RECENT = 3  # potentials kept, for quadratic extrapolation to the end of a step
_STATIC_RTOL = 1e-5


class TissueModel:
    def __init__(self, job: Job, anatomy: Anatomy, discretisation: Discretisation, clock: Stopwatch) -> None:
        self.mesh, self.iterations = anatomy.mesh, 0
        self._job, self._clock, self._boundaries = job, clock, anatomy.boundaries
        self._dt, self._theta = job.time.step, job.time.theta or 0.5
        self._electrodes, self._layout = anatomy.electrodes, discretisation.compartments
        self._membranes = Membranes(anatomy, self._layout, job.time)
        with clock("assembly"):
            system = discretisation.system(self._theta * self._dt)
            volumes = discretisation.volumes()
        self._volume_shares = volumes / total(self.mesh.comm, volumes.sum())
        self._junctions = Junctions(self.mesh, anatomy.units, self._layout)
        with clock("preconditioner"):
            self._build_solvers(system, 0.25 if discretisation.has_compact_stencil else 0.7)
        self._recent = np.zeros((_RECENT, self.mesh.owned))
        self.field_units = dict.fromkeys(job.output.fields, "mV")
        channels = job.electrodes.channels
        self.traces = [Trace("emg", channels, job.electrodes.rate, self._emg)] if channels else []
        system.release()
        self._compile()

    def _build_solvers(self, system: BlockSystem, strength_threshold: float) -> None:
        wanted = self._job.solver
        depth = _GUESS_DEPTH if wanted.first_guess == "projection" else 0
        settings = Settings(wanted.rtol or 0.0, wanted.max_iterations, depth, strength_threshold)
        return_free_memory()
        self.elimination = eliminate(system, settings.rtol)
        block, lender = PotentialBlock(system), None
        self._is_floating = block.is_floating
        self._solver: BlockSolver | None = None
        if wanted.method == "schur":
            system.release()  # before multigrid takes its memory
        if self._job.coupling == "two-way":
            if wanted.method == "schur":
                self._solver = SchurSolver(system, block, self.elimination, settings)
                lender = self._solver.preconditioner
            else:
                self._solver = MonolithicSolver(system, block, settings)
            depth = 0  # static solves are rare then, and start from the steps' potentials
        static = dataclasses.replace(settings, rtol=min(settings.rtol, _STATIC_RTOL), guess_depth=depth)
        self._static = StaticSolver(block, static, lender)

    def _compile(self) -> None:
        """Calls each kernel of a step once, so that compiling counts as set-up."""
        self._membranes.compile()
        nodes = np.zeros(self.mesh.owned)
        self.elimination.add_coupling(self.elimination.solve(None, nodes), nodes)

    def step(self, done: int) -> None:
        start, end = done * self._dt, (done + 1) * self._dt
        V, thresholds = self._membranes.V, self._membranes.thresholds
        was_excited = self._junctions.excited(V, thresholds)
        if self._job.time.scheme == "strang":
            self._react(start, (start + end) / 2)
            self._diffuse_from_midpoint(done)
            self._react((start + end) / 2, end)
        else:
            phi = None if self._solver is None else self._potential(done, remember=False)
            self._react(start, end)
            self._diffuse_to_end(done, phi)
        self._junctions.credit(self._junctions.excited(V, thresholds) & ~was_excited, end)

    def _react(self, start: float, end: float) -> None:
        with self._clock("membrane"):
            self._membranes.advance(self._junctions.shape, self._junctions.currents(start, end), end - start)
        self._membranes.refuse_runaway()

    def _diffuse_from_midpoint(self, done: int) -> None:
        # Relative to rest, which both equations ignore, so that tolerances measure the activity.
        V = self._membranes.V
        deviation = V - self._membranes.rest
        change = self._solve(self.elimination.mass_times(deviation), done, self._theta)
        change -= deviation
        change /= self._theta
        V += change

    def _diffuse_to_end(self, done: int, phi: Floats | None) -> None:
        deviation = self._membranes.V - self._membranes.rest
        r = self.elimination.mass_times(deviation)
        if self._theta < 1:
            inside = deviation if phi is None else deviation + phi[self._layout.node_of]
            r -= (1 - self._theta) / self._theta * self.elimination.stiffness_times(inside)
        np.add(self._membranes.rest, self._solve(r, done, 1.0), out=self._membranes.V)

    def _solve(self, r: Floats, done: int, share_of_step: float) -> Floats:
        with self._clock("solver"):
            if self._solver is None:
                return self.elimination.solve(r, None)
            during = (done * self._dt, (done + 1) * self._dt)
            g = self._boundaries.currents((done + share_of_step) * self._dt, during)
            phi = self._recent[done % _RECENT]
            phi[:] = self._recent[(done - 1) % _RECENT]
            u, iterations = self._solver.solve(r, g, phi)
            self.iterations += iterations
            return u

    def _potential(self, done: int, remember: bool) -> Floats:
        """phi after `done` steps, up to a constant."""
        time = done * self._dt
        if self._job.time.scheme == "godunov":
            phi, is_known = self._recent[(done - 1) % _RECENT].copy(), done > 0
        else:
            x = 1 - self._theta
            lagrange = np.zeros(_RECENT)
            lagrange[(done - 1 - np.arange(3)) % _RECENT] = (
                (x + 1) * (x + 2) / 2,
                -x * (x + 2),
                x * (x + 1) / 2,
            )
            phi = lagrange @ self._recent
            # Where a stimulus switches, phi has a kink that no polynomial follows.
            is_known = done >= _RECENT and not self._junctions.switches_within(
                time - _RECENT * self._dt, time
            )
        if self._solver is None or not is_known or self._boundaries.has_currents:
            g = self._boundaries.currents(time)
            b = np.zeros(self.mesh.owned) if g is None else g
            self.elimination.add_coupling(self._membranes.rest - self._membranes.V, b)
            iterations = self._static.solve(b, phi, remember)
            if self._solver is None and remember:
                self.iterations += iterations
        return phi

    def _gauge(self, phi: Floats) -> float:
        """Without a ground, phi's mean over the body is taken as zero."""
        return float(total(self.mesh.comm, self._volume_shares @ phi)) if self._is_floating else 0.0

    def _emg(self, done: int) -> Floats:
        phi = self._potential(done, remember=True)
        return referenced(self._electrodes.read(phi) - self._gauge(phi), self._job.electrodes)

    def field(self, name: str, done: int) -> Floats:
        if name == "phi":
            phi = self._potential(done, remember=False)
            return phi - self._gauge(phi)
        return self._membranes.on_nodes(None if name == "Vm" else int(name.removeprefix("Vm_")) - 1)

    def state(self) -> State:
        self._junctions.share_answers()
        if self._solver is None:
            guesses = self._static.guesses
            history = History(nodes=guesses.vectors("static"), shared=guesses.scalars("static"))
        else:
            history = self._solver.history()
            history.nodes["phi"] = self._recent
        groups = self._membranes.groups()
        groups["nodes"] = Group(self.mesh.node_ids[: self.mesh.owned], history.nodes, physical=False)
        if history.compartments:
            groups["compartment history"] = Group(self._membranes.ids(), history.compartments, physical=False)
        return State(groups, {**history.shared, "answered": self._junctions.answered})

    def notices(self, done: int) -> list[str]:
        cells = self._membranes
        return self._junctions.duds(cells.V, cells.rests, cells.thresholds, done * self._dt)
