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
    """A few numbers that are watched in every step. NAME.csv tells when each rises through its level."""

    name: str
    channels: list[str]
    levels: Floats
    read: Callable[[int], Floats]


class Model(Protocol):
    mesh: Mesh
    display: Display
    traces: list[Trace]
    crossings: list[Crossings]
    field_units: dict[str, str]

    @property
    def iterations(self) -> int:
        """Outer Krylov iterations since the model was built."""

    def step(self, done: int) -> None:
        """Takes the step that follows `done` steps."""

    def field(self, name: str, done: int) -> Floats:
        """The values at the display's owned points. This leaves the state as it is."""

    def state(self) -> State: ...

    def notices(self, done: int) -> list[str]:
        """What a user should know about the run so far."""


class Plan(Protocol):
    """A job that has been checked against its mesh. Nothing costly has been built yet."""

    mesh: Mesh
    facts: dict[str, Any]  # for summary.json; `unknowns` is one

    def warnings(self) -> list[str]: ...

    def check_values(self) -> None:
        """Raises what `build` would for a bad value, without building a solver."""

    def build(self, clock: Stopwatch) -> Model: ...

    def static_fields(self) -> dict[str, Floats]:
        """What does not change with time, at the display's owned points."""
