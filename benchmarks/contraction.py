"""contraction.toml from nothing to BIDS on two cores, with no kernel compiled yet, and then longer syntheses.

With the path of another tree of hpcsim, it only compares the two's `muaps`, once their kernels are compiled.
"""

import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import JOBS, command, header, row, scratch

import hpcsim
from hpcsim.batch.launch import mpi_command
from hpcsim.muaps.library import Library, Muap
from hpcsim.verification.findings import difference


def muaps_of(tree: Path) -> tuple[float, np.ndarray]:
    """The seconds that this tree takes, and its MUAPs."""
    asking = [*mpi_command(2), sys.executable, "-P", "-c", "import hpcsim; print(hpcsim.__file__)"]
    assert (
        subprocess.check_output(asking, text=True, env=os.environ | {"PYTHONPATH": str(tree)}).count(
            str(tree)
        )
        == 2
    )
    command("muaps", "contraction", f"--out={scratch()}", "--part=1/100", PYTHONPATH=tree)  # compiles
    out, began = scratch(), time.monotonic()
    command("muaps", "contraction", "-n", "2", f"--out={out}", PYTHONPATH=tree)
    return time.monotonic() - began, hpcsim.open_muaps(out).potentials


if sys.argv[1:]:
    (there, theirs), (here, ours) = (muaps_of(tree) for tree in (Path(sys.argv[1]).absolute(), JOBS.parent))
    worst = max(difference(a[: len(b)], b[: len(a)]) for a, b in zip(ours, theirs, strict=True))
    header("seconds there", "here", "speed-up", "largest difference of a MUAP")
    row(f"{there:.1f}", f"{here:.1f}", f"{there / here:.1f}", f"{worst:.2%}")
    sys.exit()

folder, cache, seconds = scratch(), scratch(), {}
for arguments in (
    ("muaps", "contraction", "-n", "2", f"--out={folder}/muaps"),
    ("synthesize", f"{folder}/muaps", f"--out={folder}/emg"),
    ("export", f"{folder}/emg", "--format=bids", f"--out={folder}/bids"),
):
    began = time.monotonic()
    command(*arguments, HPCSIM_CACHE=cache)
    seconds[arguments[0]] = time.monotonic() - began

result = hpcsim.open_result(folder / "emg")
header(*(f"{name} (s)" for name in seconds), "all (s)", "synthesis, times real time", "velocity (m/s)")
speed = 1e-3 * result.summary["time_ms"] / seconds["synthesize"]
row(
    *(f"{s:.1f}" for s in (*seconds.values(), sum(seconds.values()), speed)),
    f"{result.conduction_velocity():.2f}",
)

# The worst case for the sum: the same MUAPs, lengthened to 80 ms with zeros and dealt to more units.
header("units", "fatigue", "discharges", "synthesis and force, times real time")
for units, fatigue in itertools.product((100, 300), (False, True)):
    source, larger = hpcsim.open_muaps(folder / "muaps"), Library(scratch())
    job = source.library.job({"pool.units": units})
    larger.prepare(job, overwrite=False)
    for unit in range(units):
        own = source.stored[unit * len(source.stored) // units]
        samples = np.pad(
            own.samples, ((0, max(0, round(80 * job.electrodes.rate) - len(own.samples))), (0, 0))
        )
        larger.store(unit, job, Muap(samples, own.facts))
    changes = {"pool.drive": {"target": "force", "level": 0.5, "rise": "2 s"}, "pool.fatigue": fatigue}
    began = time.process_time()
    result = hpcsim.synthesize(larger.path, scratch(), changes | {"time.end": "60 s"})
    speed = 1e-3 * result.force["time_ms"][-1] / (time.process_time() - began)
    row(units, fatigue, f"{sum(map(len, result.discharges.values())):,}", f"{speed:.1f}")
