"""Two ranks against one, as medians of five interleaved runs, beside a streaming loop. About 4 minutes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from common import BICEPS, NO_FIELDS, TETRAHEDRA, header, row, run, step_seconds

from hpcsim.batch.launch import mpi_command

CASES = {
    "biceps": (BICEPS, "time.end=2.5ms", "electrodes.grid.rows=1"),
    "Niederer, CG": ("niederer", TETRAHEDRA, "time.end=8ms"),
    "Niederer, DG of degree 2": (
        "niederer",
        TETRAHEDRA,
        "time.end=2ms",
        "mesh.spacing=0.5mm",
        'space={family="dg",degree=2}',
    ),
}


def stream(ranks: int) -> float:
    """Milliseconds for a gigabyte."""
    command = [*mpi_command(ranks), sys.executable, str(Path(__file__).with_name("stream.py"))]
    return 1e3 / float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


rounds = [
    [[stream(n) for n in (1, 2)]]
    + [[1e3 * step_seconds(run(*case, NO_FIELDS, ranks=n)) for n in (1, 2)] for case in CASES.values()]
    for _ in range(5)
]
medians = np.median(rounds, axis=0)
header("", "ms on one rank", "on two", "gain", "of the streaming loop's")
for name, (one, two) in zip(["streaming 1 GB", *CASES], medians, strict=True):
    row(
        name,
        f"{one:.1f}",
        f"{two:.1f}",
        f"{one / two:.2f}",
        f"{one / two * medians[0, 1] / medians[0, 0]:.0%}",
    )
