"""Gives a heart the conductivities that meet `tissue.conduction_velocity`, and says what was found.

In each direction sigma_i and sigma_e keep their ratio. Regions that differ in their cells, their Am or their
velocities are tuned each by itself.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.job.parsing.varying import CONDUCTIVITY, Tensor, Varying
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import TissueSection
from hpcsim.mesh.groups import by_region
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import area_per_volume
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.compartments.patch_cells import PatchCells
from hpcsim.models.tissue.tuning.search import Found, search
from hpcsim.models.tissue.tuning.spacing import lattice_of
from hpcsim.models.tissue.tuning.strip import Planner, Strip
from hpcsim.models.values import check_regions
from hpcsim.parallel.collective import allreduce, on_root, together
from hpcsim.support.errors import InputError, RunError

_KEY = "tissue.conduction_velocity"
Facts = list[dict[str, Any]]


def tune_conductivities(
    job: TissueJob, anatomy: Anatomy, cells: list[PatchCells], mass: str, planner: Planner
) -> Facts:
    """Puts the tuned conductivities into the anatomy, and returns entries for summary.json. Collective.

    `mass` is the kind of mass matrix that the run has, and `planner` makes the plan of a strip.
    """
    velocity = job.tissue.conduction_velocity
    if velocity is None:
        return []
    if (
        not velocity.is_isotropic
        and job.tissue.fibres.spelling == "mesh"
        and anatomy.mesh.nodes_per_line == 1
    ):
        raise InputError(f"tissue.fibres: {_KEY} has directions, but this mesh has no fibre lines; give them")
    groups = list(_groups(job, anatomy, cells, mass, planner))

    def tune() -> Facts:
        facts, last = [], dict[int, Found]()
        for regions, strip, targets, has_means in groups:
            count = len(strip.lattice.spacing)
            directions = [*velocity.parts, "across"][:count]
            names = [f"{_KEY}.{direction}" for direction in directions]
            wanted = [targets[direction] / 10 for direction in directions]
            try:
                found = last[count] = search(strip, wanted, names, last.get(count))
            except (InputError, RunError) as error:
                said = (
                    str(error) if str(error).startswith(_KEY) else f"{_KEY}: a strip of the tissue: {error}"
                )
                raise InputError(said + f" (in {', '.join(regions)})" * (len(groups) > 1)) from None
            facts.append(_described(regions, strip, directions, targets, found) | {"from_means": has_means})
        return facts

    facts = on_root(anatomy.mesh.comm, tune)
    (unit,), (muscle,) = anatomy.units, anatomy.muscles
    tensors = {
        name: _tensor(facts, name, velocity) for name in ("sigma_i", "sigma_e") if getattr(job.tissue, name)
    }
    unit.sigma_i, muscle.tissue = tensors["sigma_i"], muscle.tissue.model_copy(update=tensors)
    return facts


def _groups(
    job: TissueJob, anatomy: Anatomy, cells: list[PatchCells], mass: str, planner: Planner
) -> Iterator[tuple[list[str], Strip, dict[str, float], bool]]:
    """Yields the regions that are alike, their strip, their velocities in m/s, and whether any of their
    values is a mean. Collective.
    """
    assert job.tissue.conduction_velocity is not None
    mesh, tissue, areas = anatomy.mesh, job.tissue, _mean_areas(anatomy)
    regions = {name: tag for name, tag in mesh.regions.items() if tag in areas}
    tables = {
        direction: _of_regions(f"{_KEY}.{direction}", part, anatomy, list(regions))
        for direction, part in job.tissue.conduction_velocity.parts.items()
    }
    alike: dict[str, tuple[list[str], PatchCells]] = {}
    for name, tag in sorted(regions.items(), key=lambda entry: entry[1]):
        own = next(own for own in cells if tag in own.tags)
        cell, degree = own.typical, anatomy.spaces.inner.degrees[tag]
        kind = [
            cell.model.name,
            cell.model.parameters,
            cell.changes,
            cell.initial,
            cell.prepace,
            areas[tag],
            degree,
        ]
        alike.setdefault(repr([kind, [table[name] for table in tables.values()]]), ([], own))[0].append(name)
    Am = anatomy.units[0].varying_Am
    for names, own in alike.values():
        tag, lattice = regions[names[0]], lattice_of(job, anatomy, [regions[name] for name in names])
        ratios = None if tissue.sigma_e is None else _ratios(tissue)[: len(lattice.spacing)]
        strip = Strip(
            job, own.typical, areas[tag], lattice, anatomy.spaces.inner.degrees[tag], mass, ratios, planner
        )
        has_means = bool(own.stepper.model.varying) or (Am is not None and Am.by_region is None)
        yield names, strip, {direction: table[names[0]] for direction, table in tables.items()}, has_means


def _mean_areas(anatomy: Anatomy) -> dict[int, float]:
    """The mean Am over the cells of each excitable region that has any, by its tag. Collective."""
    mesh, tags = anatomy.mesh, anatomy.muscle_tags

    def summed(tag: int) -> list[float]:
        blocks = [cells.subset(cells.nodes[:, 0] < mesh.owned) for cells in tagged(anatomy.muscle, [tag])]
        areas = (np.broadcast_to(area_per_volume(anatomy, 0, cells), len(cells)) for cells in blocks)
        return [sum(own.sum() for own in areas), sum(map(len, blocks))]

    sums = allreduce(mesh.comm, np.array(together(mesh.comm, lambda: list(map(summed, tags))), dtype=float))
    return {
        tag: float(f"{total / count:.6g}") for tag, (total, count) in zip(tags, sums, strict=True) if count
    }


def _of_regions(key: str, value: Varying, anatomy: Anatomy, regions: list[str]) -> dict[str, float]:
    if value.by_region is None:
        return dict.fromkeys(regions, value.constant or 0.0)
    table = by_region(value.by_region, anatomy.mesh.groups)
    check_regions(key, table, anatomy.mesh.regions, regions)
    return table


def _ratios(tissue: TissueSection) -> tuple[float, ...]:
    """sigma_e over sigma_i along the fibres, the sheets and their normal."""
    assert tissue.sigma_e is not None and tissue.conduction_velocity is not None
    has_sheets = tissue.conduction_velocity.sheet is not None
    outside, inside = (
        np.array(
            [part.constant for part in (own.along, (has_sheets and own.sheet) or own.across, own.across)]
        )
        for own in (tissue.sigma_e, tissue.sigma_i)
    )
    return tuple((outside / inside).tolist())


def _described(
    regions: list[str], strip: Strip, directions: list[str], targets: dict[str, float], found: Found
) -> dict[str, Any]:
    sigmas, described = strip.conductivities(found.effective), dict[str, dict[str, float]]()
    # Of the two axes across the fibres, the slower has the target.
    for axis in sorted(
        range(len(directions)), key=lambda k: (directions.index(directions[k]), found.velocities[k])
    ):
        direction, velocity = directions[axis], float(f"{10 * found.velocities[axis]:.4g}")
        if direction not in described:
            described[direction] = {
                "target_m_per_s": targets[direction],
                "velocity_m_per_s": velocity,
                "spacing_mm": float(f"{10 * strip.lattice.spacing[axis]:.4g}"),
                **{f"{name}_mS_per_cm": float(f"{sigma[axis]:.6g}") for name, sigma in sigmas.items()},
            }
        elif velocity != described[direction]["velocity_m_per_s"]:
            described[direction]["fastest_m_per_s"] = velocity
    lattice = strip.lattice
    return {
        "regions": regions,
        "cells": lattice.cells,
        "regular": bool(lattice.is_regular),
        "directions": described,
    }


def _tensor(facts: Facts, name: str, velocity: Tensor) -> Tensor:
    """The conductivity in the facts. Flat cells and lines repeat their last direction for the others."""
    parts = []
    for direction in velocity.parts:
        table = {
            region: own["directions"].get(direction, [*own["directions"].values()][-1])[f"{name}_mS_per_cm"]
            for own in facts
            for region in own["regions"]
        }
        spelt = {region: f"{value} mS/cm" for region, value in table.items()}
        parts.append(CONDUCTIVITY.read(spelt if len(set(table.values())) > 1 else next(iter(spelt.values()))))
    return Tensor(parts[0], parts[-1], parts[1] if len(parts) == 3 else None)


def tuning_in_words(facts: Facts) -> Iterator[str]:
    """A line on each direction of each group of regions."""
    for own in facts:
        for direction, found in own["directions"].items():
            sigmas = [
                f"{key[:7]} = {value:g} mS/cm" for key, value in found.items() if key.startswith("sigma")
            ]
            yield (
                f"tuned in {', '.join(own['regions'])}, {direction}: {', '.join(sigmas)}, for "
                f"{found['velocity_m_per_s']:g} m/s on {own['cells']} of {found['spacing_mm']:g} mm"
            )


def tuning_warnings(facts: Facts) -> Iterator[str]:
    """Yields a warning for the regions in which the velocities are met only roughly."""
    if regions := [region for own in facts if not own["regular"] for region in own["regions"]]:
        yield (
            f"{_KEY}: in {', '.join(regions)}, the cells differ from each other or lie askew to the fibres; "
            "a strip of their mean size and shape was tuned, so a velocity across them may be 10% off"
        )
    for own in [own for own in facts if not own["regular"] and _leaks(own["directions"])][:1]:
        yield (
            f"{_KEY}: in {', '.join(own['regions'])}, the cells are so coarse that conduction along the "
            "fibres carries most of the wave across them, which may be up to 20% too fast; refine them"
        )
    across = [own["directions"].get("across", {}) for own in facts]
    uneven = [own for own in across if own.get("fastest_m_per_s", 0) > 1.05 * own.get("target_m_per_s", 0)]
    for own in sorted(uneven, key=lambda own: own["fastest_m_per_s"])[-1:]:
        yield (
            f"{_KEY}.across: the cells differ in the two directions across the fibres, so the wave has "
            f"{own['target_m_per_s']:g} m/s in one, and about {own['fastest_m_per_s']:.2g} m/s in the other"
        )
    if regions := [region for own in facts if own["from_means"] for region in own["regions"]]:
        yield (
            f"{_KEY}: in {', '.join(regions)}, Am or a cell parameter is a field or a formula; "
            "its mean was tuned, so the velocities vary with it"
        )


def _leaks(directions: dict[str, dict[str, float]]) -> bool:
    """Whether a conductivity is under half of what its velocity would need, judged by the fastest wave."""
    needs = {}
    for found in directions.values():
        inside, outside = found["sigma_i_mS_per_cm"], found.get("sigma_e_mS_per_cm", np.inf)
        needs[found["target_m_per_s"]] = inside / (1 + inside / outside) / found["target_m_per_s"] ** 2
    return min(needs.values()) < needs[max(needs)] / 2
