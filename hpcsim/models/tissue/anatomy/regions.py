"""Which regions of the mesh are muscle, and which are passive."""

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import BodySection
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.groups import Groups, by_region
from hpcsim.models.values import MissingRegionError
from hpcsim.support.errors import InputError, suggest


def _excitable(job: TissueJob) -> dict[str, str]:
    """The regions and groups that the job lists as excitable, each with the name of its muscle."""
    return {region: name for name, tissue in job.tissues.items() for region in tissue.regions or []}


def passive_regions(job: TissueJob, groups: Groups) -> dict[str, BodySection]:
    """The job's [body] by region. Where one of its groups overlaps a muscle's, the smaller counts."""
    muscle = dict.fromkeys(_excitable(job) or ["muscle"])
    return {name: body for name, body in by_region(muscle | job.body, groups).items() if body is not None}


def muscle_tags(
    job: TissueJob, regions: dict[str, int], groups: Groups, origins: dict[str, str] | None = None
) -> dict[str, list[int]]:
    """The tags of each muscle's regions, by the names of `TissueJob.tissues`.

    Every region must be accounted for, lest a forgotten layer be muscle. `origins` says from which
    of the mesh's own regions the job's [regions] cut each.
    """
    known, body, listed = [*regions, *groups], passive_regions(job, groups), _excitable(job)
    problems = [
        f"{key}: the mesh has no region '{name}'; {suggest(name, known)}"
        for key, name in [(f"body.{name}", name) for name in job.body]
        + [(f"muscles.{muscle}" if muscle else "tissue.regions", name) for name, muscle in listed.items()]
        if name not in known
    ]
    kind = MissingRegionError if problems else InputError
    rest = {name: (origins or {}).get(name, name) for name in regions if name not in body}
    is_plain = len(set(rest.values())) == 1 or not job.has_potential
    tree = [name for name in known if job.mesh.lines and name == job.mesh.lines.name and name not in job.body]
    muscle = listed or dict.fromkeys(["muscle", *tree] if "muscle" in known else rest if is_plain else [], "")
    problems += [f"body.{name}: this region is the muscle" for name in muscle if name in job.body]
    muscle = {name: owner for name, owner in by_region(muscle, groups).items() if name not in body}
    if not problems and (job.has_potential or job.tissue.regions is None):
        problems = [
            f"body.{name}: the mesh has this region; give its sigma, or "
            + (f"add [muscles.{name}]" if job.muscles else "list it in tissue.regions")
            if job.has_potential
            else f"tissue.regions: the mesh also has the region '{name}'; list those that are excitable"
            for name in dict.fromkeys(origin for part, origin in rest.items() if part not in muscle)
        ]
    if problems or not muscle:
        raise kind("\n".join(problems) or "body: every region of the mesh is passive; one has to be muscle")
    tags = {own: [regions[name] for name, owner in muscle.items() if owner == own] for own in job.tissues}
    for name in (name for name, own in tags.items() if not own):
        raise InputError(f"muscles.{name}: other tables take all of its regions")
    return tags


def refuse_unknown_names(
    job: TissueJob, regions: dict[str, int], tags: dict[str, list[int]], groups: Groups
) -> None:
    """Refuses a grid or a pad over what is no muscle, and an aponeurosis that is no region.

    `tags` are the muscles'.
    """
    muscles = [
        *job.muscles,
        *(name for name, tag in regions.items() if any(tag in own for own in tags.values())),
    ]
    problems = [
        f"electrodes.{key}.over: there is no muscle '{grid.over}'; "
        f"{suggest(grid.over, dict.fromkeys(muscles))}"
        for key, grid in job.electrodes.grids_by_key.items()
        if grid.over is not None and grid.over not in muscles
    ]
    problems += [
        f"{key}.over: there is no nerve or muscle '{pad.over}'; "
        f"{suggest(pad.over, dict.fromkeys([*job.nerves, *muscles]))}"
        for key, pad in job.contacts.items()
        if pad.over is not None and pad.over not in (*job.nerves, *muscles)
    ]
    problems += [
        f"{f'muscles.{name}' if name else 'tissue'}.fibres: "
        f"the aponeurosis '{sheet}' is neither a surface's file "
        f"nor a region; {suggest(sheet, regions)}"
        for name, tissue in job.tissues.items()
        if isinstance(sheet := tissue.fibres.aponeurosis, str)
        and sheet not in regions
        and sheet not in groups
    ]
    if problems:
        raise InputError("\n".join(problems))


def tagged(blocks: list[CellBlock], tags: list[int]) -> list[CellBlock]:
    return [block.subset(np.isin(block.tags, tags)) for block in blocks]
