"""Warnings about a job that will run, but may not give what its user wants."""

import functools
from collections.abc import Iterator

import numpy as np

from hpcsim.fem.assembly.forms import load
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.fem.geometry import longest_edges
from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy import needles
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, NodalAnatomy
from hpcsim.models.tissue.anatomy.fibres.mapping import INSIDE, LENGTH, given_directions
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.anatomy.units.pool import covered_share
from hpcsim.models.tissue.sources.currents import Currents
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import allreduce
from hpcsim.support.arrays import in_3d

# Each of these slows a plane wave by 3 to 4%.
_COARSE_FRONT_LENGTHS = 2.5
_COARSE_STEP = 0.1
# Beyond this feedback one-way EMG is 5% off or more; see docs/accuracy.md.
_WEAK_FEEDBACK = 0.08
# Beyond this one, cables need the unknowns of phi to lie this close, in cm, for an EMG within 5%.
_STRONG_FEEDBACK, _CLOSE_UNKNOWNS = 0.35, 0.09
# A pool is drawn badly if it covers less of the muscle than this share of what it covers of the mid-section.
_FEW_FIBRES = 0.7


def advice(job: TissueJob, anatomy: Anatomy, strategy: Strategy, currents: Currents) -> list[str]:
    """Warnings about a tissue job's resolution, stimulation, coupling and sampling. Collective."""
    units, found = anatomy.units, [warning for cell in job.cells for warning in cell.model.warnings]
    found += anatomy.notes
    if isinstance(anatomy, NodalAnatomy):
        found += [*_of_the_mesh(job, anatomy), *_of_the_pool(anatomy)]
    else:
        found += _of_cables(anatomy, strategy.cable_spacing)
    if job.time.step > _COARSE_STEP and any(cell.model.upstroke for cell in job.cells):
        found.append(f"time.step: {job.time.step:g} ms is too long for the upstroke; try 0.025 ms")
    if (job.time.theta or 0) < 0.5:
        found.append("time.theta: below 0.5 the scheme is stable only for short steps")
    is_driven = currents.start_before(job.time.end) or job.start_from is not None or bool(job.stimulators)
    is_driven = is_driven or any(side.type == "potential" for side in job.boundaries.values())
    if not is_driven and not any(
        u.initial_Vm or u.initial_states or min(u.fires_at, default=np.inf) < job.time.end for u in units
    ):
        found.append("nothing fires before time.end, so the tissue stays at rest")
    strongest = max(feedback(job, anatomy, unit) for unit in range(len(units)))
    if job.coupling == "one-way" and job.has_potential and strongest > _WEAK_FEEDBACK:
        found.append(
            f"coupling: f sigma_i / sigma_e reaches {strongest:.2g}, and above {_WEAK_FEEDBACK} "
            "one-way coupling changes the EMG by more than about 5%; 'two-way' is exact"
        )
    if job.coupling == "two-way" and job.has_cables and strongest > _STRONG_FEEDBACK:
        found += _of_dense_cables(anatomy, strongest)
    if job.coupling == "one-way" and currents.drive_phi:
        found.append(
            "coupling: with 'one-way', the potential that boundary, intracellular or extracellular currents "
            "set up does not act on the membranes, so it cannot stimulate them; use 'two-way', or "
            "[stimulators]"
        )
    found += [
        f"{key}: samples are {1 / rate:g} ms apart, longer than the run, so only time 0 is recorded"
        for key, rate in job.sampling_rates.items()
        if rate * job.time.end < 1 - 1e-9
    ]
    found += job.missed_targets()
    found += [
        f"{pool.key}.fatigue: a run has the fatigued rates and force, but its fibres do not slow; "
        "only `hpcsim synthesize` slows the MUAPs"
        for pool in job.pools
        if pool.section.fatigue and pool.section.slowing and (pool.section.drive or job.firing)
    ]
    if strategy.emg == "potential" and len({unit.muscle for unit in units}) > 1:
        found.append("without lead fields, each muscle's part of the EMG is not kept; see solver.lead_fields")
    electrodes = job.electrodes
    if electrodes.reference == "average" and electrodes.channel_count - len(electrodes.differences) == 1:
        found.append("electrodes.reference: one channel less the average of all is zero")
    return found + list(_of_needles(job, anatomy))


def _of_needles(job: TissueJob, anatomy: Anatomy) -> Iterator[str]:
    places = [in_3d(place) for needle in job.electrodes.needles.values() for place in needle.places]
    if job.model != "multidomain" or job.space.cables == "fibres" or not places or anatomy.mesh.dimension < 3:
        return
    if (locate(Space(anatomy.mesh), np.array(places), anatomy.muscle).gaps <= needles.INSIDE).any():
        also = "" if job.has_cables else "space.compartments = 'cables' and "
        yield (
            "electrodes.needles: a contact in the muscle reads a mean over the cells around it, "
            f"without the spikes of single fibres; {also}space.cables = 'fibres' would show them"
        )


def _of_the_mesh(job: TissueJob, anatomy: Anatomy) -> Iterator[str]:
    degree = min(anatomy.spaces.inner.degrees[tag] for tag in anatomy.muscle_tags)
    spacing, front = _spacing_along_fibres(job, anatomy), degree * _front_length(anatomy)
    if spacing > _COARSE_FRONT_LENGTHS * front and job.tissue.conduction_velocity is None:
        yield (
            f"the mesh is too coarse for the wave: cells are {10 * spacing:.2g} mm along the fibres, "
            f"and an accurate velocity needs about {10 * front:.2g} mm, or a higher space.degree"
        )
    if any(unit.fires_at and unit.junction.width < spacing / degree / 2 for unit in anatomy.units):
        yield "a junction is narrower than half a cell, so its strength depends on the mesh"


def _of_cables(anatomy: Anatomy, spacing: float) -> Iterator[str]:
    if spacing > _COARSE_FRONT_LENGTHS * (front := _front_length(anatomy)):
        yield (
            f"space.cable_spacing: {10 * spacing:.2g} mm is too coarse for the wave; try {10 * front:.2g} mm"
        )
    if any(unit.fires_at and unit.junction.width < spacing / 2 for unit in anatomy.units):
        yield "a junction is narrower than half of space.cable_spacing, so its strength depends on that"
    if any(unit.conducts_across for unit in anatomy.units):
        yield "sigma_i: cables conduct only along themselves, so its part across the fibres is left out"


def _of_dense_cables(anatomy: Anatomy, strongest: float) -> Iterator[str]:
    mesh, tags = (
        anatomy.mesh,
        [tag for unit in anatomy.units for tag in anatomy.muscles_by_table[unit.muscle].tags],
    )
    edges = [longest_edges(mesh.points, cells) for cells in tagged(anatomy.muscle, tags)]
    summed, count = allreduce(mesh.comm, [sum(part.sum() for part in edges), sum(map(len, edges))])
    # A cell's longest edge is about sqrt(3) times its size.
    if summed / count / np.sqrt(3) > _CLOSE_UNKNOWNS * max(anatomy.spaces.outer.degrees.values()):
        yield (
            f"coupling: f sigma_i / sigma_e reaches {strongest:.2g}, "
            "and the cells are too coarse for the potential "
            "that slows such a unit's waves, which come out up to a few percent fast; "
            "try cells of 2 mm and space.degree = 3"
        )


def _of_the_pool(anatomy: NodalAnatomy) -> Iterator[str]:
    mesh, pooled = anatomy.mesh, [k for k, unit in enumerate(anatomy.units) if unit.in_pool]
    if anatomy.on_lines or anatomy.outline is None or not pooled:
        return
    fractions, volumes = (
        anatomy.territories.fractions(mesh.node_fields),
        load(Space(mesh), list(map(Integrand, anatomy.muscle))),
    )
    is_covered = functools.reduce(np.logical_or, (fractions(k)[: mesh.owned] > 0 for k in pooled))
    covered, whole = allreduce(mesh.comm, [volumes @ is_covered, volumes.sum()])
    if covered / whole < _FEW_FIBRES * covered_share(
        anatomy.outline, [anatomy.units[k].territory for k in pooled]
    ):
        yield (
            "pool: it is drawn in one cross-section, which many fibres miss, "
            f"so {1 - covered / whole:.0%} of the "
            "muscle has no motor unit; with space.compartments = 'cables' a pool covers its whole muscle"
        )


def feedback(job: TissueJob, anatomy: Anatomy, unit: int) -> float:
    """A unit's peak f sigma_i / sigma_e along the fibres, about twice the share by which its own phi slows
    it.
    """
    inside, outside = (
        anatomy.units[unit].sigma_i,
        anatomy.muscles_by_table[anatomy.units[unit].muscle].tissue.sigma_e,
    )
    constants = inside.along.constant, outside.along.constant if outside else None
    ratio = constants[0] / constants[1] if constants[0] and constants[1] else 1.0
    return float(anatomy.peaks[unit] * ratio)


def _front_length(anatomy: Anatomy) -> float:
    """The length in cm of the shortest wave front, sqrt(sigma_i / (Am g)), with g the upstroke's
    conductance.
    """
    lengths = [
        np.sqrt(unit.sigma_i.along.constant / (unit.Am * cell.model.upstroke))
        for unit in anatomy.units
        for cell in unit.membrane.by_region.values()
        if unit.sigma_i.along.constant and cell.model.upstroke and unit.varying_Am is None
    ]
    return float(min(lengths, default=np.inf))


def _spacing_along_fibres(job: TissueJob, anatomy: Anatomy) -> float:
    """The cells' mean length along the fibres in the muscle, in cm."""
    mesh, sums = anatomy.mesh, np.zeros(2)
    if anatomy.on_lines:
        lengths = mesh.node_fields[LENGTH][mesh.node_fields[INSIDE] > 0]
        sums += lengths.sum() / (mesh.nodes_per_line - 1), len(lengths)
    else:
        for cells in anatomy.muscle:
            directions = given_directions(mesh, cells, job.tissue.fibres)
            heights = [(mesh.points[corner] * directions).sum(axis=1) for corner in cells.nodes.T]
            sums += np.ptp(heights, axis=0).sum(), len(cells)
    sums = allreduce(mesh.comm, sums)
    return float(sums[0] / sums[1])
