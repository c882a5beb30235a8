"""Niederer's slab against fenicsx-beat, on one core. About 3 minutes.

`peers.py near` gives the errors of settings with a little less work than each code's fastest.
It builds fenicsx-beat's environment in .env/beat, with micromamba, mamba or conda.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import JOBS, NO_FIELDS, header, row, run

from hpcsim.verification.niederer import CONVERGED

PREFIX = JOBS.parent / ".env/beat"
SIZE_MM, TOLERANCE_MS, ROUNDS = (20, 7, 3), 2.0, 3


class Case(NamedTuple):
    cells: str
    counts: tuple[int, ...]
    step: float
    scheme: str
    rtol: float  # of V in fenicsx-beat, and of its change in hpcsim
    cell_step: str = "rush-larsen"  # fenicsx-beat's kernels are all of first order
    degree: int = 1
    box: float = 1.5
    end: float = 44.4  # just beyond the tolerance

    def __str__(self) -> str:
        mesh = f"{' x '.join(map(str, self.counts))} {self.cells}"
        return f"{mesh}, {self.scheme}, {self.cell_step}, {self.step:.3g} ms"

    def cheaper(self) -> Iterator["Case"]:
        """The settings with about a twentieth less work: fewer cells along one axis, or a longer step."""
        for axis, count in enumerate(self.counts):
            counts = list(self.counts)
            counts[axis] -= max(1, round(count / 20))
            yield self._replace(counts=tuple(counts))
        yield self._replace(step=round(1.06 * self.step, 3))


class Timing(NamedTuple):
    times: np.ndarray  # of the nine probes' activation, in ms
    stepping: float  # seconds
    whole: float = 0.0  # from the start of the process to its end
    processor: float = 0.0  # the same in processor time, which other load disturbs less

    @property
    def error(self) -> float:
        return float(np.abs(self.times - CONVERGED).max())


THEIR_FASTEST = Case("hexahedra", (48, 42, 10), 0.17, "strang", 1e-4)
OUR_FASTEST = Case("hexahedra", (43, 37, 11), 0.25, "godunov", 1e-2, "midpoint")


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
    environment |= {"UCX_MEM_EVENTS": "no", "PYTHONWARNINGS": "ignore"}  # the first as hpcsim sets it
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    return Timing(np.array(found["times"]), found["stepping"])


def ours(case: Case, picture: bool = False) -> Timing:
    spacings = [f"{1.0001 * size / count} mm" for size, count in zip(SIZE_MM, case.counts, strict=True)]
    steps = f"end='{case.end} ms',step='{case.step} ms',scheme='{case.scheme}',cell_step='{case.cell_step}'"
    result = run(
        "niederer",
        f"mesh.cells={case.cells}",
        f"mesh.spacing={spacings}",
        f"space={{degree={case.degree},mass='consistent'}}",
        f"time={{{steps}}}",
        f"stimuli.1.box.2={[f'{case.box} mm'] * 3}",
        f"solver.rtol={case.rtol}",
        f"output.picture={str(picture).lower()}",
        NO_FIELDS,
    )
    seconds = result.summary["seconds"]
    times = [np.append(beats, np.nan)[0] for beats in result.activation.values()]
    return Timing(np.array(times), seconds["stepping"] + seconds["traces"])


def timed(code: Callable[[Case], Timing], case: Case) -> Timing:
    def clocks() -> np.ndarray:
        return np.array([time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])

    began, timing = clocks(), code(case)
    return Timing(timing.times, timing.stepping, *(clocks() - began))


def compare_steps() -> None:
    same = Case("tetrahedra", (100, 35, 15), 0.05, "godunov", 1e-5, box=1.4, end=10)
    beat(same._replace(counts=SIZE_MM, end=0.1))  # compiles
    theirs, mine = beat(same), ours(same._replace(rtol=1e-4))
    header(str(same), "P5 (ms)", "ms a step", "speed-up")
    for name, timing in (("fenicsx-beat", theirs), ("hpcsim", mine)):
        milliseconds = 1e3 * timing.stepping * same.step / same.end
        row(name, f"{timing.times[4]:.2f}", f"{milliseconds:.1f}", f"{theirs.stepping / timing.stepping:.1f}")


def compare_processes() -> None:
    """Other load only ever adds time, so each figure is the least of some interleaved rounds."""
    entries = {
        "fenicsx-beat": (beat, THEIR_FASTEST),
        "hpcsim": (ours, OUR_FASTEST),
        "hpcsim, with its picture": (lambda case: ours(case, picture=True), OUR_FASTEST),
    }
    for code, case in entries.values():
        code(case._replace(counts=SIZE_MM, end=1.0))  # both codes cache what they compile
    rounds = [[timed(*entry) for entry in entries.values()] for _ in range(ROUNDS)]
    least = np.min([[timing[1:] for timing in timings] for timings in rounds], axis=0)
    header("code", "settings", "largest error (ms)", "stepping (s)", "whole (s)", "processor (s)")
    for (name, (_, case)), timing, seconds in zip(entries.items(), rounds[0], least, strict=True):
        if not timing.error <= TOLERANCE_MS:
            raise SystemExit(f"{name} misses the reference by {(timing.times - CONVERGED).round(2)} ms")
        figures = (f"{own:.2f} ({theirs / own:.1f} x)" for own, theirs in zip(seconds, least[0], strict=True))
        row(name, case, f"{timing.error:.2f}", *figures)


if __name__ == "__main__":
    install_beat()
    # An installed package has its bytecode, as fenicsx-beat does.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if "near" in sys.argv:
        header("code", "settings", "largest error (ms)")
        for code, fastest in ((beat, THEIR_FASTEST), (ours, OUR_FASTEST)):
            for case in fastest.cheaper():
                row(code.__name__, case, f"{code(case._replace(end=46)).error:.2f}")
    else:
        compare_steps()
        compare_processes()
