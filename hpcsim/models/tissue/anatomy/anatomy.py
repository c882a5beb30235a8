"""A job laid on its mesh: all that can be checked before any matrix exists."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsim.fem.geometry import refuse_inverted_cells
from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.nerve_paths import nerve_trunks
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh, distribute
from hpcsim.mesh.partition import choose_partitioner, partition
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.choices import Choice
from hpcsim.models.derived.derivation import derive
from hpcsim.models.tissue.anatomy.cables.units import CableUnits, cable_units
from hpcsim.models.tissue.anatomy.contacts import PlacedContact, place_contacts
from hpcsim.models.tissue.anatomy.electrodes import Electrodes, Seats, find_seats, place_electrodes
from hpcsim.models.tissue.anatomy.fibres.computed import with_directions
from hpcsim.models.tissue.anatomy.fibres.mapping import map_fibres
from hpcsim.models.tissue.anatomy.grounds import Grounds, find_grounds
from hpcsim.models.tissue.anatomy.muscles import (
    Muscle,
    Shapes,
    find_muscles,
    with_fibre_fields,
    with_nodal_directions,
)
from hpcsim.models.tissue.anatomy.nerves import Nerve, lay_nerves
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.anatomy.spaces import Spaces, choose_spaces, refuse_large_elements
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit, motor_units
from hpcsim.models.tissue.anatomy.units.pool import draw_pool
from hpcsim.models.tissue.anatomy.units.territories import Territories
from hpcsim.models.tissue.anatomy.units.velocities import line_spacing, with_radii
from hpcsim.models.values import refuse_flat_points
from hpcsim.parallel.collective import allreduce, on_any_rank, on_root
from hpcsim.parallel.memory import refuse_need
from hpcsim.support.arrays import Floats, in_3d

# The cost of a compartment's unknown in a step, relative to that of a node.
COMPARTMENT_WORK = 0.7
# A territory's point may lie outside by this share of a cell, where the cells cut off a curved surface.
_FACETING = 0.25
_BYTES_PER_UNKNOWN = 100  # at the least, besides its gates


@dataclass
class Anatomy:
    """This rank's part of the mesh, with what the job places in it."""

    mesh: Mesh
    spaces: Spaces
    muscles: list[Muscle]
    muscle: list[CellBlock]  # the cells of all muscles
    units: list[MotorUnit]
    peaks: list[float]  # of each unit's fraction
    grounds: Grounds
    electrodes: Electrodes
    contacts: list[PlacedContact]  # of the stimulators
    partitioner: Choice
    notes: list[str]  # for the user
    on_lines: bool = False  # whether the compartments lie on the mesh's lines
    has_whole_lines: bool = False  # whether the mesh has lines, and the partition cuts none
    outline: Floats | None = None  # of the muscle's mid-section, in cm
    derived_facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # of a `Derivation`

    @property
    def muscle_tags(self) -> list[int]:
        """The tags of all muscles' regions."""
        return [tag for muscle in self.muscles for tag in muscle.tags]

    @property
    def muscles_by_table(self) -> dict[str, Muscle]:
        """The muscles by their names in `TissueJob.tissues`."""
        return {"" if muscle.key == "tissue" else muscle.name: muscle for muscle in self.muscles}


@dataclass(kw_only=True)
class NodalAnatomy(Anatomy):
    """An anatomy whose motor units are fractions at the mesh's nodes."""

    territories: Territories


@dataclass(kw_only=True)
class CableAnatomy(Anatomy):
    """An anatomy whose motor units are cables that pass through the cells."""

    cables: CableUnits
    nerves: list[Nerve]


def lay_out(job: TissueJob, source: MeshSlice) -> Anatomy:
    """Finds the fibres and the territories, and partitions the mesh by their work. Collective."""
    choose_partitioner(job.solver.partitioner)
    _refuse_wrong_dimension(job, source.dimension)
    derived = derive(job, source)
    muscles = find_muscles(job, derived.source, derived.origins)
    for muscle in muscles:
        derived.source = with_directions(derived, muscle.key, muscle.tissue, muscle.tags)
    source, shapes = derived.source, Shapes(derived.source, job.mesh.crop)
    refuse_large_elements(job.space, source, [tag for muscle in muscles for tag in muscle.tags])
    source = with_fibre_fields(job, dataclasses.replace(source, warnings=[]), muscles, shapes)
    seats = find_seats(job, muscles, source, shapes)
    anatomy = (_with_cables if job.has_cables else _with_fractions)(job, source, muscles, seats)
    anatomy.derived_facts = derived.facts
    return anatomy


def _with_cables(job: TissueJob, source: MeshSlice, muscles: list[Muscle], seats: Seats) -> CableAnatomy:
    cables, source = cable_units(source.comm, job, muscles), with_nodal_directions(source, muscles)
    # The cables have a partition of their own.
    shared = _partitioned(job, source, muscles, np.ones(len(source.points)), seats)
    for muscle in muscles:
        muscle.field = None  # those that the cables need are with them
    nerves = lay_nerves(source.comm, job, nerve_trunks(job), cables)
    return CableAnatomy(**shared, units=cables.units, peaks=cables.peaks, cables=cables, nerves=nerves)


def _with_fractions(job: TissueJob, source: MeshSlice, muscles: list[Muscle], seats: Seats) -> NodalAnatomy:
    fibres = map_fibres(source, job, muscles[0].tags)
    source, outline = fibres.source, fibres.source.outline
    spacing = line_spacing(job, fibres)

    def draw() -> list[MotorUnit]:
        return motor_units(
            job,
            [],
            [
                [] if outline is None else draw_pool(with_radii(job, pool, spacing), outline)
                for pool in job.pools
            ],
        )

    units = on_root(source.comm, draw)
    territories = Territories(job, units, fibres)
    present = territories.units_at_nodes(source)
    inside = float(allreduce(source.comm, present.sum()))
    each = 8 * min(len(cell.model.gates) for cell in job.cells) + _BYTES_PER_UNKNOWN
    refuse_need(
        source.comm, f"motor_units: about {inside:.3g} membrane unknowns", inside * each, 2 * inside * each
    )
    shared = _partitioned(job, source, muscles, 1 + COMPARTMENT_WORK * present, seats, units)
    return NodalAnatomy(
        **shared,
        units=units,
        peaks=territories.peaks,
        on_lines=fibres.on_lines,
        has_whole_lines=_has_whole_lines(shared["mesh"]),
        outline=outline,
        territories=territories,
    )


def _partitioned(
    job: TissueJob,
    source: MeshSlice,
    muscles: list[Muscle],
    work: Floats,
    seats: Seats,
    nodal: Sequence[MotorUnit] = (),
) -> dict[str, Any]:
    """The parts of an `Anatomy` that follow from the partition. The `nodal` units are checked against it."""
    owners, *how = partition(source, work, choose_partitioner(job.solver.partitioner))
    mesh = distribute(
        source, owners, numbered=not job.space.is_linear, with_neighbours=job.space.family == "dg"
    )
    refuse_inverted_cells(mesh)
    tags = [tag for muscle in muscles for tag in muscle.tags]
    spaces, cells = choose_spaces(job.space, mesh, tags, job.has_potential), tagged(mesh.cells, tags)
    _refuse_stray_territories(mesh, cells, nodal)
    return {
        "mesh": mesh,
        "spaces": spaces,
        "muscles": muscles,
        "muscle": cells,
        "grounds": find_grounds(job.boundaries, spaces.outer),
        "electrodes": place_electrodes(job.electrodes, spaces.outer, source, seats),
        "contacts": place_contacts(job.contacts, mesh, source, seats),
        "partitioner": Choice(*how),
        "notes": source.warnings,
    }


def _has_whole_lines(mesh: Mesh) -> bool:
    length, ids = mesh.nodes_per_line, mesh.node_ids[: mesh.owned]
    is_cut = (
        mesh.owned % length
        or (ids[::length] % length).any()
        or (np.ptp(ids.reshape(-1, length), axis=1) >= length).any()
    )
    return length > 1 and not on_any_rank(mesh.comm, is_cut)


def _refuse_wrong_dimension(job: TissueJob, dimension: int) -> None:
    points: dict[str, list[float] | None] = {}
    points |= {
        f"motor_units.{k}.territory.through": u.territory.through for k, u in enumerate(job.motor_units, 1)
    }
    points |= {f"electrodes.points.{k}": point for k, point in enumerate(job.electrodes.points, 1)}
    points |= {f"electrodes.{key}.centre": grid.centre for key, grid in job.electrodes.grids_by_key.items()}
    points |= {
        f"electrodes.needles.{name}.tip": needle.tip for name, needle in job.electrodes.needles.items()
    }
    points |= {f"probes.{name}": point for name, point in job.probes.items()}
    points |= {
        f"ecg.electrodes.{name}": point for name, point in (job.ecg.electrodes if job.ecg else {}).items()
    }
    for number, stimulus in enumerate(job.stimuli, start=1):
        points[f"stimuli.{number}.box"] = stimulus.box[0] if stimulus.box else None
        points[f"stimuli.{number}.sphere.centre"] = stimulus.sphere.centre if stimulus.sphere else None
    refuse_flat_points(points, dimension)


def _refuse_stray_territories(mesh: Mesh, muscle: list[CellBlock], units: Sequence[MotorUnit]) -> None:
    placed = [unit for unit in units if unit.territory.through is not None and not unit.in_pool]
    points = np.array([in_3d(unit.territory.through) for unit in placed]).reshape(-1, 3)
    keys = [f"{unit.key}.territory.through" for unit in placed]
    locate(Space(mesh), points, muscle).refuse_strays(keys, points, "muscle", _FACETING)
