"""Where the fibres run. Each node learns its direction, its fibre, and its place along that fibre."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcsim.fem.assembly.forms import summed_at_nodes
from hpcsim.job.tissue.fibres import Fibres
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import LINE, CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.derived.laplace import evenly_distributed
from hpcsim.models.tissue.anatomy.fibres import streamlines
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.values import check_boundary, missing_field
from hpcsim.parallel.collective import on_any_rank, together
from hpcsim.support.arrays import Bools, Floats, in_3d, unit_vectors
from hpcsim.support.errors import InputError, format_point

# Names of node fields. A mesh file's own have no colon.
INSIDE = "fibre:inside"  # whether the node is in the muscle
DIRECTION = "fibre:direction"
ALONG = "fibre:along"  # distance from the fibre's start
LENGTH = "fibre:length"
LABEL = "fibre:label"  # constant along a fibre: a line's number, or a point that it passes


@dataclass
class FibreMap:
    """A mesh's slice with the fibres as node fields, and whether they are its lines or are straight."""

    source: MeshSlice  # with the fields above
    on_lines: bool  # whether the fibres are the mesh's lines
    is_straight: bool
    tags: list[int]  # of the muscle's regions


def map_fibres(source: MeshSlice, job: TissueJob, tags: list[int]) -> FibreMap:
    """Gives each node of the muscle its fibre's direction, and what junctions and territories need.
    Collective.
    """
    fibres, inside = job.tissue.fibres, _nodes_in(source, tags)
    if source.nodes_per_line == 1 and fibres == Fibres() and (_needs_no_fibres(job) or source.dimension == 1):
        anyway = {DIRECTION: np.tile([1.0, 0.0, 0.0], (len(inside), 1)), INSIDE: inside}
        return FibreMap(
            dataclasses.replace(source, node_fields=source.node_fields | anyway), False, True, tags
        )
    fields = _from_lines(source, fibres, inside)
    on_lines, outline = fields is not None, source.outline
    if fields is None:
        mesh = evenly_distributed(source, job)
        muscle = tagged(mesh.cells, tags)
        fields = _from_directions(mesh, muscle, job)
        if job.pool is not None and outline is None:
            outline = streamlines.mid_section(mesh, muscle, fields[ALONG] - fields[LENGTH] / 2)
        fields = {name: mesh.to_slice(values) for name, values in fields.items()}
    mapped = dataclasses.replace(
        source, node_fields={**source.node_fields, **fields, INSIDE: inside}, outline=outline
    )
    return FibreMap(mapped, on_lines, fibres.vector is not None, tags)


def nodal_directions(
    source: MeshSlice, job: TissueJob, fibres: Fibres, tags: list[int]
) -> tuple[Bools, Floats]:
    """Which nodes lie in these regions, and the direction that the mesh gives the fibres there.
    Collective.
    """
    inside = _nodes_in(source, tags)
    if (fields := _from_lines(source, fibres, inside)) is not None:
        return inside, fields[DIRECTION]
    mesh = evenly_distributed(source, job)
    return inside, mesh.to_slice(_directions(mesh, tagged(mesh.cells, tags), fibres)[1])


def _nodes_in(source: MeshSlice, tags: list[int]) -> Bools:
    return source.sum_around_nodes([np.isin(block.tags, tags) for block in source.cells]) > 0


def _needs_no_fibres(job: TissueJob) -> bool:
    tensors = (job.tissue.sigma_i, job.tissue.sigma_e)
    return not job.unit_count and all(tensor is None or tensor.is_isotropic for tensor in tensors)


def cell_directions(mesh: Mesh, cells: CellBlock, fibres: Fibres, on_lines: bool) -> Floats | None:
    """The fibres' direction in each cell as `Conductivity` takes it: None if they follow a cell's
    last axis.
    """
    if on_lines and not cells.kind.is_simplex:
        return None
    if on_lines:  # one edge of each simplex lies on a line
        directions, line = np.zeros((len(cells), 3)), mesh.node_ids[cells.nodes] // mesh.nodes_per_line
        for a, b in cells.kind.edges:
            on_line = line[:, a] == line[:, b]
            directions[on_line] = mesh.points[cells.nodes[on_line, a]] - mesh.points[cells.nodes[on_line, b]]
        return unit_vectors(directions)
    return given_directions(mesh, cells, fibres)


def given_directions(mesh: Mesh, cells: CellBlock, fibres: Fibres) -> Floats:
    if cells.kind is LINE:
        return _along_lines(mesh, cells)
    if fibres.field in cells.fields:
        return unit_vectors(in_3d(cells.fields[str(fibres.field)]))
    if fibres.follow_the_anatomy:
        return cells.fields[DIRECTION]
    return unit_vectors(_mean_axis(cells, mesh.node_fields[DIRECTION]))


def _from_lines(source: MeshSlice, fibres: Fibres, inside: Bools) -> dict[str, Floats] | None:
    if source.nodes_per_line == 1 and fibres == Fibres():
        raise InputError(
            'tissue.fibres: this mesh has no fibre lines; give a vector, "long-axis", { field = NAME }, '
            "{ helix = [ENDO, EPI] }, { formula = [X, Y, Z] } or { from = BOUNDARY, to = BOUNDARY }"
        )
    if source.nodes_per_line == 1 or fibres.field or fibres.between or fibres.follow_the_anatomy:
        return None
    lines = source.points.reshape(-1, source.nodes_per_line, 3)
    direction = unit_vectors(np.asarray(np.gradient(lines, axis=1))).reshape(-1, 3)
    along = np.zeros(lines.shape[:2])
    along[:, 1:] = np.linalg.norm(np.diff(lines, axis=1), axis=2).cumsum(axis=1)
    length = np.repeat(along[:, -1], source.nodes_per_line)
    label = (source.node_ids // source.nodes_per_line).astype(float)
    for sign in (1.0, -1.0):
        if fibres.vector is None or not on_any_rank(
            source.comm, (sign * direction[inside] @ fibres.vector < 1 - 1e-12).any()
        ):
            distance = along.ravel() if sign > 0 else length - along.ravel()
            return {DIRECTION: sign * direction, ALONG: distance, LENGTH: length, LABEL: label}
    return None


def _directions(
    mesh: Mesh, muscle: list[CellBlock], fibres: Fibres
) -> tuple[list[Floats], Floats, tuple[Bools, Bools] | None]:
    """The fibres' direction in the cells and at the owned nodes, and their end nodes if the job
    names those.
    """
    inside, ends = mesh.touched_by(muscle)[: mesh.owned], None
    if fibres.follow_the_anatomy:
        per_cell = [cells.fields[DIRECTION] for cells in muscle]
    elif fibres.between is not None:
        ends = _end_nodes(mesh, fibres.between, inside)
        per_cell = streamlines.laplace_directions(mesh, muscle, *ends)
    elif fibres.vector is not None:
        if mesh.dimension == 2 and fibres.vector[2] and not on_any_rank(mesh.comm, mesh.points[:, 2].any()):
            raise InputError("tissue.fibres: the vector leaves the plane of this 2D mesh")
        per_cell = [np.tile(fibres.vector, (len(cells), 1)) for cells in muscle]
    else:
        name = str(fibres.field)
        per_cell = together(
            mesh.comm, lambda: [field_directions("tissue.fibres", mesh, c, name) for c in muscle]
        )
    direction = np.zeros((mesh.owned, 3))
    for cells, vectors in zip(muscle, per_cell, strict=True):
        direction += np.column_stack([summed_at_nodes(mesh, cells, part[:, None]) for part in vectors.T])
    if fibres.field in mesh.node_fields:
        direction = np.where(inside[:, None], in_3d(mesh.node_fields[str(fibres.field)][: mesh.owned]), 0.0)
    return per_cell, unit_vectors(direction), ends


def _from_directions(mesh: Mesh, muscle: list[CellBlock], job: TissueJob) -> dict[str, Floats]:
    fibres = job.tissue.fibres
    per_cell, direction, ends = _directions(mesh, muscle, fibres)
    fields = {DIRECTION: direction}
    needs_label = job.pool is not None or any(unit.territory.through for unit in job.motor_units)
    if needs_label or job.firing or any(unit.fires_at for unit in job.motor_units):
        start, end = ends or streamlines.fibre_ends(mesh, muscle, direction)
        forwards = streamlines.Transport(mesh, muscle, per_cell, start)
        fields[ALONG] = forwards.distance()
        backwards = streamlines.Transport(mesh, muscle, [-vectors for vectors in per_cell], end)
        fields[LENGTH] = fields[ALONG] + backwards.distance()
        points = mesh.points[: mesh.owned]
        if needs_label and fibres.vector is None:
            blurred = np.column_stack([forwards.carried(coordinate) for coordinate in points.T])
            fields[LABEL] = streamlines.sharpened(mesh, muscle, per_cell, direction, start, blurred)
        elif needs_label:
            fields[LABEL] = points
    return fields


def _end_nodes(mesh: Mesh, names: tuple[str, str], inside: Bools) -> tuple[Bools, Bools]:
    ends = []
    for name in names:
        check_boundary("tissue.fibres", name, mesh.boundaries)
        ends.append(mesh.touched_by(mesh.boundary(name))[: mesh.owned] & inside)
        if not on_any_rank(mesh.comm, ends[-1].any()):
            raise InputError(f"tissue.fibres: the boundary '{name}' does not touch the muscle")
    if on_any_rank(mesh.comm, (ends[0] & ends[1]).any()):
        raise InputError(f"tissue.fibres: the boundaries '{names[0]}' and '{names[1]}' touch each other")
    return ends[0], ends[1]


def field_directions(key: str, mesh: Mesh, cells: CellBlock, name: str) -> Floats:
    """Each cell's unit vector, from the mesh's field `name`. Errors are local to a rank."""
    if cells.kind is LINE:
        return _along_lines(mesh, cells)
    if name not in cells.fields and name not in mesh.node_fields:
        raise missing_field(key, name, mesh.node_fields, cells)
    given = cells.fields[name] if name in cells.fields else mesh.node_fields[name]
    if given.shape[1:] not in ((2,), (3,)):
        raise InputError(f"{key}: the field '{name}' holds no vectors")
    vectors = given if name in cells.fields else _mean_axis(cells, given)
    for centre in cells.subset(~(np.linalg.norm(vectors, axis=1) > 0)).mean(mesh.points)[:1]:
        raise InputError(f"{key}: the field '{name}' has no direction at {format_point(centre)}")
    return unit_vectors(in_3d(vectors))


def _along_lines(mesh: Mesh, lines: CellBlock) -> Floats:
    return unit_vectors(mesh.points[lines.nodes[:, 1]] - mesh.points[lines.nodes[:, 0]])


def _mean_axis(cells: CellBlock, on_nodes: Floats) -> Floats:
    """The sum of each cell's nodal vectors.

    A fibre has no sign, so those that oppose the others are reversed.
    """
    summed = on_nodes[cells.nodes[:, 0]].astype(float)
    for corner in cells.nodes.T[1:]:
        vectors = on_nodes[corner]
        summed += np.where((vectors * summed).sum(axis=1, keepdims=True) < 0, -vectors, vectors)
    return summed
