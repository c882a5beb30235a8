"""A mesh with the coordinates and the regions that its job adds.

They are no part of the mesh that a run stores and that a checkpoint is checked against. A job may therefore
start from another's state with other regions, or take that run's mesh as its file.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.groups import by_region, regions_in
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.derived.laplace import evenly_distributed
from hpcsim.models.derived.regions import with_regions
from hpcsim.models.derived.ventricles import Walls, find_walls
from hpcsim.models.values import COORDINATE_FIELDS, check_regions
from hpcsim.parallel.collective import allreduce, on_any_rank


@dataclass
class Derivation:
    """The mesh with its coordinates as node fields and the job's regions as groups."""

    source: MeshSlice
    walls: Walls | None = None
    myocardium: list[int] = field(default_factory=list)  # the tags of the cells that have coordinates
    origins: dict[str, str] = field(default_factory=dict)  # of which of the mesh's regions each is part
    facts: dict[str, Any] = field(default_factory=dict)  # for summary.json


def derive(job: Job, source: MeshSlice) -> Derivation:
    """Carries out the job's [ventricles] and [regions]. Collective."""
    found = Derivation(source)
    if job.ventricles is not None:
        solid = [block.tags for block in source.cells if block.kind.dimension == 3]
        found.myocardium = tags = [
            tag
            for tag in _myocardium(job, source, job.ventricles.regions)
            if on_any_rank(source.comm, any(tag in own for own in solid))
        ]
        found.walls = walls = find_walls(job.ventricles, evenly_distributed(source, job), tags)
        fields = {COORDINATE_FIELDS[name]: values for name, values in walls.coordinates.items()}
        found.source = dataclasses.replace(source, node_fields=source.node_fields | fields)
        found.facts["ventricles"] = {
            "axis": (walls.axis.round(6) + 0.0).tolist(),
            "length_cm": round(walls.length, 6),
        }
    if job.regions:
        found.source, found.origins = with_regions(found.source, job.regions, found.myocardium)
        found.myocardium = [
            tag
            for name, tag in found.source.regions.items()
            if source.regions[found.origins[name]] in found.myocardium
        ]
        found.facts["regions"] = {name: _described(found.source, name) for name in job.regions}
    return found


def _described(source: MeshSlice, group: str) -> dict[str, Any]:
    tags = sorted(source.regions[part] for part in source.groups[group])
    count = allreduce(source.comm, sum(np.isin(block.tags, tags).sum() for block in source.cells))
    return {"cells": int(count), "tags": tags}


def derived_in_words(facts: dict[str, Any]) -> list[str]:
    """Lines for `hpcsim check` on what a plan's facts say of the ventricles and the regions."""
    lines = [
        f"region {name}: {own['cells']:,} cells, numbered {', '.join(map(str, own['tags']))} in the fields"
        for name, own in facts.get("regions", {}).items()
    ]
    if own := facts.get("ventricles"):
        axis = (np.round(own["axis"], 3) + 0.0).tolist()
        lines.insert(0, f"ventricles: {own['length_cm']:.3g} cm from the apex to the base, along {axis}")
    return lines


def _myocardium(job: Job, source: MeshSlice, given: tuple[str, ...] | None) -> list[int]:
    """The tags of the `given` regions, or else of those among the mesh's own that are excitable."""
    known = [*source.regions, *source.groups]
    if given is not None:
        check_regions("ventricles.regions", given, known)
        return [source.regions[name] for name in regions_in(given, source.groups)]
    listed, passive = list[str](), list[str]()
    if isinstance(job, TissueJob):
        listed, passive = [n for own in job.tissues.values() for n in own.regions or []], list(job.body)
    if not (listed and set(listed) <= set(known)):
        listed = [name for name in source.regions if name not in source.groups] + list(source.groups)
    is_excitable = by_region(dict.fromkeys(listed, True) | dict.fromkeys(passive, False), source.groups)
    return [tag for name, tag in source.regions.items() if is_excitable.get(name)]
