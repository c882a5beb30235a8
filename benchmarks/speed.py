"""A multidomain step against the usual monolithic method, and the arm from a cold start. About 12 minutes."""

from common import BASELINE, BICEPS, NO_FIELDS, header, iterations, row, run, scratch, spacing, step_seconds

import hpcsim
from hpcsim.verification.findings import difference
from hpcsim.verification.muscle import reference_error


def show(name: str, result: hpcsim.Result, baseline: hpcsim.Result, error: float) -> None:
    seconds = step_seconds(result)
    cost = f"{1e3 * seconds:.1f}", f"{step_seconds(baseline) / seconds:.0f}"
    row(name, f"{result.summary['unknowns']:,}", iterations(result), *cost, f"{error:.2%}")


run("slab-three-units", "time.end=0.1ms")  # compiles
header("one core", "unknowns", "iterations, mean / max", "ms a step", "speed-up", "error")
window = ("slab-three-units", "time.end=6ms", NO_FIELDS)  # all three units are active by then
baseline, ours = run(*window, *BASELINE), run(*window)
show("slab-three-units, baseline", baseline, baseline, reference_error(baseline))
show("the same, by default", ours, baseline, reference_error(ours))

muscle = (BICEPS, "pool.units=25", NO_FIELDS)
finer = run(*muscle, spacing(0.15, 2), "time.step=0.0125ms", "time.end=4ms", ranks=2).emg
window = (*muscle, spacing(0.3, 3), "time.end=0.3ms")
baseline = run(*window, *BASELINE)
for name, result in (
    ("biceps, 25 units, baseline", baseline),
    ("the same, by default", run(*window)),
    ("the same, over 4 ms", run(*window, "time.end=4ms")),
):
    show(name, result, baseline, difference(result.emg, finer[: len(result.emg)]))

header("two cores", "set-up (s)", "total (s)", "iterations, mean / max")
cache = scratch()
for name, job in (("arm, compiling", "arm"), ("arm again", "arm"), ("biceps", BICEPS)):
    result = run(job, ranks=2, HPCSIM_CACHE=cache)
    row(
        name, *(f"{result.summary['seconds'][phase]:.1f}" for phase in ("setup", "total")), iterations(result)
    )
