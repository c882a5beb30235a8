"""The one place that knows which models there are."""

from pathlib import Path

from hpcsim.job.ions.job import IonsJob
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.io.native import read_native
from hpcsim.mesh.io.tagging import tag_fields
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.derived.derivation import derive
from hpcsim.models.interface import Plan
from hpcsim.models.limb_mesh import limb_mesh
from hpcsim.models.line_cells import with_lines
from hpcsim.models.meshing import build_mesh
from hpcsim.models.soundness import checked, sheet_of_muscle
from hpcsim.models.tissue.anatomy.regions import muscle_tags, refuse_unknown_names
from hpcsim.models.tissue.plan import TissuePlan
from hpcsim.models.values import MissingRegionError
from hpcsim.parallel.collective import Comm
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError, RunError


def mesh_for(comm: Comm, job: Job, stored: Path | None = None) -> MeshSlice:
    """This rank's slice of the job's mesh, in cm. One from a file is checked for soundness. Collective.

    A job that needs the mesher takes the mesh file `stored` in its place, if that is given.
    """
    if job.mesh.needs_mesher:
        return limb_mesh(comm, job) if stored is None else read_native(comm, stored)
    return with_lines(
        job, build_mesh(comm, job.mesh, job.line_direction, job.axial_fields, lambda mesh: checked(job, mesh))
    )


def refuse_unknown_regions(job: Job) -> None:
    """Checks a job's names against the regions that the mesher is going to make, before it spends
    its time.
    """
    if job.mesh.needs_mesher and isinstance(job, TissueJob) and not job.regions:
        regions = {name: tag for tag, name in enumerate(job.mesh.region_names)}
        refuse_unknown_names(job, regions, muscle_tags(job, regions, {}), {})


def plan_for(job: Job, source: MeshSlice, clock: Stopwatch | None = None) -> Plan:
    """Checks the job against its mesh, and chooses its methods. Collective."""
    try:
        return _plan(job, source, clock)
    except MissingRegionError as error:
        raise InputError("\n".join([str(error), *offers_of_tags(job.mesh.tags, source)])) from None


def offers_of_tags(chosen: str | None, source: MeshSlice) -> list[str]:
    """A sentence for each cell field, besides the `chosen` one, that could give the regions. Collective."""
    return [
        f"the mesh's cell field '{name}' holds the numbers {', '.join(map(str, tags[:12]))}"
        f'{", ..." * (len(tags) > 12)}; mesh.tags = "{name}" makes them its regions'
        for name, tags in tag_fields(source).items()
        if name != chosen and len(tags) > 1
    ]


def _plan(job: Job, source: MeshSlice, clock: Stopwatch | None) -> Plan:
    if isinstance(job, IonsJob):
        from hpcsim.models.ions.plan import IonsPlan  # a tissue's job starts sooner without it

        derived = derive(job, source)
        plan = IonsPlan(job, derived.source)
        plan.facts |= derived.facts
        return plan
    assert isinstance(job, TissueJob)
    try:
        tissue = TissuePlan(job, source, clock)
    except RunError as error:  # of the solves that trace the fibres
        if sheet := sheet_of_muscle(job, source):
            raise InputError(f"mesh.file: {sheet}.\nOn that sheet, {error}") from None
        raise
    tissue.facts |= tissue.anatomy.derived_facts
    return tissue
