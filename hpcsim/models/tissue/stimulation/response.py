"""A job's stimulators on its mesh: their circuit, their potential, and what the nerves make of it."""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.stimulation.circuit import Circuit
from hpcsim.models.tissue.stimulation.fields import PatchFields
from hpcsim.models.tissue.stimulation.innervation import Innervation, Spikes
from hpcsim.models.tissue.stimulation.network import Network
from hpcsim.models.tissue.stimulation.thresholds import Pulse
from hpcsim.parallel.collective import together
from hpcsim.support.arrays import Floats, Ints

# A waveform's first pulse ends with a pause of this many ms, and only so many ms of it are tried.
_PAUSE, _LONGEST_PULSE = 1.0, 20.0


class Thresholds(NamedTuple):
    """For each motor unit, the multiple of a pulse that excites its axon, and the latency in ms there."""

    multiples: Floats  # infinite if none does, or if it has no axon
    latencies: Floats


class Response:
    """The stimulators' circuit, and the axons in their field. Creating it and its methods are collective."""

    def __init__(
        self, job: TissueJob, anatomy: Anatomy, fields: PatchFields, nerves: list[Innervation]
    ) -> None:
        self._job, self._comm, self._units, self.fields = job, anatomy.mesh.comm, len(anatomy.units), fields
        # The body's resistances come from sums over the ranks, and all ranks must take the same steps.
        resistances = self._comm.bcast(1e3 * fields.resistances)
        stimulators = list(job.stimulators.values())
        self._network = Network(stimulators, anatomy.contacts, resistances, 1e-4 * fields.areas)
        self.circuit = Circuit(self._network, [own.control for own in stimulators], job.time.end)
        self._nerves = [(nerve, nerve.axons_in(fields)) for nerve in nerves]
        self.pulses = {
            name: self._first_pulse(name) for name, own in job.stimulators.items() if own.control.values.any()
        }
        self.thresholds = {name: self._thresholds(pulse) for name, pulse in self.pulses.items()}

    def _first_pulse(self, name: str) -> Pulse:
        """A stimulator's first pulse, while the others are at zero."""
        controls = [
            own.control.first_pulse(_PAUSE / 1e3).scaled(float(key == name))
            for key, own in self._job.stimulators.items()
        ]
        own = controls[list(self._job.stimulators).index(name)]
        duration = _LONGEST_PULSE if own.values[-1] else 1e3 * own.times[np.flatnonzero(own.values)[-1] + 1]
        patience = max((nerve.patience for nerve, _ in self._nerves), default=0.0)
        duration = min(float(duration), _LONGEST_PULSE)
        return Pulse(Circuit(self._network, controls, duration + patience), duration, patience)

    def peak(self, name: str, multiple: float = 1.0) -> tuple[Floats, Floats]:
        """At the largest current of a multiple of a stimulator's first pulse, the patches' currents in uA.

        Also returns the largest magnitudes of its current in mA and of its voltage in V.
        """
        pulse, number = self.pulses[name], list(self._job.stimulators).index(name)
        knots = 1e3 * self._job.stimulators[name].control.first_pulse(_PAUSE / 1e3).times[:100]
        times = np.unique(np.clip([*knots, *(knots - 1e-6), pulse.duration - 1e-6], 0, pulse.duration))
        circuit = pulse.circuit.scaled(multiple)
        readings = np.abs([circuit.readings(time)[number] for time in times])
        return circuit.currents(times[readings[:, 0].round(6).argmax()]), readings.max(axis=0)

    def _thresholds(self, pulse: Pulse) -> Thresholds:
        found = Thresholds(np.full(self._units, np.inf), np.full(self._units, np.nan))
        for nerve, axons in self._nerves:
            mine = together(self._comm, functools.partial(pulse.thresholds, axons))
            found.multiples[nerve.nerve.units], found.latencies[nerve.nerve.units] = map(nerve.of_all, mine)
        return found

    def spike_counts(self, name: str) -> Ints:
        """How many spikes a stimulator's first pulse alone brings to each unit."""
        found = np.zeros(self._units, dtype=np.int64)
        for nerve, axons in self._nerves:
            run = functools.partial(self.pulses[name].spike_counts, axons)
            found[nerve.nerve.units] = nerve.of_all(together(self._comm, run))
        return found

    def latencies(self, name: str, multiple: float) -> Floats:
        """Each unit's latency in ms after a multiple of a stimulator's first pulse, or NaN if it
        is silent.
        """
        found = np.full(self._units, np.nan)
        for nerve, axons in self._nerves:
            run = functools.partial(self.pulses[name].latencies, axons, np.full(axons.count, multiple))
            found[nerve.nerve.units] = nerve.of_all(together(self._comm, run))
        return found

    def spikes(self, voluntary: list[list[float]], end: float) -> dict[int, Spikes]:
        """The spikes before `end` ms of each unit that has an axon, by its number from 0."""
        return {
            unit: own
            for nerve, axons in self._nerves
            for unit, own in zip(
                nerve.nerve.units.tolist(), nerve.spikes(axons, self.circuit, voluntary, end), strict=True
            )
        }

    def current_density(self) -> Floats:
        """|sigma grad phi| in A/m^2 at the owned unknowns, if all first pulses peaked at once."""
        currents = sum((self.peak(name)[0] for name in self.pulses), np.zeros(len(self.fields.areas)))
        return 0.01 * self.fields.current_density(currents)
