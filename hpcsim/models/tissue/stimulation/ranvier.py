"""A node of Ranvier: its size and its cell model. The sizes are Sweeney, Mortimer and Durand's (1987)."""

import math

import numpy as np

from hpcsim.job.tissue.stimulation import NerveSection
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.single import STEP_MARGINS, longest_step
from hpcsim.models.tissue.anatomy.nerves import INTERNODE
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, RunError

STEP = 0.002  # ms
_NODE_LENGTH, _AXON_SHARE, _RESISTIVITY = 1.5e-4, 0.6, 54.7e-3  # cm; of the fibre's diameter; kohm cm
# An internode's conductance over a node's area, in mS/cm^2. The fibre's diameter cancels.
CONDUCTANCE = _AXON_SHARE / (4 * _RESISTIVITY * INTERNODE * _NODE_LENGTH)
_SETTLING = 200.0  # ms
_STILL = 1e-3  # mV in the last tenth of that


class Node:
    """The cell model of a nerve's nodes, with its state at `rest`: V in mV, and then the gates."""

    def __init__(self, key: str, section: NerveSection) -> None:
        cell, self._key = section.membrane.by_region[None], key
        self.membrane = Membrane(
            cell.model, "midpoint", section.Cm or cell.model.own_capacitance, cell.changes, cell.initial
        )
        stable = longest_step(self.membrane, *STEP_MARGINS) if cell.model.digest else math.inf
        self._substeps = max(1, math.ceil(STEP / stable - 1e-9))
        V, gates, courses = np.array([self.membrane.rest]), self.membrane.resting_gates[:, None].copy(), []
        for _ in range(10):
            steps = round(_SETTLING / 10 / STEP) * self._substeps
            self.membrane.advance(V, gates, 0, np.zeros(1), 0.0, _SETTLING / 10, steps)
            courses.append(V[0])
        if not abs(courses[-1] - courses[-2]) < _STILL:
            raise InputError(
                f"{key}.membrane: {cell.model.title} has not come to rest after {_SETTLING:g} ms"
            )
        self.rest = np.append(V, gates)
        # For each of those, a deviation that matters about as much as 1 mV.
        self.scales = np.append(1.0, np.maximum(np.abs(self.rest[1:]), 1.0) / 10)

    def advance(self, V: Floats, gates: Floats, stimulus: Floats, time: float) -> None:
        """Takes one step in place, under a stimulus in uA/cm^2."""
        self.membrane.advance(V, gates, 0, stimulus, 1.0, STEP, self._substeps, time)

    def refuse_runaway(self, V: Floats, time: float) -> None:
        """Raises a RunError if a potential is no number. Beside a needle, volts are to be expected."""
        if not np.isfinite(V).all():
            raise RunError(
                f"{self._key}: an axon's potential became NaN at {time:.4g} ms; "
                f"{self.membrane.model.title} may not hold for so strong a stimulus"
            )
