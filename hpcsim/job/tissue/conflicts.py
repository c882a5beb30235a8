"""Mistakes between a tissue job's tables, each of which is sound by itself."""

import re
from collections.abc import Iterator
from typing import Any

from hpcsim.job.parsing.section import READING
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.tissue.cable_conflicts import with_muscles_and_cables
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.source_conflicts import with_the_sources
from hpcsim.job.tissue.stimulation_conflicts import with_stimulation
from hpcsim.support.errors import suggest
from hpcsim.support.limits import DISCHARGES, MOTOR_UNITS, STEPS

_SHEETS = "a vector, { field = NAME }, { formula = [X, Y, Z] } or { angle = [ENDO, EPI] }"


def conflicts(job: TissueJob) -> Iterator[str]:
    yield from _with_the_model(job)
    yield from with_muscles_and_cables(job)
    yield from with_stimulation(job)
    yield from with_the_sources(job)
    yield from _of_what_varies(job)
    yield from _with_the_velocities(job)
    if not READING.get().needs_files:  # it was checked when it ran
        return
    if excesses := list(_beyond_the_limits(job)):
        yield from excesses
        return
    yield from of_the_discharges(job)
    yield from _with_the_distribution(job)
    yield from _within_the_tissue(job)
    yield from _with_the_scheme(job)
    yield from _with_the_output(job)


def _beyond_the_limits(job: TissueJob) -> Iterator[str]:
    counts = [
        (f"{job.pools[-1].key}.units" if job.pools else "motor_units", MOTOR_UNITS, job.unit_count),
        ("time.cell_substeps", STEPS, job.time.steps * job.time.cell_substeps),
    ]
    yield from (f"{key}: {said}" for key, limit, count in counts if (said := limit.excess(count)))


def _with_the_model(job: TissueJob) -> Iterator[str]:
    if job.mesh.axisymmetric:
        yield "mesh.axisymmetric: only model = 'ions' has that"
    if job.mesh.geometry:
        yield "mesh.geometry: only model = 'ions' has that"
    if job.mesh.shape == "slab" and job.mesh.spacing is None:
        yield "mesh: a slab needs 'spacing'"
    if job.model == "multidomain":
        if not job.unit_count:
            yield "motor_units: give at least one [[motor_units]], or a [pool] or [muscles.NAME.pool]"
    elif job.unit_count:
        key = "motor_units" if job.motor_units else job.pools[0].key
        yield f"{key}: only model = 'multidomain' has motor units"
    if job.solver.lead_fields and job.space.form not in (None, "sipg"):
        yield "solver.lead_fields: with DG they need the symmetric form 'sipg'"
    if job.has_potential:
        if any(tissue.sigma_e is None for tissue in job.tissues.values()):
            yield "tissue.sigma_e: this key is missing"
        return
    needs = "the monodomain has no extracellular potential; model = 'bidomain' has"
    yield from (f"boundaries.{name}.type: {needs}" for name, b in job.boundaries.items() if b.holds_phi)
    yield from (
        f"stimuli.{k}.type: {needs}" for k, s in enumerate(job.stimuli, 1) if s.type == "extracellular"
    )
    if job.electrodes.channels:
        yield f"electrodes: {needs}, and [ecg] records leads from either"
    if job.solver.method != "schur":
        yield "solver.method: the monodomain has only one field; PETSc options choose its solver"


def _of_what_varies(job: TissueJob) -> Iterator[str]:
    if job.model == "multidomain" and isinstance(job.tissue.Am, Varying):
        yield "tissue.Am: in a multidomain it is 2 / radius of a fibre; give a constant for each motor unit"
    tables: dict[str, Any] = {"tissue": job.tissue} | {f"muscles.{k}": own for k, own in job.muscles.items()}
    tables |= {f"motor_units.{number}": unit for number, unit in enumerate(job.motor_units, start=1)}
    for key, table in tables.items() if job.has_cables else ():
        if table.membrane and not all(cell.is_uniform for cell in table.membrane.by_region.values()):
            yield f"{key}.membrane: a parameter varies in space, which needs space.compartments = 'continuum'"
    for name, nerve in job.nerves.items():
        if not nerve.membrane.is_uniform or nerve.membrane.by_region[None].prepace:
            yield f"nerves.{name}.membrane: all nodes of Ranvier have the same constants, and start at rest"


def _with_the_velocities(job: TissueJob) -> Iterator[str]:
    tissue, key = job.tissue, "tissue.conduction_velocity"
    if tissue.conduction_velocity is None:
        return
    if job.model == "multidomain":
        yield f"{key}: this is for the heart; a muscle has pool.conduction_velocity"
        return
    if any(part.field or part.formula for part in tissue.conduction_velocity.parts.values()):
        yield f"{key}: each velocity is a constant, or a table of constants by region"
    if tissue.conduction_velocity.sheet is not None and tissue.sheets is None:
        yield f"tissue.sheets: {key} has a 'sheet' part; give {_SHEETS}"
    for name, sigma in (("sigma_i", tissue.sigma_i), ("sigma_e", tissue.sigma_e)):
        if sigma is not None and not all(part.constant for part in sigma.parts.values()):
            yield (
                f"tissue.{name}: with a conduction_velocity it gives only the ratio of sigma_i to sigma_e, "
                "and has to be constant and positive; or leave it out"
            )


def of_the_discharges(job: TissueJob) -> Iterator[str]:
    """Yields the mistakes in a job's discharges: too many of them, or a firing file that does not fit."""
    for pool in job.pools:
        section = pool.section
        if excess := DISCHARGES.excess(section.units * len(section.fires_at)):
            yield f"{pool.key}.fires_at: {excess}"
        if section.drive and (excess := section.recruitment.excess(section.units, job.time.end)):
            yield f"{pool.key}.drive: {excess}; check the unit of time.end"
    if job.firing is not None and (conflict := job.firing.conflict(job.unit_count, job.time.end)):
        yield f"firing.file: {conflict}"
    if job.firing is not None and not job.unit_count:
        yield "firing: only model = 'multidomain' has motor units"


def _with_the_distribution(job: TissueJob) -> Iterator[str]:
    if job.pool is not None and job.pool.distribution is not None:
        if not job.mesh.is_fibre_file or job.tissue.fibres.spelling != "mesh":
            yield "pool.distribution: it needs an OpenDiHu fibre file as the mesh, and its fibres"
        if (highest := max(job.pool.distribution.content)) > job.pool.units:
            yield f"pool.distribution: it names unit {highest}, but pool.units is {job.pool.units}"


def _within_the_tissue(job: TissueJob) -> Iterator[str]:
    tissue = job.tissue
    if tissue.min_fraction == 0 and job.weighting != "source":
        yield "tissue.min_fraction: 0 makes the system singular unless weighting = 'source'"
    for name, own in job.tissues.items():
        key = f"muscles.{name}" if name else "tissue"
        tensors = [own.sigma_i, own.sigma_e, *(unit.sigma_i for unit in job.motor_units)]
        if own.sheets is None:
            if any(tensor is not None and tensor.sheet is not None for tensor in tensors):
                yield f"{key}.sheets: a conductivity has a 'sheet' part; give a vector or {{ field = NAME }}"
        elif own.sheets.vector is None and own.sheets.field is None:
            yield f"{key}.sheets: expected {_SHEETS}"
    states = dict.fromkeys(gate for cell in job.cells for gate in cell.model.gates)
    for key, table in {
        "tissue": tissue,
        **{f"muscles.{name}": own for name, own in job.muscles.items()},
    }.items():
        for name in getattr(table, "initial_states", None) or {}:
            if name not in states:
                hint = suggest(name, states)
                yield f"{key}.initial_states.{name}: the cell model has no such state; {hint}"


def _with_the_scheme(job: TissueJob) -> Iterator[str]:
    if job.time.is_split:
        return
    scheme = f"time.scheme: '{job.time.scheme}'"
    if job.model == "multidomain":
        yield f"{scheme} is for the monodomain and the bidomain"
    elif any(cell.model.name != "fitzhugh-nagumo" for cell in job.cells):
        yield f"{scheme} needs a current c(V) V + w, as in membrane = 'fitzhugh-nagumo'; 'strang' takes any"
    if job.has_potential and job.solver.method == "monolithic":
        yield f"{scheme} changes the matrix in each step, and needs solver.method = 'schur'"
    if job.has_potential and job.time.theta is not None and job.time.theta < 0.5:
        yield "time.theta: the bidomain needs at least 0.5"
    if job.time.cell_substeps > 1:
        yield f"{scheme} takes no cell_substeps"


def _with_the_output(job: TissueJob) -> Iterator[str]:
    known = ["phi"] * job.has_potential + ["Vm", "activation", "repolarisation", "apd"]
    variables = dict.fromkeys(name for cell in job.cells for name in cell.model.variables)
    for name in job.output.fields:
        unit = re.fullmatch(r"Vm_([1-9]\d*)", name)
        if name not in known and name not in variables and not (unit and int(unit[1]) <= job.unit_count):
            units = f", Vm_1 to Vm_{job.unit_count}" if job.unit_count else ""
            others = f"nor a variable of the cell model; {suggest(name, [*known, *variables][:400])}"
            yield f"output.fields: '{name}' is none of {', '.join(known)}{units}, {others}"
    for key, rate in job.sampling_rates.items():
        if rate * job.time.step > 100:
            yield f"{key}: more than 100 samples in each time step; check the units"
