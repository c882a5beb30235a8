"""Notes the motor units whose fibres an applied potential has excited directly, past their axons."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.models.tissue.schemes import Scheme
from hpcsim.support.arrays import Bools

# A fibre fires within so many ms of a pulse, and a discharge's own wave is over after so many.
_AFTER_PULSE, _AFTER_DISCHARGE = 0.5, 50.0


class DirectExcitation:
    """Looks at the units around each pulse. `are_excited` tells for some units whether they are."""

    def __init__(self, scheme: Scheme, are_excited: Callable[[list[int]], Bools], units: int) -> None:
        self._scheme, self._are_excited, self._seen = scheme, are_excited, np.zeros(units, dtype=np.int8)

    def note(self, time: float) -> None:
        """Looks at the state at this time in ms. Collective."""
        if self._scheme.outside.acts_within(time - _AFTER_PULSE, time):
            busy = self._scheme.junctions.discharges.units_within(time - _AFTER_DISCHARGE, time)
            if units := np.setdiff1d(np.flatnonzero(self._seen == 0), busy).tolist():
                self._seen[units] = self._are_excited(units)

    def shared(self) -> dict[str, NDArray[Any]]:
        """What a checkpoint keeps of it."""
        return {"excited_directly": self._seen}

    def notices(self) -> list[str]:
        """A warning if any unit was excited directly."""
        units = np.flatnonzero(self._seen)
        return [
            f"stimulators: they excited fibres of {len(units)} motor unit{'s' * (len(units) > 1)} "
            "directly, such as "
            f"unit {first + 1}; the EMG has those action potentials, but the discharges and the force do not"
            for first in units[:1]
        ]
