"""The slab of Niederer et al. (Phil Trans R Soc A 369:4331, 2011). P8 is the furthest corner."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcsim.results.result import Result
from hpcsim.verification.bench import Bench, Settings
from hpcsim.verification.findings import Finding, between, near

# What the benchmark's eleven codes found for P8 on their finest mesh, in ms.
_RANGE = (37.8, 48.7)
# P1 to P9 at degree 3 on hexahedra of 0.5 x 0.25 x 0.25 mm, from benchmarks/niederer.py. The benchmark
# publishes no converged times, so these are hpcsim's own.
CONVERGED = (1.223, 26.46, 31.48, 41.32, 8.239, 28.09, 32.81, 42.35, 19.63)
# fenicsx-beat 0.7.2 at 0.2 mm and 0.05 ms, P1 to P9.
FENICSX_BEAT = (1.31, 29.78, 32.90, 40.18, 9.59, 30.07, 32.94, 39.92, 18.93)
DISCONTINUOUS = {
    "mesh.cells": "tetrahedra",
    "mesh.spacing": "0.5 mm",
    "space.family": "dg",
    "space.degree": 2,
}


def _first(result: Result, probe: str) -> float:
    return float(np.append(result.activation[probe], np.nan)[0])


def at_probes(result: Result, expected: Sequence[float], share: float) -> Iterator[Finding]:
    """The activation time in ms at each probe that the run has, against that of P1 to P9."""
    for probe in result.job["probes"]:
        yield near(f"{probe} (ms)", _first(result, probe), expected[int(probe[1:]) - 1], share)


def as_shipped(bench: Bench, changes: Settings | None = None) -> Iterator[Finding]:
    """Linear hexahedra of 0.2 mm with a consistent mass, where nothing has been fitted."""
    result = bench.run_shipped("niederer", changes or {})
    # Across the fibres the front is thinner than a cell, and P2, P5 and P6 are reached late.
    yield from at_probes(result, CONVERGED, 0.1)
    if "P8" in result.activation:
        yield near("P8 (ms), more closely", _first(result, "P8"), CONVERGED[7], 0.02)
        yield between("P8 (ms), against the published codes", _first(result, "P8"), *_RANGE)


def discontinuous(bench: Bench) -> Iterator[Finding]:
    """Discontinuous elements of degree 2 on tetrahedra of 0.5 mm."""
    result = bench.run_shipped("niederer", DISCONTINUOUS)
    yield between("P8 (ms), degree 2 at 0.5 mm", _first(result, "P8"), *_RANGE)


def like_fenicsx_beat(bench: Bench, changes: Settings | None = None) -> Iterator[Finding]:
    """That code stimulates the cells that lie wholly in the box, which end at 1.4 mm."""
    method = {"mesh.cells": "tetrahedra", "time.scheme": "godunov", "space.mass": "consistent"}
    setting = {"stimuli.1.box.2": ["1.4 mm"] * 3, "time.end": "42 ms"}
    yield from at_probes(
        bench.run_shipped("niederer", method | setting | (changes or {})), FENICSX_BEAT, 0.03
    )
