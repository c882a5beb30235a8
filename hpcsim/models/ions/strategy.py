"""The choices of method for a job of ion transport, each with its reason."""

from hpcsim.job.ions.job import IonsJob
from hpcsim.models.choices import Choice

# Up to this many unknowns a factorisation is about as fast as a field split, and safer. By dimension.
_MOST_DIRECT = {2: 300_000, 3: 20_000}


def choose_strategy(job: IonsJob, unknowns: int, dimension: int) -> dict[str, Choice]:
    """Chooses the mass, the time scheme and the linear solver. The choices are the same on all ranks."""
    scheme = Choice("adaptive BDF2" if job.time.adaptive else "BDF2", "that is the value of time.adaptive")
    return {
        "mass": Choice(job.space.mass, "that is the value of space.mass"),
        "scheme": Choice("steady", "that is the value of time.steady") if job.time.steady else scheme,
        "linear_solver": _linear_solver(job, unknowns, _MOST_DIRECT[dimension]),
    }


def _linear_solver(job: IonsJob, unknowns: int, most_direct: int) -> Choice:
    if job.solver.method != "auto":
        return Choice(job.solver.method, "that is the value of solver.method")
    if job.electrolyte.charge == "poisson":
        return Choice("direct", "Poisson's equation couples the fields too tightly for a field split")
    if unknowns <= most_direct:
        return Choice("direct", f"a factorisation is as fast and safer up to {most_direct:,} unknowns")
    return Choice("fieldsplit", f"multigrid on each field is faster above {most_direct:,} unknowns")
