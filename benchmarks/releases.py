"""The jobs of speed.py against another tree of hpcsim, in turns. About 8 minutes for each round.

    git worktree add /some/folder COMMIT; releases.py /some/folder [ROUNDS]

Other load only ever adds time, so each figure is the least of the rounds.
"""

import os
import subprocess
import sys
from pathlib import Path

from common import BASELINE, BICEPS, JOBS, NO_FIELDS, header, row, run, spacing, step_seconds

from hpcsim.batch.launch import mpi_command

TREES = Path(sys.argv[1]).absolute(), JOBS.parent
ROUNDS = int(sys.argv[2]) if sys.argv[2:] else 3
SLAB = ("slab-three-units", "time.end=6ms", NO_FIELDS)
MUSCLE = (BICEPS, "pool.units=25", NO_FIELDS, spacing(0.3, 3), "time.end=0.3ms")
CASES = {
    "slab-three-units, baseline": ((*SLAB, *BASELINE), 1),
    "slab-three-units": (SLAB, 1),
    "biceps, 25 units, baseline": ((*MUSCLE, *BASELINE), 1),
    "biceps, 25 units": (MUSCLE, 1),
    "biceps, 25 units, over 4 ms": ((*MUSCLE, "time.end=4ms"), 1),
    "arm, two ranks": (("arm",), 2),
    "biceps, two ranks": ((BICEPS,), 2),
}

for tree in TREES:
    os.environ["PYTHONPATH"] = str(tree)
    asking = [*mpi_command(2), sys.executable, "-P", "-c", "import hpcsim; print(hpcsim.__file__)"]
    imported = subprocess.run(asking, capture_output=True, text=True, check=True).stdout
    assert imported.count(str(tree / "hpcsim")) == 2, imported
    run("slab-three-units", "time.end=0.1ms")  # compiles

header("job", "ms a step, there", "here", "ratio", "set-up (s), there", "here")
for name, (job, ranks) in CASES.items():
    steps, setups = ([], []), ([], [])
    for count in range(ROUNDS):
        for which in (count % 2, 1 - count % 2):
            os.environ["PYTHONPATH"] = str(TREES[which])
            result = run(*job, ranks=ranks)
            steps[which].append(1e3 * step_seconds(result))
            setups[which].append(result.summary["seconds"]["setup"])
    there, here = map(min, steps)
    row(name, f"{there:.2f}", f"{here:.2f}", f"{here / there:.3f}", *(f"{min(own):.1f}" for own in setups))
