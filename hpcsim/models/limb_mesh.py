"""The mesh of a job's surfaces, label image or generated limb: its cell sizes, and its key in the cache."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from hpcsim.geometry.seats import skin_over
from hpcsim.geometry.shapes import Shapes, mean_thickness, shapes_of, surface_points
from hpcsim.job.mesh import MeshSection
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.nerve_paths import below, nerve_trunks
from hpcsim.mesh.io.cache import cached
from hpcsim.mesh.mesher.building import mesh_body
from hpcsim.mesh.mesher.mmg import find_mmg
from hpcsim.mesh.mesher.sizes import Sizes, refuse_many
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.anatomy_files import body_of
from hpcsim.parallel.collective import Comm, allreduce, on_root
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError

# Edge lengths in cm, and their growth with the distance. mesh.size_factor multiplies all four.
AT_ELECTRODES, IN_ACTIVE_MUSCLES, ELSEWHERE, GROWTH = 0.25, 0.5, 1.1, 0.3
# Fibres end on their muscle's surface, so an edge there may turn by only so many radians, down to these
# lengths.
_TURN, _AT_BENDS, _BEND_REACH = 0.55, (0.5, 0.35), 0.15
_ABOVE = 0.5  # the skin is above a muscle where it is at most this much farther from it than at its nearest
_PAST_PADS = 2.0  # so far beyond a stimulator's contact, a nerve has small cells
# A grid's or a pad's radius, with its centre or else the regions of the muscle that it lies over.
_Patch = tuple[float, list[float] | None, list[str]]
# The version of the method is the content of these files.
_SOURCES = ("geometry/**/*.py", "mesh/mesher/*.py", "models/anatomy_files.py", "models/limb_mesh.py")


@dataclass
class Demands:
    """All that a mesh takes from its job besides [mesh]. Lengths are in cm."""

    contacts: list[list[float]] = field(default_factory=list)
    grids: list[_Patch] = field(default_factory=list)
    active: list[str] = field(default_factory=list)
    # The regions of each other muscle, which is active if it holds one of the points `through`.
    muscles: list[list[str]] = field(default_factory=list)
    through: list[list[float]] = field(default_factory=list)


def limb_mesh(comm: Comm, job: Job) -> MeshSlice:
    """This rank's slice of the mesh, from the cache or else from the mesher. Collective."""
    section, demands = job.mesh, on_root(comm, lambda: _demands(job))
    key = on_root(comm, lambda: _key(section, Demands() if section.spacing else demands))
    mesh = cached(comm, key, lambda: _build(section, demands))
    tags = np.array(list(mesh.regions.values()))
    own = np.concatenate([np.unique(block.tags) for block in mesh.cells])
    present = tags[allreduce(comm, np.isin(tags, own).astype(int)) > 0]
    needed = [*demands.active, *(name for _, _, regions in demands.grids for name in regions)]
    for name in (name for name, tag in mesh.regions.items() if tag not in present):
        text = (
            f"mesh: the region '{name}' has no cells, since later regions cover it, mesh.crop removes it, "
            "or it is too thin"
        )
        if name in needed:
            raise InputError(text)
        mesh.warnings.append(text)
    return mesh


def _demands(job: Job) -> Demands:
    """Leaves out names and points that do not fit the mesh, which the job's plan refuses."""
    names = job.mesh.region_names
    if not isinstance(job, TissueJob):
        return Demands(active=names[: len(names) - len(job.mesh.layers)])
    usual = ["muscle"] if "muscle" in names else [name for name in names if name not in job.body]
    regions = {key: [n for n in own.regions or usual if n in names] for key, own in job.tissues.items()}
    active = {pool.muscle for pool in job.pools} | {unit.muscle for unit in job.motor_units}
    if len(regions) == 1 or job.model != "multidomain":
        active = set(regions)
    electrodes = job.electrodes
    contacts = [*electrodes.points, *(p for needle in electrodes.needles.values() for p in needle.places)]
    grids = [
        (
            float(np.hypot(grid.rows - 1, grid.columns - 1) * grid.spacing + grid.diameter) / 2,
            grid.centre if len(grid.centre or ()) == 3 else None,
            regions.get(grid.over or "", [name for name in names if name == grid.over]),
        )
        for grid in electrodes.grids_by_key.values()
    ]
    pads, near_pads = _of_stimulators(job, regions)
    grids, contacts = grids + pads, contacts + near_pads
    through = [unit.territory.through or [] for unit in job.motor_units if unit.muscle is None]
    others = [own for key, own in regions.items() if key not in active]
    return Demands(
        [point for point in contacts if len(point) == 3],
        grids,
        [name for key, own in regions.items() if key in active for name in own],
        others,
        [point for point in through if len(point) == 3 and others],
    )


def _of_stimulators(job: TissueJob, regions: dict[str, list[str]]) -> tuple[list[_Patch], list[list[float]]]:
    """The pads, and points that need small cells: needles' tips, and the nerves where they pass a contact."""
    trunks, pads, points = nerve_trunks(job), [], []
    nerves = np.vstack([np.empty((0, 3)), *(trunk.evenly(AT_ELECTRODES) for trunk in trunks.values())])
    for key, contact in job.contacts.items():
        place = contact.tip or contact.centre
        if contact.over in trunks:
            place = below(key, contact, trunks[contact.over])[0].round(6).tolist()
        if contact.tip is None:
            own = [name for name in job.mesh.region_names if name == contact.over]
            pads.append((contact.radius + AT_ELECTRODES, place, regions.get(contact.over or "", own)))
        else:
            points.append(contact.tip)
        if place is not None:
            points += (
                nerves[np.linalg.norm(nerves - place, axis=1) < contact.radius + _PAST_PADS].round(6).tolist()
            )
    return pads, points


def _key(section: MeshSection, demands: Demands) -> str:
    keys = section.model_dump(mode="json", exclude={"surfaces", "image"})
    constants = [AT_ELECTRODES, IN_ACTIVE_MUSCLES, ELSEWHERE, GROWTH]
    digest = hashlib.sha256(json.dumps([keys, section.region_names, asdict(demands), constants]).encode())
    for pattern in _SOURCES:
        for source in sorted(Path(__file__).parent.parent.glob(pattern)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:32]


def _build(section: MeshSection, demands: Demands) -> MeshSlice:
    body = body_of(section)
    find_mmg()
    shapes = shapes_of(body)
    if not (shapes.whole.values < 0).any():
        raise InputError("mesh: nothing of the body is left to mesh; check mesh.unit and mesh.crop")
    factor = section.size_factor or 1.0
    # Cells that are thicker than the body would lose its shape.
    largest = mean_thickness(shapes.core)
    if section.spacing is None:
        sizes = _graded(shapes, demands, factor, largest)
    else:
        sizes = Sizes(min(factor * section.spacing.along, largest))
    key = "mesh.spacing" if section.spacing else "mesh.size_factor" if factor < 1 else "mesh.unit"
    refuse_many(sizes.cell_count(shapes.whole), key)
    return mesh_body(shapes, sizes, section.region_names)


def _graded(shapes: Shapes, demands: Demands, factor: float, largest: float) -> Sizes:
    whole, skin = shapes.whole, surface_points(shapes.whole)
    solids = {name: solid for name, solid in shapes.regions.items() if (solid.values < 0).any()}
    contacts = np.reshape(demands.contacts, (-1, 3))
    # An electrode beside the body is moved onto it.
    fine: list[Floats] = [
        contacts - np.maximum(whole.distance(contacts), 0)[:, None] * whole.normals(contacts)
    ]
    for radius, centre, regions in demands.grids:
        under = [solids[name] for name in regions if name in solids]
        if centre is None and under:
            centre = np.average([s.belly for s in under], axis=0, weights=[s.volume for s in under]).tolist()
        if centre is not None:
            middle = skin_over(np.array(centre), whole, under, shapes.body.crop)
            fine += [middle[None], skin[np.linalg.norm(skin - middle, axis=1) < radius]]
    through, active = np.reshape(demands.through, (-1, 3)), list(demands.active)
    for regions in demands.muscles:
        if any((solids[name].distance(through) < 0).any() for name in regions if name in solids):
            active += regions
    medium: list[Floats] = [np.empty((0, 3))]
    foci = []
    for solid in (solids[name] for name in active if name in solids):
        surface = surface_points(solid)
        bends = np.abs(solid.curvatures(surface, _BEND_REACH))
        foci += [(surface[bends * size > _TURN], factor * size / np.sqrt(2)) for size in _AT_BENDS]
        depths = solid.distance(skin)
        medium += [solid.interior(int(solid.volume / 0.15**3) + 1000), skin[depths < depths.min() + _ABOVE]]
    foci += [(np.vstack(fine), factor * AT_ELECTRODES), (np.vstack(medium), factor * IN_ACTIVE_MUSCLES)]
    return Sizes(min(factor * min(ELSEWHERE, largest), largest), factor * GROWTH, foci)
