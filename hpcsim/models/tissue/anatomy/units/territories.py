"""The fraction f_k of the muscle that each motor unit fills.

A territory is a function of the node fields, so that it serves before and after the mesh is partitioned.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hpcsim.job.parsing.units import conversion
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import Territory
from hpcsim.mesh.io.opendihu import read_fibre_file
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.components import lowest_connected
from hpcsim.models.tissue.anatomy.fibres.mapping import ALONG, DIRECTION, INSIDE, LABEL, FibreMap
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit
from hpcsim.models.values import missing_field
from hpcsim.parallel.collective import (
    allgather_rows,
    allreduce,
    global_min,
    least_rows,
    on_any_rank,
    together,
)
from hpcsim.support.arrays import Floats, Ints, in_3d
from hpcsim.support.errors import InputError, format_point

NodeFields = dict[str, NDArray[Any]]
Shape = Callable[[NodeFields], Floats]
_ROUND_OFF = 1e-6
_PIECE = "fibre:piece"


class Anchor(NamedTuple):
    """The node of the muscle that is nearest to a point."""

    distance: float
    node_id: int
    place: Floats
    direction: Floats


def anchors(source: MeshSlice, points: Floats) -> list[Anchor]:
    inside = np.flatnonzero(source.node_fields[INSIDE])
    found = np.full((len(points), 8), np.inf)
    if len(inside) and len(points):
        tree = KDTree(source.points[inside], balanced_tree=False)
        nodes = inside[tree.query(points)[1]]
        places, directions = source.points[nodes], source.node_fields[DIRECTION][nodes]
        distances = np.linalg.norm(places - points, axis=1)
        found = np.column_stack([distances, source.node_ids[nodes], places, directions])
    return [Anchor(row[0], int(row[1]), row[2:5], row[5:8]) for row in least_rows(source.comm, found)]


class Territories:
    """Each motor unit's volume fraction as a function of the node fields. Creating it is collective."""

    def __init__(self, job: TissueJob, units: list[MotorUnit], fibres: FibreMap) -> None:
        source = fibres.source
        self._rescaling = job.tissue.fractions
        tubes = [unit for unit in units if unit.territory.through is not None]
        points = np.array([in_3d(unit.territory.through) for unit in tubes]).reshape(-1, 3)
        nearest = dict(zip((unit.key for unit in tubes), anchors(source, points), strict=True))
        self._shapes = [_shape(unit, fibres, nearest.get(unit.key)) for unit in units]
        if (
            tubes
            and job.mesh.shape in (None, "limb")
            and not fibres.on_lines
            and _mark_pieces(source, fibres.tags)
        ):
            self._shapes = [
                _in_one_piece(own, source, nearest.get(u.key))
                for own, u in zip(self._shapes, units, strict=True)
            ]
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


def profile(territory: Territory, distance: Floats) -> Floats:
    """A territory's fraction over its peak, at these distances in cm from its centre."""
    radius = territory.radius or 0.0
    if territory.shape == "parabolic":
        return np.maximum(0.0, 1 - (distance / radius) ** 2)
    # The margin keeps a node that lies exactly on the edge inside, on every machine.
    if territory.shape == "uniform":
        return (distance <= radius * (1 + 1e-9)).astype(float)
    return np.exp(-0.5 * (distance / radius) ** 2) * (distance <= (territory.cutoff or 0.0) * (1 + 1e-9))


def _across(offsets: Floats, direction: Floats) -> Floats:
    return np.linalg.norm(offsets - (offsets @ direction)[:, None] * direction, axis=1)


def _shape(unit: MotorUnit, fibres: FibreMap, anchor: Anchor | None) -> Shape:
    territory = unit.territory
    if territory.field is not None:
        return _field_shape(unit.key, territory.field, fibres.source)
    if anchor is None:
        return lambda fields: np.ones(len(fields[INSIDE]))
    through = in_3d(territory.through)
    if fibres.on_lines:
        return _tube_of_lines(territory, fibres.source, through, anchor)
    if fibres.is_straight:
        return lambda fields: profile(territory, _across(fields[LABEL] - through, anchor.direction))
    return _tube_of_streamlines(territory, fibres.source, through, anchor)


def _mark_pieces(source: MeshSlice, tags: list[int]) -> bool:
    """Gives each node its connected piece of muscle, and returns whether there are several. Collective."""
    cells = [block.nodes[np.isin(block.tags, tags)] for block in source.cells]
    edges = np.hstack([np.stack([nodes[:, 0], corner]) for nodes in cells for corner in nodes.T[1:]])
    pieces = source.node_fields[_PIECE] = lowest_connected(source.comm, source.starts, edges)
    return allreduce(source.comm, (source.node_fields[INSIDE] & (pieces == source.node_ids)).sum()) > 1


def _in_one_piece(shape: Shape, source: MeshSlice, anchor: Anchor | None) -> Shape:
    """The shape without the muscles that its tube reaches across other tissue. Collective."""
    if anchor is None:
        return shape
    piece = allreduce(source.comm, source.node_fields[_PIECE][source.node_ids == anchor.node_id].sum())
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


def _tube_of_lines(territory: Territory, source: MeshSlice, through: Floats, anchor: Anchor) -> Shape:
    per_line = source.nodes_per_line
    lines = source.points.reshape(-1, per_line, 3)
    line, station = divmod(anchor.node_id - int(source.starts[source.comm.rank]), per_line)
    place = 0.0
    if 0 <= line < len(lines):
        first, last = max(station - 1, 0), min(station + 1, per_line - 1)
        stride = (lines[line, last] - lines[line, first]) / (last - first)
        place = float(
            np.clip(station + (through - anchor.place) @ stride / (stride @ stride), 0, per_line - 1)
        )
    place = allreduce(source.comm, place)
    before = min(int(place), per_line - 2)
    section = lines[:, before] + (place - before) * (lines[:, before + 1] - lines[:, before])
    values = profile(territory, _across(section - through, anchor.direction))
    return _by_line(source, values)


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
    return [_by_line(source, (owners == unit + 1).astype(float)) for unit in range(job.pool.units)]


def _by_line(source: MeshSlice, values: Floats) -> Shape:
    numbers = allgather_rows(source.comm, source.node_fields[LABEL][:: source.nodes_per_line][values > 0])
    values = allgather_rows(source.comm, values[values > 0])
    numbers, values = np.append(numbers, np.inf), np.append(values, 0.0)

    def shape(fields: NodeFields) -> Floats:
        found = np.searchsorted(numbers, fields[LABEL])
        return np.where(numbers[found] == fields[LABEL], values[found], 0.0)

    return shape


def _tube_of_streamlines(territory: Territory, source: MeshSlice, through: Floats, anchor: Anchor) -> Shape:
    """A tube around the streamline through a point, near which position is fitted as affine in label and
    distance.
    """
    fields, comm = source.node_fields, source.comm
    offsets = source.points[fields[INSIDE]] - anchor.place
    squares = (offsets**2).sum(axis=1)
    closest = np.sort(allgather_rows(comm, np.sort(squares)[:30]))[:30]
    weights = np.exp(-squares / max((territory.radius or 0.0) ** 2, closest[-1]))
    terms = np.column_stack([fields[LABEL], fields[ALONG]])[fields[INSIDE]]
    middle = allreduce(comm, weights @ terms) / allreduce(comm, weights.sum())
    terms = np.column_stack([terms - middle, np.ones(len(terms))])
    weighted = terms.T * weights
    # Labels lie on a surface, so one direction among them is noise at most.
    fit = np.linalg.lstsq(allreduce(comm, weighted @ terms), allreduce(comm, weighted @ offsets), rcond=1e-7)[
        0
    ]
    label = allreduce(comm, fields[LABEL][source.node_ids == anchor.node_id].sum(axis=0))
    origin = anchor.place - through
    return lambda at: profile(territory, _across((at[LABEL] - label) @ fit[:3] + origin, anchor.direction))
