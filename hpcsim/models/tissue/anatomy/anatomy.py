"""A job laid on its mesh: all that can be checked before any matrix exists."""

from dataclasses import dataclass

import numpy as np

from hpcsim.fem.geometry import refuse_inverted_cells
from hpcsim.fem.probes import Probes, locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh, distribute
from hpcsim.mesh.partition import choose_partitioner, partition
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.choices import Choice
from hpcsim.models.tissue.anatomy.electrodes import place_electrodes
from hpcsim.models.tissue.anatomy.fibres import map_fibres
from hpcsim.models.tissue.anatomy.grounds import Grounds, find_grounds
from hpcsim.models.tissue.anatomy.motor_units import MotorUnit, motor_units
from hpcsim.models.tissue.anatomy.regions import muscle_tags, tagged
from hpcsim.models.tissue.anatomy.spaces import Spaces, choose_spaces, refuse_large_elements
from hpcsim.models.tissue.anatomy.territories import Territories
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
    muscle: list[CellBlock]
    muscle_tags: list[int]
    on_lines: bool  # whether the mesh's lines are the fibres
    has_whole_lines: bool  # whether the mesh has lines, and the partition cuts none
    units: list[MotorUnit]
    territories: Territories
    grounds: Grounds
    electrodes: Probes
    partitioner: Choice
    outline: Floats | None  # of the muscle's mid-section, in cm


def lay_out(job: TissueJob, source: MeshSlice) -> Anatomy:
    """Finds the fibres and the territories, and partitions the mesh by their work. Collective."""
    partitioner = choose_partitioner(job.solver.partitioner)
    _refuse_wrong_dimension(job, source.dimension)
    tags = muscle_tags(job, source.regions, source.groups)
    refuse_large_elements(job.space, source, tags)
    fibres = map_fibres(source, job, tags)
    source = fibres.source
    units = on_root(source.comm, lambda: motor_units(job, source.outline))
    territories = Territories(job, units, fibres)
    present = territories.units_at_nodes(source)
    inside = float(allreduce(source.comm, present.sum()))
    each = 8 * min(len(cell.model.gates) for cell in job.cells) + _BYTES_PER_UNKNOWN
    refuse_need(
        source.comm, f"motor_units: about {inside:.3g} membrane unknowns", inside * each, 2 * inside * each
    )
    owners, *how = partition(source, 1 + COMPARTMENT_WORK * present, partitioner)
    mesh = distribute(
        source, owners, numbered=not job.space.is_linear, with_neighbours=job.space.family == "dg"
    )
    refuse_inverted_cells(mesh)
    spaces = choose_spaces(job.space, mesh, tags, job.has_potential)
    muscle = tagged(mesh.cells, tags)
    _refuse_stray_territories(mesh, muscle, units)
    return Anatomy(
        mesh,
        spaces,
        muscle,
        tags,
        fibres.on_lines,
        _has_whole_lines(mesh),
        units,
        territories,
        find_grounds(job.boundaries, spaces.outer),
        place_electrodes(job.electrodes, spaces.outer, source),
        Choice(*how),
        source.outline,
    )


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


def _refuse_stray_territories(mesh: Mesh, muscle: list[CellBlock], units: list[MotorUnit]) -> None:
    placed = [unit for unit in units if unit.territory.through is not None and not unit.in_pool]
    points = np.array([in_3d(unit.territory.through) for unit in placed]).reshape(-1, 3)
    keys = [f"{unit.key}.territory.through" for unit in placed]
    locate(Space(mesh), points, muscle).refuse_strays(keys, points, "muscle", _FACETING)
