"""A step against the usual monolithic method, and the arm job from a cold start. About 5 minutes."""

from common import NO_FIELDS, header, iterations, row, run, scratch, step_seconds

# Every compartment on the whole muscle, GMRES, ILU(0) on each rank, the last solution as the first guess.
BASELINE = (
    "weighting=source",
    "tissue.min_fraction=0",
    "solver.method=monolithic",
    "solver.first_guess=last",
    "solver.petsc_options=-pc_type bjacobi",
)
# All three units are active by then.
WINDOW = ("time.end=6ms", NO_FIELDS)

header("slab-three-units, one core", "unknowns", "iterations, mean / max", "ms a step", "speed-up")
baseline = run("slab-three-units", *WINDOW, *BASELINE)
for name, result in (
    ("baseline", baseline),
    ("monolithic, field split", run("slab-three-units", *WINDOW, "solver.method=monolithic")),
    ("Schur (the default)", run("slab-three-units", *WINDOW)),
):
    seconds, unknowns = step_seconds(result), result.summary["unknowns"]
    row(
        name,
        f"{unknowns:,}",
        iterations(result),
        f"{1e3 * seconds:.1f}",
        f"{step_seconds(baseline) / seconds:.1f}",
    )

header("arm, two cores", "set-up (s)", "total (s)", "iterations, mean / max")
cache = scratch()
for name in ("first run, compiling", "second run"):
    result = run("arm", ranks=2, cache=cache)
    row(
        name, *(f"{result.summary['seconds'][phase]:.1f}" for phase in ("setup", "total")), iterations(result)
    )
