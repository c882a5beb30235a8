"""The slab of Niederer et al. (Phil Trans R Soc A 369:4331, 2011). P8 is the furthest corner."""

from collections.abc import Iterator

import numpy as np

from hpcsim.results.result import Result
from hpcsim.verification.bench import Bench
from hpcsim.verification.findings import Finding, between, near

# What the benchmark's eleven codes found for P8 on their finest mesh, in ms.
_RANGE = (37.8, 48.7)
# fenicsx-beat 0.7.2 at 0.2 mm and 0.05 ms, P1 to P9.
_FENICSX_BEAT = (1.31, 29.78, 32.90, 40.18, 9.59, 30.07, 32.94, 39.92, 18.93)


def _first(result: Result, probe: str) -> float:
    return float(np.append(result.activation[probe], np.nan)[0])


def as_shipped(bench: Bench) -> Iterator[Finding]:
    yield between("P8 (ms)", _first(bench.run_shipped("niederer", {}), "P8"), *_RANGE)


def discontinuous(bench: Bench) -> Iterator[Finding]:
    result = bench.run_shipped(
        "niederer", {"mesh.spacing": "0.5 mm", "space.family": "dg", "space.degree": 2}
    )
    yield between("P8 (ms), degree 2 at 0.5 mm", _first(result, "P8"), *_RANGE)


def like_fenicsx_beat(bench: Bench) -> Iterator[Finding]:
    """That code stimulates the cells that lie wholly in the box, which end at 1.4 mm."""
    changes = {"time.scheme": "godunov", "space.mass": "consistent", "stimuli.1.box.2": ["1.4 mm"] * 3}
    result = bench.run_shipped("niederer", changes | {"time.end": "42 ms"})
    for number, expected in enumerate(_FENICSX_BEAT, start=1):
        yield near(f"P{number} (ms)", _first(result, f"P{number}"), expected, 0.03)
