"""Niederer's slab against fenicsx-beat, on one core. About 2 minutes.

`peers.py search` finds each code's fastest settings anew, which takes 20 minutes.
It builds fenicsx-beat's environment in .env/beat, with micromamba, mamba or conda.
"""

import itertools
import json
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from common import JOBS, NO_FIELDS, header, row, run

from hpcsim.verification.niederer import CONVERGED

PREFIX = JOBS.parent / ".env/beat"
CONVERGED_P8, TOLERANCE = CONVERGED[7], 0.02
SIZE_MM = (20, 7, 3)


class Case(NamedTuple):
    cells: str
    degree: int
    spacing: float
    step: float
    scheme: str
    mass: str = "consistent"  # fenicsx-beat has no other
    end: float = 43.4  # just beyond the tolerance

    @property
    def work(self) -> float:
        points = math.prod(self.degree * math.ceil(edge / self.spacing - 1e-9) + 1 for edge in SIZE_MM)
        return points / self.step * (2 if self.scheme == "strang" else 1)

    def __str__(self) -> str:
        space = f"{self.cells}, degree {self.degree}, {self.spacing:.2f} mm, {self.mass}"
        return f"{space}, {self.step} ms, {self.scheme}"


class Timing(NamedTuple):
    P8: float
    stepping: float  # seconds
    whole: float  # from the start of the process to its end


FASTEST = Case("tetrahedra", 1, 0.25, 0.2, "strang"), Case("tetrahedra", 1, 0.25, 0.15, "godunov")


def install_beat() -> None:
    if (PREFIX / "ready").exists():
        return
    tool = next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)
    if tool is None:
        raise SystemExit("fenicsx-beat's environment needs micromamba, mamba or conda")
    packages = ["python=3.12", "fenics-dolfinx=0.11", "scifem", "mpich", "pip"]
    subprocess.run([tool, "create", "-qy", "-p", PREFIX, "-c", "conda-forge", *packages], check=True)
    pip = [PREFIX / "bin/python", "-m", "pip", "install", "--quiet"]
    subprocess.run([*pip, "fenicsx-beat==0.7.2", "gotranx"], check=True)
    (PREFIX / "ready").touch()


def beat(case: Case) -> Timing:
    command = [PREFIX / "bin/python", Path(__file__).with_name("beat_driver.py"), json.dumps(case._asdict())]
    environment = os.environ | {"PATH": f"{PREFIX}/bin:{os.environ['PATH']}", "CONDA_PREFIX": str(PREFIX)}
    began = time.monotonic()
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    return Timing(found["P8"] or math.nan, found["stepping"], time.monotonic() - began)


def ours(case: Case, *changes: str) -> Timing:
    began = time.monotonic()
    result = run(
        "niederer",
        f"mesh.cells={case.cells}",
        f"mesh.spacing={case.spacing}mm",
        f"space.degree={case.degree}",
        f"time={{end='{case.end} ms',step='{case.step} ms',scheme='{case.scheme}',cell_step='rush-larsen'}}",
        *[f"space.mass={case.mass}"] * (case.degree == 1),
        NO_FIELDS,
        *changes,
    )
    whole, seconds = time.monotonic() - began, result.summary["seconds"]
    return Timing(
        float([*result.activation["P8"], math.nan][0]), seconds["stepping"] + seconds["traces"], whole
    )


def warm(code: Callable[..., Timing], case: Case, *changes: str) -> Timing:
    """Both codes cache what they compile."""
    code(case._replace(spacing=1.0, end=2 * case.step), *changes)
    return code(case, *changes)


def tuned(case: Case) -> Timing:
    """This tolerance moves P8 by less than 0.001 ms."""
    return ours(case, "solver.rtol=1e-3")


def fastest(code: Callable[[Case], Timing], *masses: str) -> Case:
    """Tries the settings in the order of their work, until that is a fifth above the first hit's."""
    spaces = [(degree, degree / count) for count in (3, 4, 5) for degree in (1, 2, 3) if count % degree == 0]
    steps, schemes = (0.2, 0.15, 0.1, 0.05), ("godunov", "strang")
    grid = itertools.product(("tetrahedra", "hexahedra"), spaces, steps, schemes, masses)
    hits: list[tuple[Case, Timing]] = []
    for case in sorted((Case(cells, *space, *rest) for cells, space, *rest in grid), key=lambda c: c.work):
        if hits and case.work > 1.2 * hits[0][0].work:
            break
        try:
            timing = code(case)
        except (SystemExit, subprocess.CalledProcessError):  # too long a step
            timing = Timing(math.nan, math.nan, math.nan)
        row(code.__name__, case, f"{timing.P8:.2f}", f"{timing.stepping:.1f}")
        hits += [(case, timing)] * (abs(timing.P8 / CONVERGED_P8 - 1) <= TOLERANCE)
    return min(hits, key=lambda hit: hit[1].stepping)[0]


if __name__ == "__main__":
    install_beat()
    same = Case("tetrahedra", 1, 0.2, 0.05, "godunov", end=42)
    theirs = warm(beat, same)
    # fenicsx-beat stimulates the cells that lie wholly in the box.
    mine = warm(ours, same, 'stimuli.1.box.2=["1.4 mm","1.4 mm","1.4 mm"]')
    header(str(same), "P8 (ms)", "ms a step", "speed-up")
    for name, timing in (("fenicsx-beat", theirs), ("hpcsim", mine)):
        milliseconds = 1e3 * timing.stepping * same.step / same.end
        row(name, f"{timing.P8:.2f}", f"{milliseconds:.1f}", f"{theirs.stepping / timing.stepping:.1f}")

    cases = FASTEST
    if "search" in sys.argv:
        header("code", "tried", "P8 (ms)", "stepping (s)")
        cases = fastest(beat, "consistent"), fastest(tuned, "consistent", "blended")
    best = {"fenicsx-beat": (cases[0], warm(beat, cases[0])), "hpcsim": (cases[1], warm(tuned, cases[1]))}
    theirs = best["fenicsx-beat"][1]
    header("code", "fastest within 2%", "P8 (ms)", "stepping (s)", "speed-up", "whole (s)", "speed-up")
    for name, (case, timing) in best.items():
        stepping = f"{timing.stepping:.1f}", f"{theirs.stepping / timing.stepping:.1f}"
        row(
            name,
            case,
            f"{timing.P8:.2f}",
            *stepping,
            f"{timing.whole:.1f}",
            f"{theirs.whole / timing.whole:.1f}",
        )
