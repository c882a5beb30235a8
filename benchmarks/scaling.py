"""Scaling on two cores, structure on up to 16 ranks, a large job, and checkpoints. About 12 minutes."""

import csv
import subprocess

from common import NO_FIELDS, header, iterations, job_file, row, run, scratch, spacing, step_seconds

from hpcsim.batch.launch import HPCSIM


def study(kind: str, ranks: str, *changes: str) -> list[dict[str, str]]:
    out = scratch()
    command = [*HPCSIM, "scale", kind, str(job_file("arm")), f"--ranks={ranks}", f"--out={out}"]
    subprocess.run(
        [*command, *(f"--set={change}" for change in changes)], check=True, stdout=subprocess.DEVNULL
    )
    return list(csv.DictReader((out / "scaling.csv").read_text().splitlines()))


header("study", "ranks", "unknowns", "ms a step", "efficiency")
for kind in ("strong", "weak"):
    for found in study(kind, "1,2", "time.end=5ms", NO_FIELDS):
        milliseconds, efficiency = 1e3 * float(found["seconds_per_step"]), float(found["efficiency"])
        row(kind, found["ranks"], f"{int(found['unknowns']):,}", f"{milliseconds:.1f}", f"{efficiency:.2f}")

header(
    "ranks",
    "iterations, mean / max",
    "imbalance",
    "largest halo (nodes)",
    "largest rank (MB)",
    "over the mean",
)
for found in study(
    "strong", "1,2,4,8,16", "time.end=1.5ms", "pool.stagger=0", spacing(0.3, 1.2), "output.every=1ms"
):
    largest = float(found["memory_max_mb"])
    counts = f"{float(found['iterations_mean']):.2f} / {found['iterations_max']}"
    ratio = f"{largest / float(found['memory_mean_mb']):.2f}"
    row(
        found["ranks"],
        counts,
        f"{float(found['imbalance']):.2f}",
        found["halo_nodes"],
        f"{largest:.0f}",
        ratio,
    )
print(f"\n{int(found['unknowns']):,} unknowns")

header(
    "job, two cores", "nodes", "unknowns", "set-up (s)", "ms a step", "iterations", "GB", "checkpoint (steps)"
)
for name, job, changes in (
    ("slab-three-units", "slab-three-units", ()),
    ("arm", "arm", ()),
    ("arm, finer, 56 units", "arm", (spacing(0.2, 1), "pool.units=56", "pool.stagger=0")),
):
    result = run(job, *changes, "time.end=2ms", "checkpoint.every=0.5ms", "output.every=1ms", ranks=2)
    summary, seconds = result.summary, result.summary["seconds"]
    cost = seconds["checkpoints"] / summary["checkpoints"] / step_seconds(result)
    sizes = f"{summary['nodes']:,}", f"{summary['unknowns']:,}"
    times = f"{seconds['setup']:.0f}", f"{1e3 * step_seconds(result):.0f}"
    row(name, *sizes, *times, iterations(result), f"{summary['memory_mb']['total'] / 1e3:.1f}", f"{cost:.1f}")
