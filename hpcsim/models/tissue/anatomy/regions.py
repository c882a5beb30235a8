"""Which regions of the mesh are muscle, and which are passive."""

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.sections import BodySection
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.groups import Groups, by_region, regions_in
from hpcsim.support.errors import InputError, suggest


def passive_regions(job: TissueJob, groups: Groups) -> dict[str, BodySection]:
    """The job's [body] by region. Where one of its groups overlaps the muscle's, the smaller counts."""
    muscle = dict.fromkeys(job.tissue.regions or ["muscle"])
    return {name: body for name, body in by_region(muscle | job.body, groups).items() if body is not None}


def muscle_tags(job: TissueJob, regions: dict[str, int], groups: Groups) -> list[int]:
    """The tags of the excitable regions.

    Every region must be accounted for, lest a forgotten layer be muscle.
    """
    known, body = [*regions, *groups], passive_regions(job, groups)
    problems = [
        f"{key}: the mesh has no region '{name}'; {suggest(name, known)}"
        for key, name in [(f"body.{name}", name) for name in job.body]
        + [("tissue.regions", name) for name in job.tissue.regions or []]
        if name not in known
    ]
    rest = [name for name in regions if name not in body]
    is_plain = len(rest) == 1 or not job.has_potential
    muscle = job.tissue.regions or (["muscle"] if "muscle" in known else rest if is_plain else [])
    problems += [f"body.{name}: this region is the muscle" for name in muscle if name in job.body]
    muscle = [name for name in regions_in(muscle, groups) if name not in body]
    if not problems and (job.has_potential or job.tissue.regions is None):
        problems = [
            f"body.{name}: the mesh has this region; give its sigma, or list it in tissue.regions"
            if job.has_potential
            else f"tissue.regions: the mesh also has the region '{name}'; list those that are excitable"
            for name in rest
            if name not in muscle
        ]
    if problems or not muscle:
        raise InputError(
            "\n".join(problems) or "body: every region of the mesh is passive; one has to be muscle"
        )
    return [regions[name] for name in muscle]


def tagged(blocks: list[CellBlock], tags: list[int]) -> list[CellBlock]:
    return [block.subset(np.isin(block.tags, tags)) for block in blocks]
