"""The potentials and currents at which a run ends before its time is up."""

from typing import NamedTuple

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.ions.boundary import ElectrodeBoundary
from hpcsim.models.ions.continuation import Point

_VOLTS, _SHARE = 1e-4, 1e-4  # within which a potential, and a current, has reached its limit
_NO_CURRENT = 1e-6  # A/m^2
# How a limit ends a run: a step lands on it, the potential runs away to it, or the electrode starts past it.
REACHED, AHEAD, BEHIND = range(3)


class Limit(NamedTuple):
    """One limit of one electrode, in V or A/m^2. `sign` is 1 for an upper one."""

    electrode: int
    is_potential: bool
    value: float
    sign: float
    words: tuple[str, str, str]  # for REACHED, AHEAD and BEHIND

    def excess(self, point: Point) -> float:
        """How far a state lies beyond it, in multiples of the distance that counts as reaching it."""
        reading = (point.terminals if self.is_potential else point.currents)[self.electrode]
        tolerance = _VOLTS if self.is_potential else _SHARE * abs(self.value) + _NO_CURRENT
        return float(self.sign * (reading - self.value) / tolerance)


def limits_of(job: IonsJob, electrodes: list[ElectrodeBoundary]) -> list[Limit]:
    """The limits in the electrodes' tables `cutoff`."""
    return [
        Limit(
            number,
            unit == "V",
            electrode.per_area(value, unit),
            1.0 if side == "above" else -1.0,
            (
                f"{electrode.name} {'rose' if side == 'above' else 'fell'} to {value:g} {unit}",
                f"{electrode.name} ran away towards {value:g} {unit}",
                f"{electrode.name} was {side} {value:g} {unit} from the start",
            ),
        )
        for number, electrode in enumerate(electrodes)
        if (cutoff := job.boundaries[electrode.name].cutoff) is not None
        for side, (value, unit) in cutoff.limits.items()
    ]
