"""A cheap form of every case of `hpcsim verify`. A case that is quick anyway runs whole."""

from dataclasses import replace
from itertools import islice

import pytest
from helpers import cm

from hpcsim.verification import electrochemistry, heart_cells, muscle, niederer, orders, pathmanathan_gray
from hpcsim.verification.cases import CASES
from hpcsim.verification.findings import below
from hpcsim.verification.limbs import cases as limbs
from hpcsim.verification.limbs import single_fibre

# The wave reaches P1 and P5 before it feels the rest of Niederer's slab.
CORNER = {"mesh.size": cm(0.5, 0.3, 0.3), "time.end": "10 ms"}
CORNER["probes"] = {"P1": cm(0, 0, 0), "P5": cm(0, 0, 0.3)}
SHORT = replace(limbs.CYLINDER, units=limbs.CYLINDER.units[:1], end=6.0)
LONG = ("prepacing", "tuned-velocities", "fit", "poisson-3d")
LONG += ("slab-cables", "limb-surfaces", "limb-image", "contact-impedance", "nerve-threshold")


def three_units(bench, changes, limit):
    result = bench.run_shipped("slab-three-units", changes | {"time.step": "0.04 ms"})
    yield below("EMG", muscle.reference_error(result), limit)
    yield below("outer iterations", result.summary["iterations"]["max"], 4 if len(changes) == 1 else 8)


def niederer_dg(bench):
    result = bench.run_shipped(
        "niederer", niederer.DISCONTINUOUS | CORNER | {"mesh.spacing": cm(0.1, 0.05, 0.025)}
    )
    return niederer.at_probes(result, niederer.CONVERGED, 0.1)


def first(case, count):
    return lambda bench: islice(CASES[case].findings(bench), count)


# At twice the spacing and step, a scheme of second order has four times the error.
CHEAP = {
    "plane-wave": first("plane-wave", 2),
    "prepacing": lambda bench: heart_cells.prepacing(bench, beats=5),
    "tuned-velocities": first("tuned-velocities", 6),
    "human-fibre": first("human-fibre", 5),
    "three-units": lambda bench: three_units(bench, {"mesh.spacing": cm(0.04, 0.2, 0.2)}, 0.08),
    "three-units-dg": lambda bench: three_units(
        bench, {"space.family": "dg", "mesh.spacing": cm(0.05, 0.2, 0.2), "time.end": "4 ms"}, 0.12
    ),
    "slab-cables": lambda bench: limbs.slab_cables(bench, end=3.0, along=0.1, across=0.2, cables=64),
    "single-fibre": lambda bench: single_fibre.in_a_thin_slab(
        bench, replace(single_fibre.SLAB, size=(1.2, 1.0, 0.2), station=0.83, end=2.5)
    ),
    "pennate": lambda bench: limbs.pennate(bench, replace(limbs.PENNATE, end=2.0)),
    "limb-surfaces": lambda bench: limbs.from_surfaces(bench, SHORT),
    "limb-image": lambda bench: limbs.from_image(bench, SHORT),
    "space-monodomain-2d": lambda bench: orders.in_space(bench, "monodomain", 2, degrees=[3]),
    "space-bidomain-2d": lambda bench: islice(orders.in_space(bench, "bidomain", 2, degrees=[2]), 8),
    "space-monodomain-3d": lambda bench: islice(orders.in_space(bench, "monodomain", 3, degrees=[2]), 2),
    "space-bidomain-3d": lambda bench: islice(orders.in_space(bench, "bidomain", 3, degrees=[1]), 4),
    "space-published": first("space-published", 4),
    "time-bidomain": first("time-bidomain", 4),
    "pathmanathan-gray-monodomain": lambda bench: pathmanathan_gray.converges(bench, "monodomain", [2]),
    "pathmanathan-gray-bidomain": lambda bench: pathmanathan_gray.converges(bench, "bidomain", [2]),
    "niederer": lambda bench: niederer.as_shipped(bench, CORNER),
    "niederer-dg": niederer_dg,
    "fast-chemistry": lambda bench: electrochemistry.fast_chemistry(bench, (2, 10)),
    "poisson-3d": lambda bench: electrochemistry.poisson_3d(bench, (20, 30)),
    "niederer-fenicsx-beat": lambda bench: niederer.like_fenicsx_beat(bench, CORNER),
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.long] * (case in LONG)) for case in CASES | CHEAP]
)
def test_a_case_passes(bench, case):
    findings = list(CHEAP.get(case, CASES[case].findings)(bench))
    assert findings
    assert [finding for finding in findings if not finding.passed] == []
