"""The fraction f_k of the muscle that each motor unit fills.

A territory is a function of the node fields, so that it serves before and after the mesh is partitioned.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from hpcsim.job.parsing.units import conversion
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.io.opendihu import read_fibre_file
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.components import lowest_connected
from hpcsim.models.tissue.anatomy.fibres.mapping import INSIDE, FibreMap
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.models.tissue.anatomy.units.tubes import (
    NodeFields,
    Shape,
    anchors,
    at_anchors,
    by_line,
    tubes_through,
)
from hpcsim.models.values import missing_field
from hpcsim.parallel.collective import (
    allreduce,
    global_min,
    on_any_rank,
    together,
)
from hpcsim.support.arrays import Floats, Ints, in_3d
from hpcsim.support.errors import InputError, format_point

_ROUND_OFF = 1e-6
_PIECE = "fibre:piece"


class Territories:
    """Each motor unit's volume fraction as a function of the node fields. Creating it is collective."""

    def __init__(self, job: TissueJob, units: list[MotorUnit], fibres: FibreMap) -> None:
        source = fibres.source
        self._rescaling = job.tissue.fractions
        tubes = [
            unit for unit in units if unit.territory.through is not None and unit.territory.field is None
        ]
        points = np.array([in_3d(unit.territory.through) for unit in tubes]).reshape(-1, 3)
        nearest = anchors(source, points)
        found = tubes_through([unit.territory for unit in tubes], fibres, points, nearest)
        if (
            tubes
            and job.mesh.shape in (None, "limb")
            and not fibres.on_lines
            and _mark_pieces(source, fibres.tags)
        ):
            found = list(map(_in_one_piece, found, at_anchors(source, _PIECE, nearest)))
        of_tubes = dict(zip((unit.key for unit in tubes), found, strict=True))
        self._shapes = [of_tubes.get(unit.key) or _without_centre(unit, source) for unit in units]
        if job.pool is not None and job.pool.distribution is not None:
            self._shapes[len(job.motor_units) :] = _distributed(job, job.pool.distribution.content, source)
        # Whether each fraction is the same all along a line of the mesh, so that one node can stand for it.
        self.follow_lines = fibres.on_lines and all(unit.territory.field is None for unit in units)
        self._stride = source.nodes_per_line if self.follow_lines else 1
        self.peaks = [unit.territory.peak for unit in units]
        if job.pool is not None and job.pool.peak is None and job.pool.innervation is None:
            self._fit_pool(source, [k for k, unit in enumerate(units) if unit.in_pool])
        self._refuse_excess(source)

    def _given(self, unit: int, fields: NodeFields) -> Floats:
        return np.where(fields[INSIDE], self.peaks[unit] * self._shapes[unit](fields), 0.0)

    def _sum(self, units: range | list[int], fields: NodeFields) -> Floats:
        return functools.reduce(
            np.add, (self._given(unit, fields) for unit in units), np.zeros(len(fields[INSIDE]))
        )

    def fractions(self, fields: NodeFields) -> Callable[[int], Floats]:
        """A function that gives a unit's fractions at these nodes, rescaled as the job asks."""
        divisor: Floats | float = 1.0
        if self._rescaling != "as-given":
            divisor = divisor_of(self._rescaling, self._sum(range(len(self.peaks)), fields))
        return lambda unit: self._given(unit, fields) / divisor

    def _sampled(self, source: MeshSlice) -> NodeFields:
        return {name: values[:: self._stride] for name, values in source.node_fields.items()}

    def units_at_nodes(self, source: MeshSlice) -> Ints:
        """How many units are present at each node of the slice."""
        fractions = self.fractions(self._sampled(source))
        return np.repeat(sum(fractions(unit) > 0 for unit in range(len(self.peaks))), self._stride)

    def _fit_pool(self, source: MeshSlice, pooled: list[int]) -> None:
        """Lowers the pool's peak where a curved section or other units leave too little room."""
        taken = self._sum(pooled, self._sampled(source))
        room = 1 - self._sum(range(pooled[0]), self._sampled(source))
        factor = allreduce(source.comm, np.min(room[taken > 0] / taken[taken > 0], initial=1.0), "min")
        if factor > _ROUND_OFF:
            self.peaks[pooled[0] :] = [float(factor * peak) for peak in self.peaks[pooled[0] :]]

    def _refuse_excess(self, source: MeshSlice) -> None:
        if self._rescaling == "as-given":
            summed = self._sum(range(len(self.peaks)), self._sampled(source))
            worst = global_min(
                source.comm,
                (-summed.max(), source.points[self._stride * summed.argmax()]) if len(summed) else None,
            )
            refuse_excess("motor_units", "tissue", -worst[0], worst[1])


def divisor_of(rescaling: str, summed: Floats) -> Floats:
    """What the fractions are divided by under "cap" or "normalise", where they have this sum."""
    return np.maximum(summed, 1.0) if rescaling == "cap" else np.where(summed > 0, summed, 1.0)


def refuse_excess(key: str, table: str, largest: float, place: Floats) -> None:
    """Refuses a largest sum of fractions above 1. `table` is the one that could cap them."""
    if largest > 1 + _ROUND_OFF:
        raise InputError(
            f"{key}: the fractions sum to {largest:.4g}, above 1, at {format_point(place)}; "
            f'lower the peaks or the innervation numbers, or set {table}.fractions = "cap"'
        )


def _without_centre(unit: MotorUnit, source: MeshSlice) -> Shape:
    if unit.territory.field is not None:
        return _field_shape(unit.key, unit.territory.field, source)
    return lambda fields: np.ones(len(fields[INSIDE]))


def _mark_pieces(source: MeshSlice, tags: list[int]) -> bool:
    """Gives each node its connected piece of muscle, and returns whether there are several. Collective."""
    cells = [block.nodes[np.isin(block.tags, tags)] for block in source.cells]
    edges = np.hstack([np.stack([nodes[:, 0], corner]) for nodes in cells for corner in nodes.T[1:]])
    pieces = source.node_fields[_PIECE] = lowest_connected(source.comm, source.starts, edges)
    return allreduce(source.comm, (source.node_fields[INSIDE] & (pieces == source.node_ids)).sum()) > 1


def _in_one_piece(shape: Shape, piece: int) -> Shape:
    """The shape without the muscles that its tube reaches across other tissue."""
    return lambda fields: shape(fields) * (fields[_PIECE] == piece)


def _field_shape(key: str, name: str, source: MeshSlice) -> Shape:
    """The shape that a field of the mesh gives. A field on cells is averaged around the nodes."""
    if name not in source.node_fields and name not in source.cells[0].fields:
        raise missing_field(f"{key}.territory.field", name, source.node_fields, source.cells[0])
    given = (
        [source.node_fields[name]] if name in source.node_fields else [b.fields[name] for b in source.cells]
    )
    if on_any_rank(
        source.comm, any(v.ndim > 1 or not ((v >= 0) & (v <= 1 + _ROUND_OFF)).all() for v in given)
    ):
        raise InputError(f"{key}.territory.field: '{name}' has to hold fractions from 0 to 1")
    if name not in source.node_fields:
        counts = source.sum_around_nodes([np.ones(len(block)) for block in source.cells])
        source.node_fields[name] = source.sum_around_nodes(given) / counts
    return lambda fields: fields[name]


def _distributed(job: TissueJob, units: list[int], source: MeshSlice) -> list[Shape]:
    """The shapes of a pool in which a line belongs to the unit of the file's nearest fibre.
    `units` repeats.
    """
    path = job.mesh.file
    assert path is not None and job.pool is not None
    fibres = conversion(job.mesh.unit, "cm") * together(source.comm, lambda: read_fibre_file(path))
    middles = source.points[source.nodes_per_line // 2 :: source.nodes_per_line]
    nearest = KDTree(fibres.reshape(-1, 3)).query(middles)[1] // fibres.shape[2]
    owners = np.array(units)[nearest % len(units)]
    return by_line(source, ((owners == unit + 1).astype(float) for unit in range(job.pool.units)))
