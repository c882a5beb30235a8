"""A job's muscles on its mesh, with their fibres where those do not come from the mesh itself."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.samples import from_samples
from hpcsim.geometry.seats import skin_over
from hpcsim.geometry.solid import Solid, union
from hpcsim.job.tissue.fibres import LONG_AXIS, Fibres
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import TissueSection
from hpcsim.mesh.groups import regions_in
from hpcsim.mesh.slices import WHOLE_BODY, MeshSlice
from hpcsim.mesh.surfaces import surface_on_root
from hpcsim.models.tissue.anatomy.fibres.fields import fibre_field
from hpcsim.models.tissue.anatomy.fibres.mapping import DIRECTION, INSIDE, nodal_directions
from hpcsim.models.tissue.anatomy.regions import muscle_tags, passive_regions, refuse_unknown_names
from hpcsim.parallel.collective import on_root
from hpcsim.parallel.routing import Route
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError


@dataclass
class Muscle:
    """One of [muscles], or without those all excitable tissue."""

    name: str
    key: str  # of its table, for messages
    tissue: TissueSection
    tags: list[int]
    field: FibreField | None = None


def find_muscles(job: TissueJob, source: MeshSlice, origins: dict[str, str]) -> list[Muscle]:
    """The job's muscles with their regions' tags. One without a table is named after its regions.

    `origins` is that of a `Derivation`.
    """
    found, tags_of = [], muscle_tags(job, source.regions, source.groups, origins)
    refuse_unknown_names(job, source.regions, tags_of, source.groups)
    for name, tags in tags_of.items():
        regions = " + ".join(
            dict.fromkeys(origins.get(n, n) for n, tag in source.regions.items() if tag in tags)
        )
        found.append(
            Muscle(name or regions, f"muscles.{name}" if name else "tissue", job.tissues[name], tags)
        )
    return found


class Shapes:
    """The solids of a mesh's regions: those that its mesher was given, or else those that its cells fill."""

    def __init__(self, source: MeshSlice, crop: list[list[float]] | None) -> None:
        self._source, self._crop = source, None if crop is None else np.array(crop)
        self._given = on_root(source.comm, lambda: set(source.solids))

    def of(self, tags: list[int] | None) -> Solid | None:
        """On rank 0, the solid of the regions with these tags, or for None of the whole body. Collective."""
        source = self._source
        if source.dimension < 3:
            raise InputError(
                "mesh: cables, fibres from a muscle's shape and grids over a muscle need a 3D mesh"
            )
        names = (
            [WHOLE_BODY] if tags is None else [name for name, tag in source.regions.items() if tag in tags]
        )
        if self._given.issuperset(names):
            return union([source.solids[name] for name in names]) if source.comm.rank == 0 else None
        corners = surface_on_root(source, list(source.regions.values()) if tags is None else tags)
        if not on_root(source.comm, lambda: len(corners)):
            raise InputError(f"mesh: the region '{names[0]}' has no cells")
        triangles = np.arange(3 * len(corners)).reshape(-1, 3)
        return Solid.within(corners.reshape(-1, 3), triangles) if source.comm.rank == 0 else None

    def belly_of(self, tags: list[int]) -> Floats:
        """The belly of these regions, in cm. Collective."""
        muscle = self.of(tags)
        return on_root(self._source.comm, lambda: _known(muscle).belly)

    def skin_above(self, point: Floats, muscles: list[Muscle]) -> Floats:
        """The point of the skin that is nearest to a point in the body, in cm. Collective."""
        body = self.of(None)
        every = [self.of(own.tags) if own.field is None else own.field.solid for own in muscles]
        return on_root(
            self._source.comm, lambda: skin_over(point, _known(body), list(map(_known, every)), self._crop)
        )


def with_fibre_fields(job: TissueJob, source: MeshSlice, muscles: list[Muscle], shapes: Shapes) -> MeshSlice:
    """The mesh with the direction of every fibre field in its cells, and the fields' notes. Collective.

    Cables need a field in each muscle, which then has it as `field`. A continuum needs one only if its
    fibres follow the anatomy. A passive region has one if it conducts anisotropically.
    """
    fields: list[tuple[list[int], FibreField | Floats]] = []
    for muscle in muscles:
        if job.has_cables or muscle.tissue.fibres.follow_the_anatomy:
            own = muscle.key != "tissue" and job.muscles[muscle.name].fibres is not None
            key = f"{muscle.key if own else 'tissue'}.fibres" + f" (in {muscle.name})" * (
                bool(job.muscles) and not own
            )
            muscle.field = _field(job, source, shapes, key, muscle.tissue.fibres, muscle.tags)
            fields.append((muscle.tags, muscle.field))
    for name, body in passive_regions(job, source.groups).items():
        tags = [source.regions[name]]
        if body.direction is not None and body.direction.vector is not None:
            fields.append((tags, np.array(body.direction.vector)))
        elif body.direction is not None:
            fields.append((tags, _field(job, source, shapes, f"body.{name}.direction", LONG_AXIS, tags)))
    if not fields:
        return source
    cells = []
    for block in source.cells:
        centres, directions = source.corners(block.nodes).mean(axis=1), np.zeros((len(block), 3))
        for tags, field in fields:
            inside = np.isin(block.tags, tags)
            directions[inside] = field.directions(centres[inside]) if isinstance(field, FibreField) else field
        cells.append(dataclasses.replace(block, fields=block.fields | {DIRECTION: directions}))
    notes = [note for _, field in fields if isinstance(field, FibreField) for note in field.notes]
    return dataclasses.replace(source, cells=cells, warnings=list(dict.fromkeys(notes)))


def with_nodal_directions(source: MeshSlice, muscles: list[Muscle]) -> MeshSlice:
    """The mesh with the muscles' fibre fields at their nodes. Collective."""
    inside, directions = np.zeros(len(source.points), dtype=bool), np.zeros_like(source.points)
    for muscle in muscles:
        assert muscle.field is not None
        own = source.sum_around_nodes([np.isin(block.tags, muscle.tags) for block in source.cells]) > 0
        inside, directions[own] = inside | own, muscle.field.directions(source.points[own])
    return dataclasses.replace(
        source, node_fields=source.node_fields | {INSIDE: inside, DIRECTION: directions}
    )


def _field(
    job: TissueJob, source: MeshSlice, shapes: Shapes, key: str, fibres: Fibres, tags: list[int]
) -> FibreField:
    comm, solid, others = source.comm, shapes.of(tags), {}
    if fibres == Fibres() and source.nodes_per_line == 1:
        fibres = LONG_AXIS
    if fibres.vector is None and not fibres.follow_the_anatomy:
        inside, directions = nodal_directions(source, job, fibres, tags)
        to_root = Route(comm, np.zeros(inside.sum(), dtype=np.int64))
        points, directions = to_root.send(source.points[inside]), to_root.send(directions[inside])
        return on_root(
            comm, lambda: from_samples(_known(solid), points, directions, 0.0, fibres.field is None)
        )
    if fibres.pennation:
        others[WHOLE_BODY] = shapes.of(None)
    if isinstance(sheet := fibres.aponeurosis, str):
        others[sheet] = shapes.of([source.regions[name] for name in regions_in([sheet], source.groups)])

    def build() -> FibreField:
        return fibre_field(
            key, fibres, _known(solid), {name: _known(s) for name, s in others.items()}, job.mesh.unit
        )

    return on_root(comm, build)


def _known(solid: Solid | None) -> Solid:
    assert solid is not None  # on rank 0
    return solid
