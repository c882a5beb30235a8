"""The line cells that a job's [mesh.lines] adds to its mesh, and the jobs that may have any."""

from hpcsim.job.lines import LinesSection
from hpcsim.job.parsing.units import conversion
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import LINE
from hpcsim.mesh.io.trees import read_tree
from hpcsim.mesh.lines import with_cross_sections, with_tree
from hpcsim.mesh.slices import MeshSlice
from hpcsim.parallel.collective import on_root
from hpcsim.support.errors import InputError


def with_lines(job: Job, source: MeshSlice) -> MeshSlice:
    """Joins the job's tree to the mesh, and gives all line cells their cross-sections. Collective."""
    section = job.mesh.lines or LinesSection()
    if (path := section.file) is not None:
        tree = on_root(source.comm, lambda: read_tree(path, conversion(section.unit, "cm")))
        assert section.name and section.junction_radius
        source = with_tree(source, *tree, section.name, section.junction_radius)
    if source.cells[-1].kind is LINE:
        _refuse_unsuited(job, source.dimension)
    elif section.regions:
        raise InputError("mesh.lines.regions: only another tool's mesh file has lines to choose from")
    return with_cross_sections(source, section.diameter)


def _refuse_unsuited(job: Job, dimension: int) -> None:
    if job.model == "ions" and job.mesh.shape == "slab" and job.mesh.lines is None:
        return
    if not isinstance(job, TissueJob) or job.model == "multidomain":
        which = "has only line cells" if dimension == 1 else "has line cells that conduct"
        raise InputError(f"mesh: it {which}, and those are for the monodomain and the bidomain")
    if dimension > 1 and job.space.family == "dg":
        raise InputError('space.family: line cells meet other cells at nodes, and need "cg" for that')
    if dimension == 1 and job.electrodes.grids_by_key:
        raise InputError("electrodes: a mesh of lines has no skin for a grid; give 'points'")
