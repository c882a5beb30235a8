"""A 1D voltammogram in a warm process, against jobs/voltammogram.toml in another tree, and the time of a fit.

    voltammetry.py TREE

Each figure is the least processor time of five runs that follow a first one.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

from common import JOBS, header, row, scratch

TIMED = """
import sys, time, hpcsim
changes, options = eval(sys.argv[1])
runs = []
for _ in range(6):
    began = time.process_time()
    result = hpcsim.run_job(hpcsim.load_job("jobs/voltammogram.toml", changes), quiet=True, **options)
    runs.append((time.process_time() - began, result.summary["seconds"]["stepping"]))
assert hpcsim.__file__.startswith(sys.argv[2])
print(*map(min, zip(*runs[1:])), result.currents["xmin_A_per_m2"].min())
"""
ONE_LENGTH, PEAK = {"mesh": {"shape": "slab", "size": ["800 um"]}}, -2.686453


def timed(tree: Path, changes: dict, **options: object) -> list[float]:
    arguments = [sys.executable, "-c", TIMED, repr((changes, options)), str(tree)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return list(map(float, subprocess.check_output(arguments, cwd=tree, env=environment).split()))


ours, stored = JOBS.parent, {"out": str(scratch()), "overwrite": True}
runs = {
    "the other tree, 2D": timed(Path(sys.argv[1]).absolute(), {}, **stored),
    "1D, in memory": timed(ours, ONE_LENGTH, store=False),
    "1D, with its directory and no fields": timed(ours, ONE_LENGTH | {"output.fields": []}, **stored),
    "1D, with its directory and fields": timed(ours, ONE_LENGTH, **stored),
}
header("", "seconds", "speed-up", "of the steps alone", "error of the peak")
before = runs["the other tree, 2D"]
for name, (whole, stepping, peak) in runs.items():
    row(
        name,
        f"{whole:.2f}",
        f"{before[0] / whole:.1f}",
        f"{before[1] / stepping:.1f}",
        f"{peak / PEAK - 1:.2%}",
    )

script = (ours / "docs/electrochemistry.md").read_text().partition("```python\n")[2].partition("```")[0]
began = time.monotonic()
subprocess.run([sys.executable, "-c", script], cwd=ours, check=True)
print(f"The manual's fit takes {time.monotonic() - began:.0f} s.")
