"""The bidomain's iterations on finer meshes and at higher degrees, on one core. About 12 minutes and 10 GB.

degrees.py [SPACE]...    only these spaces, such as "all DG"
degrees.py TREE          a step of degree 3 in 3D, here and in another tree of hpcsim
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import JOBS, NO_FIELDS, header, row, run

from hpcsim import Result

BRIEF = ("stimuli.1.start=0", NO_FIELDS, "probes={}")
# From the last solution alone and to a tight tolerance, the preconditioner does all the work.
SOLVERS = {
    "to 1e-6": ("solver.first_guess=last", "solver.rtol=1e-6", "time.end=0.3ms"),
    "defaults": ("time.end=2ms",),
}
SPACES = {
    "CG": 'space={{family="cg",degree={}}}',
    "DG with a CG potential": 'space={{family="dg",degree={}}}',
    "all DG": 'space={{family="dg",potential="dg",degree={}}}',
}
CUBE = (
    'mesh.size=["1 cm","1 cm","1 cm"]',
    "mesh.cells=tetrahedra",
    'stimuli.1.box=[[0,0,0],["3 mm","3 mm","3 mm"]]',
)
MESHES = {"triangles": ((), (4, 2, 1)), "tetrahedra": (CUBE, (5, 2.5, 1.25))}
DEGREES, ROUNDS = (1, 2, 3, 4, 5), 2


def all_iterations(result: Result) -> float:
    """The mean of a step: outer, inner and static."""
    return sum(count for key, count in result.summary["iterations"].items() if key.endswith("mean"))


def refined(space: str, changes: tuple[str, ...], spacings: tuple[float, ...]) -> str:
    runs = (run("bidomain-wave", *BRIEF, *changes, space, f"mesh.spacing={h}mm") for h in spacings)
    counts = list(map(all_iterations, runs))
    return (
        ", ".join(f"{count:.{1 if count < 20 else 0}f}" for count in counts)
        + f" ({counts[-1] / counts[0]:.2f})"
    )


def count_iterations(spaces: list[str]) -> None:
    for shape, (changes, spacings) in MESHES.items():
        header(f"{shape} of {', '.join(map(str, spacings))} mm", *(f"degree {p}" for p in DEGREES))
        for name in spaces:
            for solver in SOLVERS if name == "all DG" else ["to 1e-6"]:
                settings = (*changes, *SOLVERS[solver])
                degrees = DEGREES if name == "all DG" else DEGREES[:3]
                row(
                    f"{name}, {solver}",
                    *(refined(SPACES[name].format(p), settings, spacings) for p in degrees),
                    *[""] * (len(DEGREES) - len(degrees)),
                )


def compare_with(other: Path) -> None:
    """Other load only ever adds time, so each figure is the least of some interleaved rounds."""

    def measure(tree: Path, solver: str, spacing: float) -> tuple[float, float]:
        changes = *BRIEF, *CUBE, *SOLVERS[solver], SPACES["all DG"].format(3), f"mesh.spacing={spacing}mm"
        result = run("bidomain-wave", *changes, PYTHONPATH=tree)
        seconds = result.summary["seconds"]
        return 1e3 * seconds["stepping"] / result.summary["steps"], seconds["setup"]

    trees = other.absolute(), JOBS.parent
    for tree in trees:
        asking = [sys.executable, "-P", "-c", "import hpcsim; print(hpcsim.__file__)"]
        imported = subprocess.check_output(asking, text=True, env=os.environ | {"PYTHONPATH": str(tree)})
        assert imported.startswith(str(tree / "hpcsim")), imported
        measure(tree, "to 1e-6", 5)  # compiles
    header("tetrahedra of 1.25 mm", "ms a step, there", "here", "speed-up", "set-up (s), there", "here")
    for solver in SOLVERS:
        rounds = [[measure(tree, solver, 1.25) for tree in trees] for _ in range(ROUNDS)]
        (there, here), setups = np.min(rounds, axis=0).T
        row(solver, f"{there:.0f}", f"{here:.0f}", f"{there / here:.1f}", *(f"{s:.1f}" for s in setups))


if sys.argv[1:] and sys.argv[1] not in SPACES:
    compare_with(Path(sys.argv[1]))
else:
    count_iterations(sys.argv[1:] or list(SPACES))
