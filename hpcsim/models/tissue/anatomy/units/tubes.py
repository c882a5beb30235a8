"""Territories that are tubes along the fibres through a point, as functions of the node fields."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hpcsim.job.tissue.sections import Territory
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.tissue.anatomy.fibres.mapping import ALONG, DIRECTION, INSIDE, LABEL, FibreMap
from hpcsim.parallel.collective import (
    allreduce,
    least_rows,
)
from hpcsim.support.arrays import Floats

NodeFields = dict[str, NDArray[Any]]
Shape = Callable[[NodeFields], Floats]
_FITTED = 30  # nodes at the least, for the fit around a streamline


class Anchor(NamedTuple):
    """The node of the muscle that is nearest to a point."""

    distance: float
    node_id: int
    place: Floats
    direction: Floats


def anchors(source: MeshSlice, points: Floats) -> list[Anchor]:
    """The anchor of each point. Collective."""
    inside = np.flatnonzero(source.node_fields[INSIDE])
    found = np.full((len(points), 8), np.inf)
    if len(inside) and len(points):
        tree = KDTree(source.points[inside], balanced_tree=False)
        nodes = inside[tree.query(points)[1]]
        places, directions = source.points[nodes], source.node_fields[DIRECTION][nodes]
        distances = np.linalg.norm(places - points, axis=1)
        found = np.column_stack([distances, source.node_ids[nodes], places, directions])
    return [Anchor(row[0], int(row[1]), row[2:5], row[5:8]) for row in least_rows(source.comm, found)]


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


def tubes_through(
    territories: list[Territory], fibres: FibreMap, points: Floats, nearest: list[Anchor]
) -> list[Shape]:
    """The shapes of the territories through these points. All share a few reductions. Collective."""
    if not territories:
        return []
    if fibres.on_lines:
        return _tubes_of_lines(territories, fibres.source, points, nearest)
    if fibres.is_straight:
        return list(map(_straight_tube, territories, points, nearest))
    return _tubes_of_streamlines(territories, fibres.source, points, nearest)


def _straight_tube(territory: Territory, through: Floats, anchor: Anchor) -> Shape:
    return lambda fields: profile(territory, _across(fields[LABEL] - through, anchor.direction))


def at_anchors(source: MeshSlice, name: str, nearest: list[Anchor]) -> NDArray[Any]:
    """A node field's values at these nodes, on every rank. Collective."""
    rows = np.array([anchor.node_id for anchor in nearest]) - source.starts[source.comm.rank]
    field, is_here = source.node_fields[name], (rows >= 0) & (rows < len(source.points))
    values = np.zeros((len(rows), *field.shape[1:]), field.dtype)
    values[is_here] = field[rows[is_here]]
    return allreduce(source.comm, values)


def _tubes_of_lines(
    territories: list[Territory], source: MeshSlice, points: Floats, nearest: list[Anchor]
) -> list[Shape]:
    per_line = source.nodes_per_line
    lines = source.points.reshape(-1, per_line, 3)

    def station_of(through: Floats, anchor: Anchor) -> float:
        """Where the point lies along its nearest line, in nodes, if this rank has that line."""
        line, station = divmod(anchor.node_id - int(source.starts[source.comm.rank]), per_line)
        if not 0 <= line < len(lines):
            return 0.0
        first, last = max(station - 1, 0), min(station + 1, per_line - 1)
        stride = (lines[line, last] - lines[line, first]) / (last - first)
        return float(
            np.clip(station + (through - anchor.place) @ stride / (stride @ stride), 0, per_line - 1)
        )

    def on_lines(territory: Territory, through: Floats, anchor: Anchor, place: float) -> Floats:
        before = min(int(place), per_line - 2)
        section = lines[:, before] + (place - before) * (lines[:, before + 1] - lines[:, before])
        return profile(territory, _across(section - through, anchor.direction))

    places = allreduce(source.comm, list(map(station_of, points, nearest)))
    return by_line(source, map(on_lines, territories, points, nearest, places))


def by_line(source: MeshSlice, values_of_units: Iterable[Floats]) -> list[Shape]:
    """The shapes that have these values on this rank's lines. Collective."""
    labels = source.node_fields[LABEL][:: source.nodes_per_line]
    own = [np.column_stack([labels, values])[values > 0] for values in values_of_units]

    def shape(*parts: Floats) -> Shape:
        numbers, values = np.vstack([*parts, [np.inf, 0.0]]).T.copy()

        def at(fields: NodeFields) -> Floats:
            found = np.searchsorted(numbers, fields[LABEL])
            return np.where(numbers[found] == fields[LABEL], values[found], 0.0)

        return at

    return list(map(shape, *source.comm.allgather(own)))


def _tubes_of_streamlines(
    territories: list[Territory], source: MeshSlice, points: Floats, nearest: list[Anchor]
) -> list[Shape]:
    """Tubes around the streamlines through points, near which position is fitted as affine in the label
    and the distance along the fibre.
    """
    fields, comm = source.node_fields, source.comm
    places, terms = (
        source.points[fields[INSIDE]],
        np.column_stack([fields[LABEL], fields[ALONG]])[fields[INSIDE]],
    )
    widths = np.maximum([(own.radius or 0.0) ** 2 for own in territories], _reaches(source, places, nearest))

    def weights(anchor: Anchor, width: float) -> Floats:
        return np.exp(-((places - anchor.place) ** 2).sum(axis=1) / width)

    def normal_equations(anchor: Anchor, width: float, sums: Floats) -> Floats:
        centred = np.column_stack([terms - sums[:-1] / sums[-1], np.ones(len(terms))])
        return (centred.T * weights(anchor, width)) @ np.hstack([centred, places - anchor.place])

    def tube(
        territory: Territory, through: Floats, anchor: Anchor, label: Floats, equations: Floats
    ) -> Shape:
        # Labels lie on a surface, so one direction among them is noise at most.
        fit, origin = (
            np.linalg.lstsq(equations[:, :-3], equations[:, -3:], rcond=1e-7)[0],
            anchor.place - through,
        )
        return lambda at: profile(
            territory, _across((at[LABEL] - label) @ fit[:3] + origin, anchor.direction)
        )

    sums = allreduce(comm, [np.append(own @ terms, own.sum()) for own in map(weights, nearest, widths)])
    equations = allreduce(comm, list(map(normal_equations, nearest, widths, sums)))
    return list(map(tube, territories, points, nearest, at_anchors(source, LABEL, nearest), equations))


def _reaches(source: MeshSlice, places: Floats, nearest: list[Anchor]) -> Floats:
    """The squared distance from each anchor to the farthest of its _FITTED nearest nodes. Collective."""
    squares = np.full((len(nearest), _FITTED), np.inf)
    if len(places):
        squares = KDTree(places).query([anchor.place for anchor in nearest], k=_FITTED)[0] ** 2
    squares = source.comm.allreduce(squares, op=lambda a, b: np.sort(np.hstack([a, b]))[:, :_FITTED])
    return np.where(np.isfinite(squares), squares, 0.0).max(axis=1)
