"""The cells of each patch: their parameters at its unknowns, and the state from which they start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.membrane import Cell
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.pacing import Paced, pacing_stimulus, prepaced
from hpcsim.membrane.velocity import wave_level
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.compartments.layout import Layout, MembranePatch
from hpcsim.models.tissue.compartments.prepacing import prepace_varying
from hpcsim.parallel.collective import Comm, allreduce, global_min, on_any_rank, on_root, together
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, RunError, format_point


@dataclass
class PatchCells:
    """The cells of one patch. Its arrays have a column for each unknown, or one for all. V is in mV."""

    key: str  # of its membrane in the job
    tags: list[int]  # of its regions
    stepper: Membrane
    typical: Cell  # with the mean of each parameter that varies
    extremes: list[Cell]  # those in which such a parameter is lowest or highest, or else the one cell
    states: Floats  # V and the gates at time 0
    rest: Floats
    threshold: Floats
    prepacing: dict[str, Any] | None = None  # for summary.json


def patch_cells(job: TissueJob, anatomy: Anatomy, layout: Layout) -> list[PatchCells]:
    """Evaluates the parameters that vary, and then pre-paces the cells that ask for it. Collective."""
    comm, scheme, found, locals_ = anatomy.mesh.comm, job.time.cell_step or "midpoint", [], []
    for patch in layout.patches:
        unit, cell = anatomy.units[patch.unit], patch.cell
        key, typical, extremes, values = f"{unit.owner_of('membrane')}.membrane", cell, [cell], None
        stepper = Membrane(cell.varying_model or cell.model, scheme, unit.Cm, cell.changes, cell.initial)
        start = np.array([stepper.rest, *stepper.resting_gates, stepper.threshold])[:, None]
        if cell.varying:
            values = together(comm, lambda key=key, patch=patch: _evaluated(key, patch, layout))  # type: ignore[misc]
            stepper, (typical, *extremes) = stepper.of_cells(values), _representatives(comm, cell, values)
            start = stepper.starting_values()
        found.append(PatchCells(key, patch.tags, stepper, typical, extremes, start[:-1], start[0], start[-1]))
        locals_.append(values)
    names = {tag: name for name, tag in anatomy.mesh.regions.items()}
    for patch, cells, values in zip(layout.patches, found, locals_, strict=True):
        if patch.cell.prepace is not None:
            try:
                facts = _prepace(comm, patch.cell, cells, values)
            except RunError as error:
                raise InputError(f"{cells.key}.prepace: {error}") from None
            cells.prepacing = {"key": cells.key, "regions": [names[tag] for tag in patch.tags]} | facts
    return found


def _evaluated(key: str, patch: MembranePatch, layout: Layout) -> Floats:
    """The parameters that vary, as (parameters, unknowns) in the model's units. Errors are local."""
    rows = []
    for name, given in patch.cell.varying.items():
        own_key, (low, high) = f"{key}.parameters.{name}", given.bounds
        rows.append(given.factor * layout.evaluate(own_key, given.value, patch.part) + given.offset)
        for bad in np.flatnonzero((rows[-1] < low) | (rows[-1] > high))[:1]:
            raise InputError(
                f"{own_key}: it is {rows[-1][bad]:.6g} K at {format_point(layout.places(patch.part)[bad])}, "
                f"but {patch.cell.model.title} holds from {max(low, 0):.6g} to {high:.6g} K"
            )
    return np.array(rows)


def _representatives(comm: Comm, cell: Cell, values: Floats) -> list[Cell]:
    """The cell with the mean values, and then those where a parameter is lowest or highest. Collective."""
    count = allreduce(comm, values.shape[1])
    if not count:  # the region's nodes all belong to its neighbours
        return [cell.with_constants({name: cell.model.parameters[name].default for name in cell.varying})] * 2
    sets = [allreduce(comm, values.sum(axis=1)) / count]
    for row in (*values, *-values):
        # Ties go by the other parameters, so that the choice does not depend on the ranks.
        tied = values[:, row == row.min(initial=np.inf)]
        own = tied[:, np.lexsort(tied[::-1])[:1]].ravel().tolist()
        sets.append(global_min(comm, ((row.min(), *own), own) if own else None)[1])
    mean, *extremes = (tuple(float(f"{value:.6g}") for value in own) for own in sets)
    return [
        cell.with_constants(dict(zip(cell.varying, own, strict=True)))
        for own in (mean, *dict.fromkeys(extremes))
    ]


def _prepace(comm: Comm, cell: Cell, cells: PatchCells, values: Floats | None) -> dict[str, Any]:
    """Puts the paced states in place of the published ones, and returns the facts. Collective."""
    assert cell.prepace is not None
    asked = cell.prepace

    def unpaced(own: Cell) -> Membrane:
        return Membrane(
            own.varying_model or own.model, "midpoint", cells.stepper.Cm, own.changes, own.initial
        )

    stimulus = on_root(comm, lambda: max(pacing_stimulus(unpaced(own), asked) for own in cells.extremes))
    paced: Paced
    if values is None:
        paced, count = on_root(comm, lambda: prepaced(unpaced(cell), asked)), 1
    else:
        paced, count = prepace_varying(
            comm, cells.key, unpaced(cell), values, replace(asked, stimulus=stimulus)
        )
    is_excited = paced.states[0] > wave_level(cells.rest, cells.threshold)
    cells.states, cells.rest = paced.states, np.where(is_excited, cells.rest, paced.states[0])
    return {
        "model": cell.model.title,
        "beats": asked.beats,
        "period_ms": asked.period,
        "stimulus_A_per_F": stimulus,
        "cells": count,
        "missed_beats": round(float(allreduce(comm, paced.missed.max(initial=0.0), "max"))),
        "repolarised": not on_any_rank(comm, is_excited.any()),
    }


def prepacing_facts(cells: list[PatchCells]) -> list[dict[str, Any]]:
    """An entry of summary.json for each kind of pre-paced cell."""
    return list({repr(own.prepacing): own.prepacing for own in cells if own.prepacing}.values())


def prepacing_in_words(facts: list[dict[str, Any]]) -> Iterator[str]:
    """A line on each kind of pre-paced cell."""
    for own in facts:
        yield (
            f"pre-paced in {', '.join(own['regions'])}: {own['cells']:,} cell{'s' * (own['cells'] != 1)} of "
            f"{own['model']}, for {own['beats']:,} beats of {own['period_ms']:g} ms "
            f"with {own['stimulus_A_per_F']:g} A/F for 0.5 ms"
        )


def prepacing_warnings(job: TissueJob, facts: list[dict[str, Any]]) -> Iterator[str]:
    """Yields a warning for cells that did not follow their pacing, and for pacing that is of no use."""
    for own in facts:
        where = f"{own['key']}.prepace: in {', '.join(own['regions'])},"
        if own["missed_beats"]:
            yield (
                f"{where} {own['missed_beats']} of the {own['beats']} stimuli started no action potential "
                "in some cell; try a longer period or a stronger stimulus"
            )
        if not own["repolarised"]:
            yield f"{where} cells have not repolarised after the last period, and start the run excited"
    if facts and job.start_from is not None:
        yield "start_from: its state takes the place of the pre-paced one"
