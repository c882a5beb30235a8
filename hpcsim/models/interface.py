"""What a model offers the time loop. Every method is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from hpcsim.fem.display import Display
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.clock import Stopwatch


@dataclass
class Group:
    """Arrays whose last axis runs over unknowns with these ids, which are the same on any rank count."""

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
    """A few numbers that are sampled at a rate, into NAME.csv."""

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
    """NAME.csv gains the rows that each step yields."""

    name: str
    header: list[str]
    read: Callable[[], list[list[float]]]


class Progress(Protocol):
    """How far a run has come after `done` steps. Only for the present step need it know that."""

    def time(self, done: int) -> float:
        """In ms. Steady states count as 1, 2, ... instead."""

    def fraction(self, done: int) -> float:
        """Fraction of the run that is complete; exactly 1 at the end."""

    def count(self, done: int) -> str:
        """The steps, out of how many if that is known."""

    def where(self, done: int) -> str: ...


@dataclass
class EvenSteps:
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
    mesh: Mesh
    progress: Progress
    display: Display
    tables: list[Trace | Crossings | Rows]
    field_units: dict[str, str]

    @property
    def iterations(self) -> dict[str, int]:
        """The iterations since the model was built, by kind of solve. One kind is called `outer`."""

    def step(self, done: int) -> None:
        """Takes the step that follows `done` steps."""

    def field(self, name: str, done: int) -> Floats:
        """The values at the display's owned points. This leaves the state as it is."""

    def state(self) -> State: ...

    def notices(self, done: int) -> list[str]:
        """What a user should know about the run so far."""


class Plan(Protocol):
    """A job that has been checked against its mesh. No solver has been built yet."""

    mesh: Mesh
    facts: dict[str, Any]  # for summary.json; `unknowns` is one

    def warnings(self) -> list[str]: ...

    def check_values(self) -> list[str]:
        """Raises what `build` would for a bad value, without building a solver. Says how large the run is."""

    def build(self, clock: Stopwatch) -> Model: ...

    def static_fields(self) -> dict[str, Floats]:
        """What does not change with time, at the display's owned points."""
