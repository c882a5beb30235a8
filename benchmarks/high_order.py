"""Where a higher degree pays: error against time by degree, in CG and DG, on one core. About 2 minutes.

The wave is Niederer's, in a sheet of 10 x 3.5 mm. All runs take the same step, so the error is that in space.
"""

import tempfile
import time

import hpcsim  # before numpy, which would otherwise start threads

# isort: split
import numpy as np
from common import JOBS, header, row

SIZE_MM = (10, 3.5)
CORNERS = {"along": ["10 mm", 0], "across": [0, "3.5 mm"], "far": ["10 mm", "3.5 mm"]}
WAVE = {
    "mesh.size": [f"{side} mm" for side in SIZE_MM],
    "mesh.cells": "quadrilaterals",
    "tissue.fibres": [1, 0],
    "stimuli.1.box": [[0, 0], ["1.5 mm", "1.5 mm"]],
    "time": {"end": "24 ms", "step": "0.1 ms", "scheme": "godunov", "cell_step": "midpoint"},
    "probes": CORNERS,
    "output": {"fields": [], "picture": False},
}
# The distances between points across the fibres, in mm. Along them they are twice as long.
DISTANCES = (0.125, 0.0625, 0.03125)


def measure(family: str, degree: int, distance: float) -> tuple[np.ndarray, float]:
    """The corners' activation times in ms, and the processor's seconds for the set-up and the steps."""
    spacing = [f"{factor * degree * distance} mm" for factor in (2, 1)]
    changes = WAVE | {"space": {"family": family, "degree": degree}, "mesh.spacing": spacing}
    job, began = hpcsim.load_job(JOBS / "niederer.toml", changes), time.process_time()
    with tempfile.TemporaryDirectory() as out:
        activation = hpcsim.run_job(job, out, quiet=True).activation
        return np.array([beats[0] for beats in activation.values()]), time.process_time() - began


reference, _ = measure("cg", 5, 0.02)
print(f"The reference is {reference.round(4)} ms, and degree 4 gives {measure('cg', 4, 0.025)[0].round(4)}.")
header("largest error in ms (seconds)", *(f"points {distance} mm apart" for distance in DISTANCES))
for family in ("cg", "dg"):
    for degree in (1, 2, 4):
        measure(family, degree, 0.125)  # compiles
        runs = [measure(family, degree, distance) for distance in DISTANCES]
        cells = (f"{np.abs(times - reference).max():.2g} ({seconds:.1f})" for times, seconds in runs)
        row(f"{family.upper()}, degree {degree}", *cells)
