"""Convergence to the spectral reference, and the arm's conduction velocity. About 10 minutes."""

import numpy as np
from common import JOBS, NO_FIELDS, header, iterations, row, run, spacing

import hpcsim


def velocity(result: hpcsim.Result) -> float:
    """In m/s, from the delay between double differentials of the middle column, beyond the junctions."""
    signals = np.diff(result.emg[:, 26:39], n=2, axis=1)[:, 7:10]
    correlation = sum(np.correlate(signals[:, k + 1], signals[:, k], "full") for k in range(2))
    peak = correlation.argmax()
    before, top, after = correlation[peak - 1 : peak + 2]
    samples = peak - (len(signals) - 1) + 0.5 * (before - after) / (before - 2 * top + after)
    return 8 / (samples * result.time_ms[1])


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


reference = np.loadtxt(JOBS.parent / "tests/reference/slab-three-units.csv", delimiter=",", skiprows=1)[:, 1:]
header("slab-three-units, spacing and step times", "error", "order", "iterations, mean / max")
previous = None
for factor in (2, 1, 0.5):
    changes = (spacing(0.2 * factor, factor), f"time.step={0.02 * factor}ms", NO_FIELDS)
    result = run("slab-three-units", *changes, ranks=2)
    error = difference(result.emg, reference)
    row(
        factor,
        f"{error:.2%}",
        "" if previous is None else f"{np.log2(previous / error):.2f}",
        iterations(result),
    )
    previous = error

header("arm", "nodes", "velocity (m/s)", "against the finest", "EMG against the finest")
levels = {
    "as shipped": (),
    "half the spacing along the fibres and half the step, 2 mm across": (
        spacing(0.15, 2),
        "time.step=0.0125ms",
    ),
}
results = {name: run("arm", *changes, NO_FIELDS, ranks=2) for name, changes in levels.items()}
finest = list(results.values())[-1]
for name, result in results.items():
    speed, nodes = velocity(result), result.summary["nodes"]
    row(
        name,
        f"{nodes:,}",
        f"{speed:.3f}",
        f"{speed / velocity(finest) - 1:+.2%}",
        f"{difference(result.emg, finest.emg):.1%}",
    )
