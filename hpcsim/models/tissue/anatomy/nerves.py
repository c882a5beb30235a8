"""The course of each motor unit's axon: along its nerve, and then on a branch to its end plates, in cm."""

from dataclasses import dataclass

import numpy as np

from hpcsim.geometry.curves import Curve
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.stimulation import NerveSection
from hpcsim.models.tissue.anatomy.cables.scatter import Stream
from hpcsim.models.tissue.anatomy.cables.units import CableUnits
from hpcsim.models.tissue.anatomy.fibres.fibre_set import FibreSet, Polylines
from hpcsim.parallel.collective import Comm, allgather_rows, together
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError

INTERNODE = 100.0  # the distance between nodes of Ranvier, in diameters of the fibre
_FEWEST_NODES = 8


@dataclass
class Nerve:
    """A nerve with its axons. This rank has those of `fibres`, whose points are their nodes of Ranvier."""

    name: str
    section: NerveSection
    trunk: Curve
    units: Ints  # of all its axons, from 0
    diameters: Floats
    offsets: Floats  # in the nerve's cross-section
    end_plates: Floats
    fibres: FibreSet

    @property
    def key(self) -> str:
        """The dotted key of its table."""
        return f"nerves.{self.name}"


def lay_nerves(comm: Comm, job: TissueJob, trunks: dict[str, Curve], cables: CableUnits) -> list[Nerve]:
    """Draws each nerve's axons, and deals them out to the ranks. Collective."""
    return [_nerve(comm, job, name, trunk, cables) for name, trunk in trunks.items()]


def _nerve(comm: Comm, job: TissueJob, name: str, trunk: Curve, cables: CableUnits) -> Nerve:
    section = job.nerves[name]
    units = np.flatnonzero([unit.muscle in job.muscles_of(section) for unit in cables.units])
    if not len(units):
        raise InputError(f"nerves.{name}.muscles: none of them has a motor unit")
    diameters = np.empty(len(units))
    for muscle in job.muscles_of(section):
        is_own = np.array([cables.units[unit].muscle == muscle for unit in units])
        diameters[is_own] = np.geomspace(section.diameter[0], section.diameter[1], is_own.sum())
    areas, turns = Stream(section.seed, *name.encode())(len(units), 2).T
    spots = section.radius * np.sqrt(areas) * np.exp(2j * np.pi * turns)
    offsets, frames = np.column_stack([spots.real, spots.imag]), trunk.frames()
    mine = np.array_split(np.arange(len(units)), comm.size)[comm.rank]
    plates = allgather_rows(comm, np.reshape([_end_plate(cables, unit) for unit in units[mine]], (-1, 3)))

    # An axon turns off at about 45 degrees, but not before the nerve has come level with its first end plate.
    nearest, gaps = np.transpose([trunk.approach(plate) for plate in plates])
    partings = np.maximum(nearest - gaps, nearest.min()) / trunk.length

    def nodes_of(axon: int) -> Floats:
        own, step = Curve(trunk.points + offsets[axon] @ frames), INTERNODE * diameters[axon]
        course = own.branch(partings[axon] * own.length, plates[axon])
        if course.length < _FEWEST_NODES * step:
            raise InputError(
                f"nerves.{name}.path: the axon of motor unit {units[axon] + 1} is only "
                f"{10 * course.length:.2g} mm "
                "long; a path begins towards the spinal cord, and ends near the muscle"
            )
        return course.at(np.arange(course.length, 0, -step)[::-1])

    nodes = together(comm, lambda: list(map(nodes_of, mine.tolist())))
    counts = np.array(list(map(len, nodes)), dtype=np.int64)
    starts, steps = np.append(0, np.cumsum(counts)), np.repeat(INTERNODE * diameters[mine], counts)
    arcs = steps * (np.arange(starts[-1]) - np.repeat(starts[:-1], counts))
    paths = Polylines(
        np.vstack([np.empty((0, 3)), *nodes]), starts, arcs, np.pi / 4 * steps**3 / INTERNODE**2
    )
    fibres = FibreSet(comm, paths, np.arange(len(mine)), np.ones(len(mine)), units[mine])
    return Nerve(name, section, trunk, units, diameters, offsets, plates, fibres)


def _end_plate(cables: CableUnits, unit: int) -> Floats:
    """The end plate of a unit's fibres that lies nearest to the mean of all, and so within the muscle."""
    sample, junctions = cables.samples[unit], cables.spans[unit].junctions
    traced = cables.fields[unit].trace(sample.seeds, sample.reach)
    plates = traced.between(junctions, junctions, np.full(len(sample), 2))[::2]
    mean = np.average(plates, axis=0, weights=sample.heights * sample.areas)
    return plates[np.linalg.norm(plates - mean, axis=1).argmin()]
