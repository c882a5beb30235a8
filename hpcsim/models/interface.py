"""The interfaces between a model and the time loop: `Plan`, `Model`, and the state and tables they offer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.display import Display
from hpcsim.mesh.distributed import Mesh
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.clock import Stopwatch


@dataclass
class Group:
    """Arrays of a state whose last axis runs over unknowns with these ids, which do not depend on
    the ranks.
    """

    ids: Ints
    arrays: dict[str, Floats]
    physical: bool  # False for what only speeds up the solver, or is derived from the rest


@dataclass
class State:
    """Views of all that a model carries from step to step. Writing to them sets its state."""

    groups: dict[str, Group]
    shared: dict[str, NDArray[Any]]  # the same on all ranks


@dataclass
class Trace:
    """A few numbers that are sampled at a fixed rate and written to NAME.csv. `read` is collective."""

    name: str
    channels: list[str]
    rate: float  # per ms
    read: Callable[[int], Floats]  # after this many steps


@dataclass
class Crossings:
    """A few numbers that are watched in every step. NAME.csv tells when each rises through its level.

    After a crossing, the next one counts only once the number has fallen below its reset level.
    """

    name: str
    channels: list[str]
    levels: Floats
    reset_levels: Floats
    read: Callable[[int], Floats]


@dataclass
class Rows:
    """A table NAME.csv to which each step adds the rows that `read` returns."""

    name: str
    header: list[str]
    read: Callable[[], list[list[float]]]


class Progress(Protocol):
    """How far a run has come after `done` steps. It need know that only for the present step."""

    def time(self, done: int) -> float:
        """The simulated time in ms. Steady states count as 1, 2, ... instead."""

    def fraction(self, done: int) -> float:
        """The fraction of the run that is complete, which is exactly 1 at the end."""

    def count(self, done: int) -> str:
        """The number of steps as text, such as "12/400" if their total is known."""

    def where(self, done: int) -> str:
        """The point that the run has reached as text, such as "t = 1.5 ms"."""
        ...


@dataclass
class EvenSteps:
    """The `Progress` of a run with a fixed number of `steps`, each `dt` ms long."""

    dt: float
    steps: int

    def time(self, done: int) -> float:
        return done * self.dt

    def fraction(self, done: int) -> float:
        return done / self.steps

    def count(self, done: int) -> str:
        return f"{done}/{self.steps}"

    def where(self, done: int) -> str:
        return f"t = {done * self.dt:.6g} ms"


class Model(Protocol):
    """A simulation as the time loop sees it. Its methods are collective."""

    mesh: Mesh
    progress: Progress
    display: Display
    tables: list[Trace | Crossings | Rows]
    field_units: dict[str, str]

    @property
    def iterations(self) -> dict[str, int]:
        """The iterations since the model was built, by kind of solve. One kind is called `outer`."""

    def step(self, done: int) -> Floats:
        """Takes the step that follows `done` steps, and returns numbers to be summed over the ranks."""

    def end_step(self, done: int, sums: Floats) -> None:
        """Completes that step with the sums, as `take_step` does."""

    def field(self, name: str, done: int) -> Floats:
        """A field's values at the display's owned points, in `field_units`.

        This leaves the state as it is.
        """

    def beat_fields(self) -> Iterator[tuple[str, Floats]]:
        """Yields the maps of each beat so far in ms, like `field`, with names such as "2/activation"."""

    def fibre_fields(self) -> dict[str, NDArray[Any]]:
        """This rank's share of the rows of each field that lies along `Plan.fibre_geometry`, in mV."""

    def state(self) -> State:
        """Views of the state, which a checkpoint saves and a restart overwrites."""
        ...

    def notices(self, done: int) -> list[str]:
        """Warnings about the run so far."""


def take_step(model: Model, done: int, condition: Callable[[], bool] = lambda: False) -> bool:
    """Takes the step that follows `done` steps. Collective.

    Returns whether the condition holds on any rank afterwards, which costs no reduction of its own.
    """
    sums = allreduce(model.mesh.comm, np.append(model.step(done), condition()))
    model.end_step(done, sums[:-1])
    return bool(sums[-1])


class Plan(Protocol):
    """A job that has been checked against its mesh, before any solver is built.

    Its methods are collective.
    """

    mesh: Mesh
    facts: dict[str, Any]  # for summary.json; `unknowns` is one

    def warnings(self) -> list[str]:
        """Warnings about a job that will run, but may not give what its user wants."""
        ...

    def check_values(self) -> list[str]:
        """Raises what `build` would for a bad value, without building a solver.

        Returns lines on the run's size.
        """

    def build(self, clock: Stopwatch) -> Model:
        """Builds the solvers, and returns the model in its initial state."""
        ...

    def static_fields(self) -> dict[str, Floats]:
        """The fields that do not change with time, at the display's owned points."""

    def fibre_geometry(self) -> dict[str, NDArray[Any]]:
        """This rank's share of the rows that describe fibres apart from the mesh, if the model has such."""
