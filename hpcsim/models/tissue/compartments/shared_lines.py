"""A few of each unit's lines in place of all, for a one-way run of which only the EMG is wanted.

The lines of a generated muscle differ only a little, and mostly by their length. The V of each is
interpolated, node by node, between those of the two representatives whose lengths lie on either side of its
own.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import NodalAnatomy
from hpcsim.models.tissue.compartments.cables import Cables
from hpcsim.models.tissue.compartments.layout import Layout
from hpcsim.models.tissue.compartments.lines import Lines
from hpcsim.parallel.collective import allgather_rows, allreduce, offsets
from hpcsim.support.arrays import Floats, Ints

_LENGTHS_APART = 0.1  # cm, at most, between representatives
_STATIONS = 24  # at which lines are compared
# A line stands for itself if the interpolation misses a node's arc length (cm), or the logarithm of its
# tube's
# width, by more than this.
_MISFIT = 0.005


class SharedLines(Cables):
    """`Compartments` on the representatives. The conductor still has every line.

    Creating it is collective.
    """

    def __init__(self, job: TissueJob, anatomy: NodalAnatomy, capacitances: Floats) -> None:
        lines, mesh = Lines(job, anatomy), anatomy.mesh
        self._comm, self._length = mesh.comm, mesh.nodes_per_line
        whole, self._whole = lines.cables(lines.is_present, capacitances)
        self.whole_layout: Layout = whole
        used = np.flatnonzero(lines.is_present.any(axis=0))
        firsts, stations = (
            offsets(mesh.comm, len(used)),
            np.linspace(0, self._length - 1, _STATIONS).astype(int),
        )
        arcs, volumes = (
            v.reshape(-1, self._length)[used] for v in (lines.paths.arc_lengths, lines.paths.volumes)
        )
        widths = np.log(volumes[:, stations] / volumes.sum(axis=1, keepdims=True)) / 2
        shapes = allgather_rows(mesh.comm, np.hstack([arcs[:, stations], widths]))
        fractions = allgather_rows(mesh.comm, (lines.fractions * lines.is_present)[:, used].T).T
        # Lines are taken in the order of their nodes' ids, so that the choice does not depend on the ranks.
        order = np.argsort(allgather_rows(mesh.comm, mesh.node_ids[used * self._length]))
        own, rows, is_mine = slice(*firsts[mesh.comm.rank :][:2]), [], []
        is_chosen = np.zeros_like(lines.is_present)
        for unit, of_unit in enumerate(fractions):
            members = order[of_unit[order] > 0]
            chosen, shares = _representatives(shapes[members])
            chosen, shares = members[chosen], shares * of_unit[members]
            by_rank = np.argsort(chosen)
            spread = coo_array(shares[by_rank])
            rows.append(
                csr_array((spread.data, (spread.row, members[spread.col])), (len(chosen), len(shapes)))[
                    :, own
                ]
            )
            is_mine.append((chosen[by_rank] >= own.start) & (chosen[by_rank] < own.stop))
            is_chosen[unit, used[chosen[by_rank][is_mine[-1]] - own.start]] = True
        self._shares, self._is_mine, self._used = vstack(rows, format="csr"), np.concatenate(is_mine), used
        self._steps = lines.conductances(0).reshape(-1, self._length)[used]
        self.layout, few = lines.cables(is_chosen, capacitances)
        super().__init__(few.fibres, few.transfer, capacitances, lines.conductances, few.has_one_stiffness)
        self.knot_points = np.arange(self.layout.size)

    def _in_potential_rows(self) -> csr_array:
        return self._whole.assemble()

    def gains(self, lead_field: Floats) -> Floats:
        """What a rise of 1 mV from each point to the next adds to a channel with this lead field.
        Collective.
        """
        rises = np.diff(lead_field.reshape(-1, self._length)[self._used], append=0.0)
        return -allreduce(self._comm, self._shares @ (self._steps * rises))[self._is_mine].ravel()


def _representatives(shapes: Floats) -> tuple[Ints, Floats]:
    """The lines that stand for all, and each line's share in each of them, as (representatives, lines)."""
    lengths = shapes[:, :_STATIONS].max(axis=1).round(7)
    wanted = np.linspace(lengths.min(), lengths.max(), int(np.ceil(np.ptp(lengths) / _LENGTHS_APART)) + 1)
    chosen = np.abs(lengths - wanted[:, None]).argmin(axis=1)
    chosen = chosen[np.unique(lengths[chosen], return_index=True)[1]]
    shares = np.array([np.interp(lengths, lengths[chosen], row) for row in np.eye(len(chosen))])
    misfits = np.flatnonzero(np.abs(shares.T @ shapes[chosen] - shapes).max(axis=1) > _MISFIT)
    shares[:, misfits] = 0.0
    return np.concatenate([chosen, misfits]), np.vstack([shares, np.eye(len(lengths))[misfits]])
