"""The one time loop. A run, a motor unit's action potential and a verification case all go through it."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from hpcsim.models.interface import Model, take_step
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import RunError


class Observer(Protocol):
    """Something that looks at the model after every step, and leaves its state as it is."""

    def observe(self, done: int, /) -> None:
        """Looks at the model after `done` steps. Collective."""


class Alarm(Protocol):
    """A rare event that one rank may notice, and that all have to learn of at the end of a step."""

    rings: bool  # the loop sets it to whether any rank has noticed it

    def rings_here(self) -> bool:
        """Whether this rank has noticed it."""


def time_steps(
    model: Model,
    done: int = 0,
    observers: Sequence[Observer] = (),
    clock: Stopwatch | None = None,
    alarm: Alarm | None = None,
) -> Iterator[int]:
    """Steps the model from `done` steps to its end, and yields each new count of steps. Collective.

    The observers have seen a step by the time it is yielded. A caller stops early by leaving its loop.
    """
    clock = clock or Stopwatch()
    while model.progress.fraction(done) < 1:
        try:
            with clock("stepping"):
                if alarm is None:
                    take_step(model, done)
                else:
                    alarm.rings = take_step(model, done, alarm.rings_here)
            with clock("output"):
                for observer in observers:
                    observer.observe(done + 1)
        except RunError as error:
            raise RunError(f"step {done + 1}, {model.progress.where(done + 1)}: {error}") from None
        done += 1
        yield done
