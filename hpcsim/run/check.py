"""Checks a job against its mesh and files, and sizes it, without running it."""

from hpcsim.job.schema import Job
from hpcsim.linalg.options import parse_options
from hpcsim.models.catalogue import mesh_for, plan_for
from hpcsim.run import restart
from hpcsim.run.report import Reporter
from hpcsim.run.simulation import environment_warnings
from hpcsim.support.collective import Comm


def check_job(comm: Comm, job: Job) -> tuple[list[str], list[str]]:
    """Lines on its size, and warnings. There are no lines for a mesh that is too large for this machine."""
    parse_options(job.solver.petsc_options, "")
    try:
        source = mesh_for(comm, job)
        if job.start_from is not None:
            origin = restart.other_run(comm, job.start_from, Reporter(comm.rank == 0))
            restart.refuse_other_mesh(origin, job, source.fingerprint())
        plan = plan_for(job, source)
    finally:
        pass
    return plan.check_values(), source.warnings + plan.warnings() + environment_warnings(
        comm, plan.facts, job
    )
