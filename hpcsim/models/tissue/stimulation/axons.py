"""Myelinated axons, whose myelin insulates. Times are in ms. Node n of Ranvier obeys

    Cm dV_n/dt = -I_ion + G (V + phi)_(n-1) - 2 G (V + phi)_n + G (V + phi)_(n+1),

where G is an internode's conductance over a node's area. The terms with phi are the activating function.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.models.tissue.solvers.tridiagonal import row_diagonal
from hpcsim.models.tissue.stimulation.circuit import Circuit
from hpcsim.models.tissue.stimulation.ranvier import CONDUCTANCE, STEP, Node
from hpcsim.support.arrays import Bools, Floats, Ints, ranges

# So many steps are taken on one selection of nodes: those away from rest, and a margin around them.
_STEPS_AT_ONCE, _MARGIN = 50, 10
_AT_REST = 0.01  # in the node's `scales`
_UNFELT = 1.0  # uA/cm^2
# A voluntary spike starts with this current in uA/cm^2, for so many steps, at so many of the first nodes.
_LAUNCH, _LAUNCH_STEPS, _LAUNCH_NODES = 10_000.0, 25, 2


def activating_function(potentials: Floats, starts: Ints) -> Floats:
    """The current density in uA/cm^2 that potentials in mV, as (nodes, fields), drive into each node.

    An axon's far end is sealed. Its near end goes on to the spinal cord, so that cut excites nothing.
    """
    flows = CONDUCTANCE * np.diff(potentials, axis=0, append=potentials[-1:])
    flows[starts[1:] - 1] = 0.0
    found = np.diff(flows, axis=0, prepend=flows[:1])
    found[starts[:-1]] = 0.0
    return found


class Axons:
    """Axons with the same kind of node, which begin at `starts`. Its methods are local to a rank.

    `gains` is the activating function of 1 uA through each patch, as (nodes, patches).
    """

    def __init__(self, node: Node, starts: Ints, gains: Floats) -> None:
        self.node, self.starts, self.gains, self.count = node, starts, gains, len(starts) - 1
        self._axon_of = np.repeat(np.arange(self.count), np.diff(starts))

    def subset(self, axons: Ints) -> "Axons":
        """The chosen axons alone."""
        counts = np.diff(self.starts)[axons]
        return Axons(
            self.node, np.append(0, np.cumsum(counts)), self.gains[ranges(self.starts[axons], counts)]
        )

    def arrivals(
        self, circuits: Sequence[Circuit], launches: Sequence[Floats] | None, end: float
    ) -> list[Floats]:
        """For each axon, the times before `end` at which a spike reaches its last node, from rest at time 0.

        Each axon has its circuit, if there are any, and its times at which voluntary spikes enter it.
        """
        states = np.repeat(self.node.rest[:, None], len(self._axon_of), axis=1)
        firsts = [np.ceil(own / STEP - 1e-6).astype(np.int64) for own in launches or []]
        due = np.concatenate([np.empty(0, np.int64), *firsts])
        owners, order = (
            np.repeat(np.arange(len(firsts)), list(map(len, firsts))),
            np.argsort(due, kind="stable"),
        )
        due, owners = np.append(due[order], np.iinfo(np.int64).max), owners[order]
        quiet, is_ready = np.zeros(len(circuits)), np.ones(self.count, dtype=bool)
        found: list[list[float]] = [[] for _ in range(self.count)]
        done, is_excited = 0, np.zeros(len(self._axon_of), dtype=bool)
        while self.count and done * STEP < end:
            edges = np.multiply(STEP, done + np.arange(_STEPS_AT_ONCE + 1))
            launched = slice(*np.searchsorted(due, [done - _LAUNCH_STEPS + 1, done + _STEPS_AT_ONCE]))
            stimuli = self._stimuli(circuits, quiet, edges, due[launched] - done, owners[launched])
            if stimuli is not None:
                is_excited |= np.abs(stimuli).max(axis=0) > _UNFELT
            if is_excited.any():
                nodes = np.flatnonzero(scipy.ndimage.maximum_filter1d(is_excited, 2 * _MARGIN + 1))
                axons, courses = self._advance(states, nodes, stimuli, edges[0])
                for axon, time in self._crossings(axons, courses, is_ready, edges):
                    found[axon] += [time] if time < end else []
                is_excited[nodes] = (
                    np.abs(states[:, nodes].T - self.node.rest) > _AT_REST * self.node.scales
                ).any(1)
                done += _STEPS_AT_ONCE
            else:
                following = min(quiet.min(initial=end) / STEP, due[launched.stop])
                done = max(done + _STEPS_AT_ONCE, math.floor(following))
        return list(map(np.array, found))

    def _stimuli(
        self, circuits: Sequence[Circuit], quiet: Floats, edges: Floats, launches: Ints, launched: Ints
    ) -> Floats | None:
        """The stimulus in uA/cm^2 as (steps, nodes), or None. It updates each circuit's `quiet_until`."""
        currents: dict[int, tuple[float, Floats]] = {}
        stimuli = np.zeros((_STEPS_AT_ONCE, len(self._axon_of))) if len(launches) else None
        for axon in np.flatnonzero(quiet < edges[-1]).tolist():
            circuit, own = circuits[axon], slice(*self.starts[axon : axon + 2])
            if id(circuit) not in currents:
                currents[id(circuit)] = circuit.quiet_until(edges[-1]), circuit.mean_currents(edges)
            stimuli = np.zeros((_STEPS_AT_ONCE, len(self._axon_of))) if stimuli is None else stimuli
            quiet[axon], stimuli[:, own] = (
                currents[id(circuit)][0],
                currents[id(circuit)][1] @ self.gains[own].T,
            )
        for step, first in zip(launches, self.starts[launched], strict=True):
            assert stimuli is not None
            stimuli[max(step, 0) : step + _LAUNCH_STEPS, first : first + _LAUNCH_NODES] += _LAUNCH
        return stimuli

    def _advance(
        self, states: Floats, nodes: Ints, stimuli: Floats | None, time: float
    ) -> tuple[Ints, Floats]:
        """Steps these nodes. Returns the axons whose last node is among them, and its V around each step.

        The cell model and Crank-Nicolson's diffusion alternate, which is Strang's scheme but for the ends.
        """
        V, gates, axons = states[0, nodes], np.ascontiguousarray(states[1:, nodes]), self._axon_of[nodes]
        band = -CONDUCTANCE * np.append((np.diff(nodes) == 1) & (np.diff(axons) == 0), False)
        pivots, lower, work = (
            2 * self.node.membrane.Cm / STEP + row_diagonal(band),
            band.copy(),
            np.empty(len(V)),
        )
        kernels.factorise(pivots, lower)
        lasts, none = np.flatnonzero(nodes + 1 == self.starts[axons + 1]), np.zeros(len(V))
        courses = np.tile(V[lasts], (_STEPS_AT_ONCE + 1, 1))
        for step in range(_STEPS_AT_ONCE):
            self.node.advance(V, gates, none if stimuli is None else stimuli[step, nodes], time + step * STEP)
            kernels.relax(V, 2.0, band, pivots, lower, work)
            courses[step + 1] = V[lasts]
        self.node.refuse_runaway(V, time)
        states[0, nodes], states[1:, nodes] = V, gates
        return axons[lasts], courses

    def _crossings(
        self, axons: Ints, courses: Floats, is_ready: Bools, edges: Floats
    ) -> list[tuple[int, float]]:
        """The spikes in the courses of these axons' last nodes. After one, V has to fall halfway to rest."""
        level, found = self.node.membrane.threshold, []
        rises = (courses[:-1] < level) & (courses[1:] >= level)
        for column in np.flatnonzero(rises.any(axis=0) & is_ready[axons]).tolist():
            step = int(rises[:, column].argmax())
            before, after = courses[step : step + 2, column]
            found.append(
                (int(axons[column]), float(edges[step] + STEP * (level - before) / (after - before)))
            )
            is_ready[axons[column]] = False
        is_ready[axons] |= courses[-1] < (level + self.node.rest[0]) / 2
        return found
