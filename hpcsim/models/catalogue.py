"""The one place that knows which models there are."""

from hpcsim.job.ions_job import IonsJob
from hpcsim.job.schema import Job
from hpcsim.job.tissue_job import TissueJob
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.interface import Plan
from hpcsim.models.ions.plan import IonsPlan
from hpcsim.models.meshing import build_mesh
from hpcsim.models.tissue.plan import TissuePlan
from hpcsim.support.collective import Comm


def mesh_for(comm: Comm, job: Job) -> MeshSlice:
    return build_mesh(comm, job.mesh, job.line_direction, job.axial_fields)


def plan_for(job: Job, source: MeshSlice) -> Plan:
    if isinstance(job, IonsJob):
        return IonsPlan(job, source)
    assert isinstance(job, TissueJob)
    return TissuePlan(job, source)
