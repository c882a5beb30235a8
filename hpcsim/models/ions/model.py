"""An electrochemical cell as the loop sees it: its step, its state, and what can be recorded of it."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.fem.display import Display
from hpcsim.fem.probes import Probes
from hpcsim.fem.spaces import Space
from hpcsim.job.ions.job import IonsJob
from hpcsim.linalg.banded import BandedNewton
from hpcsim.linalg.bordered import Bordered
from hpcsim.linalg.newton import Newton, Solver
from hpcsim.models.interface import Crossings, Group, Progress, Rows, State, Trace
from hpcsim.models.ions.continuation import Continuation, Point
from hpcsim.models.ions.equations import Equations
from hpcsim.models.ions.impedance import Impedance
from hpcsim.models.ions.steady import Steady
from hpcsim.models.ions.tables import Tables
from hpcsim.models.ions.transient import Transient
from hpcsim.parallel.collective import allreduce, global_min
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError, RunError, format_point


class IonsModel:
    """The `Model` of an electrochemical cell, in SI units. Collective."""

    def __init__(
        self, job: IonsJob, equations: Equations, probes: Probes, facts: dict[str, Any], clock: Stopwatch
    ) -> None:
        self._job, self._equations, self._facts, self._clock = (
            job,
            equations,
            facts,
            clock,
        )
        self._solution, self.mesh = equations.solution, equations.pattern.mesh
        self.display, method = Display(Space(self.mesh)), facts["solver"]["method"]
        is_direct, limits = method != "fieldsplit", (job.solver.tolerance, equations.most_iterations)
        equations.approximates = not is_direct
        self._newton: Solver
        if method == "banded":
            self._newton = BandedNewton(equations.pattern, self._solution.scales, *limits)
        else:
            unknowns = job.field_names, self._solution.scales, len(equations.driven)
            self._newton = Newton(
                Bordered(equations.pattern, job.solver_prefix, *unknowns, is_direct), *limits, clock
            )
        self._stepper = (Steady if job.time.steady else Transient)(job, Continuation(equations, self._newton))
        self.progress: Progress = self._stepper
        self._impedance = Impedance(job.impedance, equations, is_direct) if job.impedance else None
        self._point = Point(
            self._solution.initial.copy(),
            equations.resting.copy(),
            np.zeros(len(equations.electrodes)),
            equations.resistances,
        )
        # For each species, its lowest value so far, and that one's time and place.
        self._lowest = np.zeros((self._solution.count, 5))
        units = {"U": "V"} | dict.fromkeys(job.adsorbed, "coverage")
        self._tables = Tables(job, equations, probes)
        self.field_units = {name: units.get(name, "mol/m^3") for name in job.output.fields}
        self._rows: dict[str, list[float]] = {}
        self.tables: list[Trace | Crossings | Rows] = [
            Rows(name, header, functools.partial(self._rows_of, name))
            for name, header in self._tables.headers.items()
        ]
        # Each kernel is called once, so that compiling counts as set-up and bad options show before the run.
        equations.controls = np.where(
            [e.has_set_current for e in equations.electrodes], 0.0, equations.resting
        )
        self._newton.rehearse(equations, self._point.x, self._point.V[equations.driven])

    def _rows_of(self, name: str) -> list[list[float]]:
        return [self._rows[name]] if name in self._rows else []

    @property
    def iterations(self) -> dict[str, int]:
        linear = self._newton.linear_iterations + (self._impedance.iterations if self._impedance else 0)
        return {"outer": linear, "newton": self._newton.iterations}

    def step(self, done: int) -> Floats:
        self._solve(done)
        return np.empty(0)

    def end_step(self, done: int, sums: Floats) -> None:
        """The step has made its own reductions, which are few beside those of Newton's method."""

    def _solve(self, done: int) -> None:
        point, frequency = self._point, self._stepper.frequency(done)
        if self.mesh.comm.size > 1:
            self.mesh.comm.Bcast(point.V)  # a checkpoint gives them to rank 0 alone
        with self._clock("solver"):
            if self._impedance is not None and frequency is not None:
                Z = self._impedance.at(point, frequency)
                self._rows = {
                    "impedance": [point.terminals[self._impedance.electrode], frequency, Z.real, Z.imag]
                }
                return
            self._point = self._stepper.advance(point, done)
        self._record(self._point, self._stepper.seconds)

    def _record(self, point: Point, time: float) -> None:
        try:
            self._equations.transport.refuse_unsound_diffusivities(point.x)
        except InputError as error:
            raise RunError(str(error)) from None
        self._rows, c = self._tables.rows(point, time), point.x[: self._solution.count]
        is_lower = allreduce(self.mesh.comm, c.min(axis=1, initial=0.0), "min") < self._lowest[:, 0]
        for i in is_lower.nonzero()[0]:
            value, place = global_min(
                self.mesh.comm, (c[i].min(), self.mesh.points[c[i].argmin()]) if c.size else None
            )
            self._lowest[i] = value, time, *place
        self._note_facts()

    def _note_facts(self) -> None:
        self._facts["newton_iterations"] = self._newton.iterations
        self._facts["lowest_mol_per_m3"] = dict(
            zip(self._solution.names, self._lowest[:, 0].tolist(), strict=True)
        )
        if self._stepper.cutoff is not None:
            self._facts["cutoff"] = self._stepper.cutoff

    def field(self, name: str, _done: int) -> Floats:
        return self._point.x[self._job.field_names.index(name)]

    def beat_fields(self) -> Iterator[tuple[str, Floats]]:
        return iter(())

    def fibre_fields(self) -> dict[str, Floats]:
        return {}

    def state(self) -> State:
        point, nodes = self._point, self.mesh.node_ids[: self.mesh.owned]
        on_root = slice(len(point.V) * (self.mesh.comm.rank == 0))
        groups = {
            "concentrations": Group(
                nodes, dict(zip(self._job.field_names, point.x, strict=True)), physical=True
            ),
            "electrodes": Group(np.arange(len(point.V))[on_root], {"V": point.V[on_root]}, physical=True),
            "history": Group(nodes, self._stepper.memory, physical=False),
        }
        scans = {f"scan {k}": readout.memory for k, readout in self._tables.readouts.items()}
        return State(
            groups, {**self._stepper.shared, **scans, "currents": point.currents, "lowest": self._lowest}
        )

    def notices(self, _done: int) -> list[str]:
        """Warns of concentrations that fell below zero by more than the tolerances' share of their largest
        value.
        """
        self._note_facts()
        job, c = self._job, self._point.x[: self._solution.count]
        tolerance = max(job.solver.tolerance, 0.0 if job.time.steady else job.time.tolerance)
        scales = np.maximum(
            self._solution.scales[: len(c)], allreduce(self.mesh.comm, c.max(axis=1, initial=0.0), "max")
        )
        return [
            f"the concentration of {name} fell to {value:.3g} mol/m^3 at {format_point(place)}"
            + f" and t = {time:.4g} s" * (not self._job.time.steady)
            + "; refine the cells there"
            + ", or try space.mass = 'lumped'" * (self._job.space.mass != "lumped")
            for name, scale, (value, time, *place) in zip(
                self._solution.names, scales, self._lowest, strict=True
            )
            if value < -tolerance * scale
        ]
