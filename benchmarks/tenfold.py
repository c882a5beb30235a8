"""How each model's costs grow with ten times the unknowns, on two ranks. About 6 minutes.

tenfold.py [MODEL]...
"""

import sys

from common import PLATING, TETRAHEDRA, header, row, run, spacing

import hpcsim

WAVE = ("bidomain-wave", "output.every=0.5ms", "stimuli.1.start=0", "time.end=1ms")
# A job with its changes, and what makes it ten times as large.
CASES = {
    "multidomain": (
        ("arm", "time.end=1.5ms", "pool.stagger=0", "output.every=0.5ms"),
        (),
        (spacing(0.152, 1.3),),
    ),
    "monodomain": (
        ("niederer", TETRAHEDRA, "time.end=4ms", "output.every=1ms"),
        (),
        ("mesh.spacing=0.0925mm",),
    ),
    "bidomain": (WAVE, (), ("mesh.spacing=0.474mm",)),
    "bidomain, the whole job": (("bidomain-wave",), (), ("mesh.spacing=0.474mm",)),
    "bidomain, a larger square": (WAVE, (), ('mesh.size=["19 cm","19 cm"]',)),
    "ions": ((PLATING,), ("mesh.spacing=4.6um",), ("mesh.spacing=2.07um",)),
}


def costs(result: hpcsim.Result) -> list[float]:
    summary, seconds = result.summary, result.summary["seconds"]
    memory = summary["memory_mb"]["total"] - summary["ranks"] * summary["memory_mb"]["idle"]
    return [
        summary["unknowns"],
        seconds["setup"],
        seconds["stepping"] / summary["steps"],
        seconds["output"],
        memory,
    ]


header("model", "unknowns", "times as many", "set-up", "step", "output", "memory")
for name in sys.argv[1:] or CASES:
    job, usual, larger = CASES[name]
    run(*job, *usual, ranks=2)  # compiles
    small, large = (costs(run(*job, *changes, ranks=2)) for changes in (usual, larger))
    row(name, f"{small[0]:,}", *(f"{after / before:.1f}" for before, after in zip(small, large, strict=True)))
