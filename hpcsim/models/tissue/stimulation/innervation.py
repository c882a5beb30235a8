"""A nerve's axons in the stimulators' field, and the discharges that they bring to their motor units."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.fem.interpolation import Interpolator
from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.linalg.matrices import to_petsc
from hpcsim.linalg.native.products import PetscMatrix
from hpcsim.models.tissue.anatomy.nerves import INTERNODE, Nerve
from hpcsim.models.tissue.stimulation.axons import Axons, activating_function
from hpcsim.models.tissue.stimulation.circuit import Circuit
from hpcsim.models.tissue.stimulation.fields import PatchFields
from hpcsim.models.tissue.stimulation.ranvier import Node
from hpcsim.parallel.collective import allgather_rows, allreduce_max, together
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, format_point

_TRIAL_NODES, _TRIAL_MS = (30, 60), 50.0
# Within so many ms and this share of its delay, an arriving spike is taken for the voluntary one.
_SAME_SPIKE, _SAME_SHARE = 0.01, 0.02
_RECOVERY = 5.0  # ms after which an axon conducts as if it had been at rest
_OUTSIDE = 0.02  # cm by which an axon may lie outside the flat faces of the cells


class Spikes(NamedTuple):
    """The times in ms of one axon's spikes."""

    arrived: Floats  # at the end plate, whatever their cause
    evoked: Floats  # those of them that a stimulator has started
    cancelled: Floats  # when voluntary spikes entered the nerve that never arrived


class Innervation:
    """A nerve that has been checked against the mesh. Creating it and its methods are collective."""

    def __init__(self, nerve: Nerve, space: Space) -> None:
        self.nerve, self._comm, paths = nerve, space.mesh.comm, nerve.fibres.paths
        _refuse_leaving(nerve, space)
        self._at_nodes = PetscMatrix(to_petsc(self._comm, Interpolator(space)(paths.points)[0], space.owned))
        self._node = together(self._comm, lambda: Node(nerve.key, nerve.section))
        # A spike's time from node to node does not depend on the diameter.
        starts = np.cumsum([0, *_TRIAL_NODES])
        trial = Axons(self._node, starts, np.zeros((starts[-1], 0)))
        short, long = together(self._comm, lambda: trial.arrivals([], [np.zeros(1)] * 2, _TRIAL_MS))
        if not len(short) or not len(long):
            raise InputError(
                f"{nerve.key}.membrane: with {self._node.membrane.model.title} at its nodes, "
                "an axon conducts no spike"
            )
        per_node, counts = (long[0] - short[0]) / np.diff(_TRIAL_NODES)[0], np.diff(paths.starts)
        self._delays = short[0] + per_node * (counts - _TRIAL_NODES[0])
        self.velocities = 10 * INTERNODE * nerve.diameters / per_node  # m/s
        self.lengths = self.of_all(paths.lengths)
        self.patience = 1.5 * float(allreduce_max(self._comm, self._delays.max(initial=0.0))) + 1.0

    def of_all(self, mine: NDArray[Any]) -> NDArray[Any]:
        """Joins the values of all ranks' axons, on every rank."""
        return np.concatenate(self._comm.allgather(mine))

    def axons_in(self, fields: PatchFields) -> Axons:
        """This rank's axons, with the activating function of each patch."""
        paths = self.nerve.fibres.paths
        return Axons(
            self._node,
            paths.starts,
            activating_function(fields.at(paths.points, self._at_nodes), paths.starts),
        )

    def spikes(
        self, axons: Axons, circuit: Circuit, voluntary: list[list[float]], end: float
    ) -> list[Spikes]:
        """The spikes of all its axons before `end` ms. `voluntary` has each unit's times of entry."""

        def is_alone(time: float) -> bool:
            return circuit.quiet_until(max(time - self.patience - _RECOVERY, 0.0)) > time + self.patience

        def follow() -> list[Spikes]:
            entries = [np.array(voluntary[unit]) for unit in self.nerve.fibres.owners]
            # A spike far from any other and from any pulse just takes its delay.
            alone = [
                (np.minimum(np.diff(own, prepend=-np.inf), np.diff(own, append=np.inf)) > _RECOVERY)
                for own in entries
            ]
            for time, axon, k in sorted(
                (t, a, k) for a, own in enumerate(entries) for k, t in enumerate(own)
            ):
                alone[axon][k] &= time >= end or is_alone(time)
            stepped = axons.arrivals(
                [circuit] * axons.count, [own[~free] for own, free in zip(entries, alone, strict=True)], end
            )
            return [
                _sorted_out(own, np.union1d(times, own[free] + delay), delay, end)
                for own, free, times, delay in zip(entries, alone, stepped, self._delays, strict=True)
            ]

        return [own for part in self._comm.allgather(together(self._comm, follow)) for own in part]


def _sorted_out(entries: Floats, arrived: Floats, delay: float, end: float) -> Spikes:
    """Tells the voluntary arrivals from the evoked. A spike in the wake of another is a little slower."""
    arrived, margin = arrived[arrived < end].round(6), _SAME_SPIKE + _SAME_SHARE * delay
    is_evoked, cancelled = np.ones(len(arrived), dtype=bool), []
    for entry, first in zip(entries, np.searchsorted(arrived, entries + delay - margin), strict=True):
        is_slowed = first > 0 and entry + delay - arrived[first - 1] < _RECOVERY
        latest = entry + delay + margin + 0.5 * is_slowed
        if first < len(arrived) and arrived[first] < latest and is_evoked[first]:
            is_evoked[first] = False
        elif latest < end:
            cancelled.append(entry)
    return Spikes(arrived, arrived[is_evoked], np.array(cancelled))


def _refuse_leaving(nerve: Nerve, space: Space) -> None:
    comm, paths, key = (
        space.mesh.comm,
        nerve.fibres.paths,
        f"{nerve.key}.{'path' if nerve.section.path else 'depth'}",
    )
    trunk = nerve.trunk.evenly(0.1)
    for point in trunk[locate(space, trunk).gaps > _OUTSIDE][:1]:
        raise InputError(f"{key}: the nerve leaves the body at {format_point(point)}")
    doubtful = paths.points[Interpolator(space).is_outside(paths.points)]
    doubtful = allgather_rows(comm, doubtful[:: max(1, len(doubtful) // 200)])
    for point in doubtful[locate(space, doubtful).gaps > _OUTSIDE][:1]:
        raise InputError(
            f"{key}: an axon leaves the body at {format_point(point)}; "
            "lay the nerve deeper, make its radius smaller, or lead it nearer to its muscle"
        )
