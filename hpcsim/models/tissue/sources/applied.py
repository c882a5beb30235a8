"""A potential that is known before the tissue is stepped, and is added to that of the tissue's own currents.

If it solves K_phi phi = g by itself, the block system for the rest has no g, and gains r = -K_own R phi.
"""

from hpcsim.models.interface import Trace
from hpcsim.support.arrays import Floats


class AppliedPotential:
    """Such a potential in mV, at times in ms. This one is zero. Its methods are collective."""

    def acts_within(self, start: float, end: float) -> bool:
        """Whether the compartments feel it during this interval."""
        return False

    def at_compartments(self, start: float, end: float) -> Floats | None:
        """Its mean over an interval at the compartments' unknowns, or None for zero."""
        return None

    def on_mesh(self, time: float) -> Floats | float:
        """Its coefficients at phi's owned unknowns."""
        return 0.0

    def at_electrodes(self, time: float) -> Floats | float:
        """What each channel reads of it, which is the stimulus artefact."""
        return 0.0

    def tables(self) -> list[Trace]:
        """What is recorded of its sources."""
        return []
