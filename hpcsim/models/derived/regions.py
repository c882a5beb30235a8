"""The cells of a job's [regions]. A cell is in a region if its centre is."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from hpcsim.job.parsing.formulas import COORDINATES, variables_of
from hpcsim.job.parsing.units import conversion
from hpcsim.job.regions import RegionSection
from hpcsim.mesh.groups import Overlay, regions_in
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.derived.places import Places, cell_centres
from hpcsim.models.values import check_regions, refuse_flat_points
from hpcsim.parallel.collective import Comm, allreduce, on_any_rank
from hpcsim.support.arrays import Bools, in_3d
from hpcsim.support.errors import InputError, format_point


def with_regions(
    source: MeshSlice, sections: Mapping[str, RegionSection], myocardium: list[int]
) -> tuple[MeshSlice, dict[str, str]]:
    """The mesh with these regions as groups, and which of its own regions each new one is part of.

    `myocardium` has the tags of the cells that have coordinates. Collective.
    """
    comm, centres = source.comm, cell_centres(source, myocardium)
    tags = np.concatenate([block.tags for block in source.cells])
    overlay, members = Overlay(source.regions, tags), dict[str, Bools]()
    for name, section in sections.items():
        key, known = f"regions.{name}", [*source.regions, *source.groups, *members]
        if name in known:
            raise InputError(f"{key}: the mesh has a region of this name already; choose another")
        conditions = dict(_conditions(key, section, centres, source.dimension))
        if section.within is not None:
            check_regions(f"{key}.within", section.within, known)
            own = regions_in([other for other in section.within if other not in members], source.groups)
            earlier = [members[other] for other in section.within if other in members]
            conditions["within"] = np.any([np.isin(tags, [source.regions[n] for n in own]), *earlier], axis=0)
        members[name] = np.all(list(conditions.values()), axis=0)
        if not on_any_rank(comm, members[name].any()):
            raise InputError(
                f"{key}: the region is empty, for {_why_empty(comm, section, conditions, centres)}"
            )
        overlay.add(comm, name, members[name])
    tags, regions, groups, origins = overlay.result(source.groups)
    ends = np.cumsum([len(block) for block in source.cells])[:-1]
    cells = [
        dataclasses.replace(block, tags=own)
        for block, own in zip(source.cells, np.split(tags, ends), strict=True)
    ]
    return dataclasses.replace(source, cells=cells, regions=regions, groups=groups), origins


def _conditions(
    key: str, section: RegionSection, centres: Places, dimension: int
) -> Iterator[tuple[str, Bools]]:
    """Yields which cells meet the box, the sphere and the formula, by their keys."""
    box, sphere, points = section.box, section.sphere, centres.points
    refuse_flat_points(
        {f"{key}.box": box[0] if box else None, f"{key}.sphere.centre": sphere.centre if sphere else None},
        dimension,
    )
    if box is not None:
        own, slack = points[:, : len(box[0])], 1e-9 * np.ptp(box, axis=0).max()
        yield "box", ((own >= np.min(box, axis=0) - slack) & (own <= np.max(box, axis=0) + slack)).all(axis=1)
    if sphere is not None:
        yield "sphere", np.linalg.norm(points - in_3d(sphere.centre), axis=1) <= sphere.radius * (1 + 1e-9)
    if section.formula is not None:
        scale = conversion(section.length_unit or "cm", "cm")
        holds = centres.evaluate(f"{key}.formula", section.formula, scale) > 0
        if not variables_of(section.formula).isdisjoint(COORDINATES):
            holds &= ~np.isnan(centres.coordinates["transmural"])
        yield "formula", holds


def _why_empty(comm: Comm, section: RegionSection, conditions: dict[str, Bools], centres: Places) -> str:
    points = centres.points
    lowest = allreduce(comm, points.min(axis=0, initial=np.inf), "min")
    highest = allreduce(comm, points.max(axis=0, initial=-np.inf), "max")
    extent = f"the centres lie between {format_point(lowest)} and {format_point(highest)}"
    empty = next((key for key, holds in conditions.items() if not on_any_rank(comm, holds.any())), None)
    if empty == "sphere" and section.sphere is not None:
        gaps = np.linalg.norm(points - in_3d(section.sphere.centre), axis=1)
        nearest = allreduce(comm, gaps.min(initial=np.inf), "min")
        return f"no cell has its centre in the sphere; the nearest is {nearest:.3g} cm from the sphere's"
    if empty == "box":
        return f"no cell has its centre in the box; {extent}"
    if empty == "formula":
        spans = [
            f"{name} runs from {allreduce(comm, np.nanmin(np.append(own, np.inf)), 'min'):.3g} "
            f"to {allreduce(comm, np.nanmax(np.append(own, -np.inf)), 'max'):.3g} there"
            for name, own in centres.coordinates.items()
            if name in variables_of(section.formula or "")
        ]
        lengths = f"it takes x, y and z in {section.length_unit}, and {extent}"
        return f"its formula holds at the centre of no cell; {'; '.join(spans) or lengths}"
    return f"no cell meets {' and '.join(map(repr, conditions))} at once"
