"""Each axon's threshold and latency for one pulse. Amplitudes are multiples of that pulse's own."""

from dataclasses import dataclass

import numpy as np

from hpcsim.models.tissue.stimulation.axons import Axons
from hpcsim.models.tissue.stimulation.circuit import Circuit
from hpcsim.support.arrays import Floats, Ints

_TOLERANCE = 0.002
# The search starts where the activating function peaks at this many uA/cm^2, just below any threshold. It
# comes from there, for a far stronger pulse may block the spike that it starts.
_FAINT, _MOST_DOUBLINGS = 2_000.0, 12


@dataclass
class Pulse:
    """A circuit that gives one pulse from time 0 on, and the ms after which its spikes have arrived."""

    circuit: Circuit
    duration: float
    patience: float

    def latencies(self, axons: Axons, amplitudes: Floats) -> Floats:
        """The ms until each axon's first spike arrives at its own amplitude, or NaN if none does."""
        circuits = {amplitude: self.circuit.scaled(amplitude) for amplitude in set(amplitudes.tolist())}
        found = axons.arrivals(
            [circuits[own] for own in amplitudes.tolist()], None, self.duration + self.patience
        )
        return np.array([times[0] if len(times) else np.nan for times in found])

    def spike_counts(self, axons: Axons) -> Ints:
        """How many spikes arrive on each axon after the pulse at its own amplitude."""
        found = axons.arrivals([self.circuit] * axons.count, None, self.duration + self.patience)
        return np.array(list(map(len, found)), dtype=np.int64)

    def thresholds(self, axons: Axons, start: float | None = None) -> tuple[Floats, Floats]:
        """The least amplitude at which each axon's spike arrives, by bisection, and its latency there.

        They are infinite and NaN for an axon that no amplitude excites. A search from a `start` at which the
        spike is blocked finds where that block ends.
        """
        currents = self.circuit.mean_currents(np.linspace(0, self.duration, 201))
        peaks = np.abs(axons.gains @ currents.T).max(axis=1, initial=1e-300)
        faint = _FAINT / np.maximum.reduceat(peaks, axons.starts[:-1]) if axons.count else peaks
        faint = faint if start is None else np.full(axons.count, start)
        low, high, latencies = (
            np.zeros(axons.count),
            np.full(axons.count, np.inf),
            np.full(axons.count, np.nan),
        )
        tried, left = faint.copy(), np.flatnonzero(faint < 1e30)
        while len(left):
            found = self.latencies(axons.subset(left), tried[left])
            fired, silent = left[np.isfinite(found)], left[np.isnan(found)]
            high[fired], latencies[fired], low[silent] = (
                tried[fired],
                found[np.isfinite(found)],
                tried[silent],
            )
            tried = np.where(np.isinf(high), 2 * low, (low + high) / 2)
            is_open = (high > (1 + _TOLERANCE) * low) & (
                np.abs(np.log2(tried / faint + 1e-300)) < _MOST_DOUBLINGS
            )
            left = left[is_open[left]]
        return high, latencies
