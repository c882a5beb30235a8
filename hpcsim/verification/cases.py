"""Every case by name, and how one is run."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

from hpcsim.support.errors import InputError, RunError, suggest
from hpcsim.verification import (
    electrochemistry,
    endurance,
    fibre,
    heart_cells,
    ions,
    muscle,
    niederer,
    orders,
    pathmanathan_gray,
    stimulation,
)
from hpcsim.verification.bench import Bench
from hpcsim.verification.findings import Finding
from hpcsim.verification.limbs import cases as limbs
from hpcsim.verification.limbs import single_fibre


class Case(NamedTuple):
    """The model that a case tests, and the function that runs it."""

    model: str
    findings: Callable[[Bench], Iterator[Finding]]


_CARDIAC = ("monodomain", "bidomain")
CASES = {
    # It measures the processes' memory, and so comes before other cases have added to that.
    "poisson-3d": Case("ions", electrochemistry.poisson_3d),
    "plane-wave": Case("multidomain", muscle.plane_wave),
    "slab-under-fat": Case("multidomain", muscle.slab_under_fat),
    "three-units": Case("multidomain", muscle.three_units),
    "three-units-dg": Case("multidomain", muscle.three_units_discontinuous),
    "slab-cables": Case("multidomain", limbs.slab_cables),
    "pennate": Case("multidomain", limbs.pennate),
    "limb-surfaces": Case("multidomain", limbs.from_surfaces),
    "limb-image": Case("multidomain", limbs.from_image),
    "single-fibre": Case("multidomain", single_fibre.in_a_thin_slab),
    "human-fibre": Case("multidomain", fibre.human_fibre),
    "endurance": Case("multidomain", endurance.endurance),
    "axon-threshold": Case("multidomain", stimulation.axon_threshold),
    "nerve-threshold": Case("multidomain", stimulation.nerve_threshold),
    "contact-impedance": Case("bidomain", stimulation.contact_impedance),
    "dubiner": Case("monodomain", orders.dubiner_basis),
    **{
        f"space-{model}-{dimension}d": Case(model, partial(orders.in_space, model=model, dimension=dimension))
        for model in _CARDIAC
        for dimension in (2, 3)
    },
    "space-published": Case("bidomain", orders.with_published_numbers),
    **{f"time-{model}": Case(model, partial(orders.in_time, model=model)) for model in _CARDIAC},
    **{
        f"pathmanathan-gray-{name}": Case(model, partial(pathmanathan_gray.converges, problem=name))
        for name, model in zip((*_CARDIAC, "bath"), (*_CARDIAC, "bidomain"), strict=True)
    },
    "niederer": Case("monodomain", niederer.as_shipped),
    "niederer-dg": Case("monodomain", niederer.discontinuous),
    "niederer-fenicsx-beat": Case("monodomain", niederer.like_fenicsx_beat),
    "prepacing": Case("monodomain", heart_cells.prepacing),
    "tuned-velocities": Case("monodomain", heart_cells.tuned_velocities),
    "gouy-chapman": Case("ions", ions.gouy_chapman),
    "binary-cell": Case("ions", ions.binary_cell),
    "cottrell": Case("ions", ions.cottrell),
    "voltammogram": Case("ions", ions.voltammogram),
    "channel": Case("ions", ions.channel),
    "liquid-junction": Case("ions", ions.liquid_junction),
    "reactions": Case("ions", ions.reactions),
    "microdisc": Case("ions", ions.microdisc),
    "cross-diffusion": Case("ions", ions.cross_diffusion),
    "impedance": Case("ions", ions.impedance),
    "oxygen-reduction": Case("ions", electrochemistry.oxygen_reduction),
    "fast-chemistry": Case("ions", electrochemistry.fast_chemistry),
    "adsorbed-couple": Case("ions", electrochemistry.adsorbed_couple),
    "series-resistance": Case("ions", electrochemistry.series_resistance),
    "conductance": Case("ions", electrochemistry.conductance),
    "sand": Case("ions", electrochemistry.sand),
    "voltammogram-1d": Case("ions", electrochemistry.voltammogram_1d),
    "geometries": Case("ions", electrochemistry.geometries),
    "fit": Case("ions", electrochemistry.fit),
}


def chosen(names: list[str]) -> list[str]:
    """A model's name stands for its cases, and no name for all."""
    found = []
    for name in names:
        matches = [case for case, (model, _) in CASES.items() if name in (case, model)]
        if not matches:
            raise InputError(f"there is no case '{name}'; {suggest(name, CASES)}")
        found += matches
    return list(dict.fromkeys(found or CASES))


def run_case(bench: Bench, name: str) -> dict[str, Any]:
    """A run that fails is a miss."""
    began, failure = time.monotonic(), {}
    findings: list[dict[str, Any]] = []
    try:
        findings.extend(map(asdict, CASES[name].findings(bench)))
    except RunError as error:
        failure = {"error": str(error)}
    bench.tidy()
    passed = not failure and all(finding["passed"] for finding in findings)
    report = {"case": name, "model": CASES[name].model, "passed": passed, "ranks": bench.comm.size}
    return report | {"seconds": round(time.monotonic() - began, 1), "findings": findings, **failure}
