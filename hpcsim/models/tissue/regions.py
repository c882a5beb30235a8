"""Which regions of the mesh are muscle, and which are passive."""

import numpy as np

from hpcsim.job.tissue_job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.support.errors import InputError, suggest


def muscle_tags(job: TissueJob, regions: dict[str, int]) -> list[int]:
    """Every region has to be accounted for: a forgotten layer must not turn into muscle."""
    problems = [
        f"{key}: the mesh has no region '{name}'; {suggest(name, regions)}"
        for key, name in [(f"body.{name}", name) for name in job.body]
        + [("tissue.regions", name) for name in job.tissue.regions or []]
        if name not in regions
    ]
    rest = [name for name in regions if name not in job.body]
    is_plain = len(rest) == 1 or not job.has_potential
    muscle = job.tissue.regions or (["muscle"] if "muscle" in regions else rest if is_plain else [])
    problems += [f"body.{name}: this region is the muscle" for name in muscle if name in job.body]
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
