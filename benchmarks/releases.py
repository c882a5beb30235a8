"""The jobs of speed.py against another tree of hpcsim. The baselines take 10 minutes a round, the others 3.

    releases.py TREE [ROUNDS [JOB]...]

On one rank the two trees run side by side, so that both meet the same disturbances; on two they take turns.
Other load only ever adds time, so each figure is the least of the rounds.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import BASELINE, BICEPS, JOBS, NO_FIELDS, header, row, run, spacing, step_seconds

from hpcsim.batch.launch import mpi_command

TREES = Path(sys.argv[1]).absolute(), JOBS.parent
ROUNDS = int(sys.argv[2]) if sys.argv[2:] else 3
SLAB = ("slab-three-units", "time.end=6ms", NO_FIELDS)
MUSCLE = (BICEPS, "pool.units=25", NO_FIELDS, spacing(0.3, 3), "time.end=0.3ms")
CASES = {
    "slab-baseline": ((*SLAB, *BASELINE), 1),
    "slab": (SLAB, 1),
    "biceps-baseline": ((*MUSCLE, *BASELINE), 1),
    "biceps": (MUSCLE, 1),
    "biceps-4ms": ((*MUSCLE, "time.end=4ms"), 1),
    "biceps-ten-units": ((BICEPS, NO_FIELDS, "time.end=4ms"), 1),
    "arm-two-ranks": (("arm",), 2),
    "biceps-two-ranks": ((BICEPS,), 2),
}


def measure(job: tuple, ranks: int, tree: Path) -> tuple[float, float]:
    """Milliseconds for a step, and seconds for the set-up."""
    result = run(*job, ranks=ranks, PYTHONPATH=tree)
    return 1e3 * step_seconds(result), result.summary["seconds"]["setup"]


for tree in TREES:
    asking = [*mpi_command(2), sys.executable, "-P", "-c", "import hpcsim; print(hpcsim.__file__)"]
    imported = subprocess.check_output(asking, text=True, env=os.environ | {"PYTHONPATH": str(tree)})
    assert imported.count(str(tree / "hpcsim")) == 2, imported
    run("slab-three-units", "time.end=0.1ms", PYTHONPATH=tree)  # compiles

header("job", "ms a step, there", "here", "ratio", "set-up (s), there", "here")
for name in sys.argv[3:] or CASES:
    job, ranks = CASES[name]
    with ThreadPoolExecutor(2 // ranks) as pool:
        rounds = [list(pool.map(partial(measure, job, ranks), TREES)) for _ in range(ROUNDS)]
    (there, here), setups = np.min(rounds, axis=0).T
    row(name, f"{there:.2f}", f"{here:.2f}", f"{here / there:.3f}", *(f"{s:.1f}" for s in setups))
