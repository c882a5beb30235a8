"""The choices of method for a job of ion transport, each with its reason."""

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.choices import Choice

# Up to this many unknowns a factorisation is about as fast as a field split, and safer. By dimension.
_MOST_DIRECT = {1: 10_000_000, 2: 300_000, 3: 20_000}


def choose_strategy(job: IonsJob, unknowns: int, dimension: int, ranks: int) -> dict[str, Choice]:
    """Chooses the mass, the time scheme and the linear solver. The choices are the same on all ranks."""
    scheme = Choice("adaptive BDF2" if job.time.adaptive else "BDF2", "that is the value of time.adaptive")
    solver = _linear_solver(job, unknowns, dimension)
    is_chain = dimension == 1 and job.mesh.shape == "slab" and ranks == 1
    if is_chain and job.solver.method == "auto" and not job.solver.petsc_options:
        solver = Choice("banded", "a 1D cell on one rank has a banded matrix, which LAPACK solves fastest")
    return {
        "mass": Choice(job.space.mass, "that is the value of space.mass"),
        "scheme": Choice("steady", "that is the value of time.steady") if job.time.steady else scheme,
        "linear_solver": solver,
    }


def _linear_solver(job: IonsJob, unknowns: int, dimension: int) -> Choice:
    most_direct = _MOST_DIRECT[dimension]
    if job.solver.method != "auto":
        return Choice(job.solver.method, "that is the value of solver.method")
    if job.electrolyte.charge == "poisson" and (dimension < 3 or job.impedance):
        return Choice(
            "direct", "under Poisson's equation a field split pays only in 3D, and without a spectrum"
        )
    if unknowns <= most_direct:
        return Choice("direct", f"a factorisation is as fast and safer up to {most_direct:,} unknowns")
    return Choice("fieldsplit", f"multigrid on each field is faster above {most_direct:,} unknowns")
