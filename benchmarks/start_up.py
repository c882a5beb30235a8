"""The whole process of a tiny job, with its kernels cached, against another tree of hpcsim. About 2 minutes.

start_up.py TREE
"""

import sys
import time
from pathlib import Path

import numpy as np
from common import JOBS, header, row, run

TREES = Path(sys.argv[1]).absolute(), JOBS.parent
TINY = ("slab-three-units", "mesh.spacing=2mm", "time.end=0.25ms")
CASES = {
    "one rank": (TINY, 1),
    "without the picture": ((*TINY, "output.picture=false"), 1),
    "two ranks": (TINY, 2),
}


def seconds(job: tuple[str, ...], ranks: int, tree: Path) -> float:
    # Version 0.1.0 always draws, and does not know the key.
    changes = [change for change in job if tree == JOBS.parent or "picture" not in change]
    began = time.monotonic()
    run(*changes, ranks=ranks, PYTHONPATH=tree)
    return time.monotonic() - began


header("tiny job", "seconds, there", "here", "speed-up")
for name, case in CASES.items():
    rounds = [[seconds(*case, tree) for tree in TREES] for _ in range(6)]
    there, here = np.median(rounds[1:], axis=0)  # the first one compiles
    row(name, f"{there:.2f}", f"{here:.2f}", f"{there / here:.2f}")
