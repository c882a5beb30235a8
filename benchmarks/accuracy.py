"""Convergence to the spectral reference, and the arm's conduction velocity. About 3 minutes."""

import numpy as np
from common import NO_FIELDS, header, iterations, row, run, spacing

import hpcsim
from hpcsim.verification.muscle import reference_error


def velocity(result: hpcsim.Result, unit: int) -> float:
    """In m/s: how far the front moves from 3 to 9 ms on the unit's middle fibre."""
    stations = np.flatnonzero(np.diff(result.points[:, 0]) < 0)[0] + 1
    lines = result.points.reshape(-1, stations, 3)
    centre = result.summary["motor_units"][unit - 1]["through_cm"]
    line = np.linalg.norm(lines[:, stations // 2] - centre, axis=1).argmin()
    along = np.append(0, np.linalg.norm(np.diff(lines[line], axis=0), axis=1).cumsum())
    fronts = []
    for frame in (1, 3):
        V = result.field(f"Vm_{unit}", frame).reshape(-1, stations)[line]
        last = np.flatnonzero(V > -30)[-1]
        fronts.append(np.interp(30, -V[last : last + 2], along[last : last + 2]))
    return 10 * (fronts[1] - fronts[0]) / 6


header("slab-three-units, spacing and step times", "error", "order", "iterations, mean / max")
previous = None
for factor in (2, 1, 0.5):
    changes = (spacing(0.2 * factor, factor), f"time.step={0.02 * factor}ms", NO_FIELDS)
    result = run("slab-three-units", *changes, ranks=2)
    error = reference_error(result)
    row(
        factor,
        f"{error:.2%}",
        "" if previous is None else f"{np.log2(previous / error):.2f}",
        iterations(result),
    )
    previous = error

header("arm", "nodes", "smallest unit (m/s)", "largest unit (m/s)", "against the finer run")
probe = ("time.end=9ms", "pool.stagger=0", "output.every=3ms", 'output.fields=["Vm_1","Vm_12"]')
finer = run("arm", *probe, spacing(0.1, 2), "time.step=0.0125ms", ranks=2)
for name, result in (("as shipped", run("arm", *probe, ranks=2)), ("finer", finer)):
    speeds = [f"{velocity(result, unit):.3f}" for unit in (1, 12)]
    errors = [f"{velocity(result, unit) / velocity(finer, unit) - 1:+.1%}" for unit in (1, 12)]
    row(name, f"{result.summary['nodes']:,}", *speeds, ", ".join(errors))
