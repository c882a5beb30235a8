"""What `check` and `run` both do before anything costly is built, so that they refuse the same jobs."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from hpcsim.job.schema import Job
from hpcsim.mesh.graph_cuts import can_seed_scotch
from hpcsim.mesh.partition import choose_partitioner
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.catalogue import mesh_for, plan_for, refuse_unknown_regions
from hpcsim.models.interface import Plan
from hpcsim.parallel.collective import Comm, on_root
from hpcsim.parallel.hdf5 import has_parallel_hdf5
from hpcsim.run import restart
from hpcsim.support.clock import Stopwatch
from hpcsim.support.limits import FRAMES, OUTPUT_TERABYTES

_BYTES_PER_SAMPLE = 13  # as text


@dataclass
class Preflight:
    """A job that has passed every check against its mesh."""

    source: MeshSlice
    fingerprint: list[float]
    plan: Plan
    output_bytes: float
    warnings: list[str]


def preflight(comm: Comm, job: Job, origin: restart.Origin | None, out: Path, clock: Stopwatch) -> Preflight:
    """Builds the mesh and the plan, and checks the size of the output. Collective.

    `origin` is the checkpoint that gives the first state, and `out` the run directory.
    """
    FRAMES.enforce(job.frame_count, "output.every")
    OUTPUT_TERABYTES.enforce(1e-12 * _output_bytes(job, 0), "time.end")
    refuse_unknown_regions(job)
    with clock("mesh"):
        stored, remarks = restart.stored_mesh(comm, origin, job)
        source = mesh_for(comm, job, stored)
    OUTPUT_TERABYTES.enforce(1e-12 * _output_bytes(job, int(source.starts[-1])), "output.every")
    warnings = source.warnings + ([] if origin is None else restart.refuse_other_mesh(origin, job, source))
    warnings += remarks
    fingerprint = source.fingerprint()
    plan = plan_for(job, source, clock)
    size = _output_bytes(job, plan.facts["field_points"])
    OUTPUT_TERABYTES.enforce(1e-12 * size, "output.every")
    warnings += plan.warnings() + _about_the_libraries(comm, plan, job)
    free = on_root(comm, lambda: shutil.disk_usage(next(filter(Path.exists, (out, *out.parents)))).free)
    if size > free:
        warnings.append(
            f"the output takes about {size / 1e9:,.0f} GB, and its disk has {free / 1e9:,.0f} GB free"
        )
    return Preflight(source, fingerprint, plan, size, warnings)


def _output_bytes(job: Job, points: int) -> float:
    return 8.0 * points * job.frame_count * len(job.output.fields) + _BYTES_PER_SAMPLE * job.sample_count


def _about_the_libraries(comm: Comm, plan: Plan, job: Job) -> list[str]:
    found, partitioner = [], plan.facts["partition"]["partitioner"]
    if plan.facts["solver"]["multigrid"] != "hypre":
        found.append("this PETSc has no hypre; using its own multigrid, GAMG, which is slower here")
    if comm.size > 1 and job.solver.partitioner == "auto" and choose_partitioner("auto") == "blocks":
        found.append("this PETSc has neither PT-Scotch nor METIS; cutting the mesh into plain blocks")
    if comm.size > 1 and partitioner == "scotch" and not can_seed_scotch():
        found.append(
            "this PETSc hides Scotch's random seed, so a restart may cut the mesh differently, "
            "and then repeats a run only to solver tolerance"
        )
    if comm.size > 1 and not has_parallel_hdf5():
        found.append("this h5py was built without MPI; the ranks write files in turn")
    return found
