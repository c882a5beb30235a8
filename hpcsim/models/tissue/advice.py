"""Warnings about a job that will run, but may not give what its user wants."""

from collections.abc import Iterator

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.fibres import INSIDE, LENGTH, given_directions
from hpcsim.models.tissue.sources.currents import Currents
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.collective import allreduce

# Each of these slows a plane wave by 3 to 4%.
_COARSE_FRONT_LENGTHS = 2.5
_COARSE_STEP = 0.1
# Beyond this feedback one-way EMG is 5% off or more; see docs/accuracy.md.
_WEAK_FEEDBACK = 0.08


def advice(job: TissueJob, anatomy: Anatomy, strategy: Strategy, currents: Currents) -> list[str]:
    """Warnings about a tissue job's resolution, stimulation, coupling and sampling. Collective."""
    units, found = anatomy.units, [warning for cell in job.cells for warning in cell.model.warnings]
    found += anatomy.notes
    found += _of_cables(anatomy, strategy.cable_spacing) if job.has_cables else _of_the_mesh(job, anatomy)
    if job.time.step > _COARSE_STEP and any(cell.model.upstroke for cell in job.cells):
        found.append(f"time.step: {job.time.step:g} ms is too long for the upstroke; try 0.025 ms")
    if (job.time.theta or 0) < 0.5:
        found.append("time.theta: below 0.5 the scheme is stable only for short steps")
    is_driven = currents.start_before(job.time.end) or job.start_from is not None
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
    if job.coupling == "one-way" and currents.drive_phi:
        found.append(
            "coupling: with 'one-way', the potential that boundary, intracellular or extracellular currents "
            "set up does not act on the membranes, so it cannot stimulate them; use 'two-way'"
        )
    found += [
        f"{key}: samples are {1 / rate:g} ms apart, longer than the run, so only time 0 is recorded"
        for key, rate in job.sampling_rates.items()
        if rate * job.time.end < 1 - 1e-9
    ]
    if job.electrodes.reference == "average" and len(job.electrodes.channels) == 1:
        found.append("electrodes.reference: one channel less the average of all is zero")
    return found


def _of_the_mesh(job: TissueJob, anatomy: Anatomy) -> Iterator[str]:
    degree = min(anatomy.spaces.inner.degrees[tag] for tag in anatomy.muscle_tags)
    spacing, front = _spacing_along_fibres(job, anatomy), degree * _front_length(anatomy)
    if spacing > _COARSE_FRONT_LENGTHS * front:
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


def feedback(job: TissueJob, anatomy: Anatomy, unit: int) -> float:
    """A unit's peak f sigma_i / sigma_e along the fibres, about twice the share by which its own phi slows
    it.
    """
    inside, outside = anatomy.units[unit].sigma_i, job.tissues[anatomy.units[unit].muscle].sigma_e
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
        if unit.sigma_i.along.constant and cell.model.upstroke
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
