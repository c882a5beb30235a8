"""Warnings about motor units that are far from a person's. docs/physiology.md has the usual values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.support.arrays import in_3d

# The largest human muscles have about 2,000 fibres in a mean unit, and their fibres are 20 to 120 um thick.
_MOST_FIBRES = 3_000
_DIAMETERS_UM, _VELOCITIES = (10.0, 200.0), (1.0, 8.0)
# In mV from peak to peak. A MUAP on the skin seldom exceeds 2.
_LARGEST_MUAP, _SPIKE = 5.0, 110.0


def implausible(job: TissueJob, anatomy: Anatomy, facts: list[dict[str, Any]]) -> Iterator[str]:
    """Yields a warning for each way in which units are implausible. `facts` are theirs in summary.json."""
    sizes, amplitudes = [unit["fibres"] or 0 for unit in facts], _muap_estimates(job, anatomy, facts)
    diameters = [4e4 / unit["Am_per_cm"] for unit in facts]
    velocities = [unit["conduction_velocity_m_per_s"] or np.mean(_VELOCITIES) for unit in facts]
    checks = [
        (
            sizes,
            (0, _MOST_FIBRES),
            "{:,.0f} fibres",
            "about 10 to 2,000; give `innervation`, or a lower `peak`",
        ),
        (diameters, _DIAMETERS_UM, "fibres of {:.3g} um (4 / Am)", "20 to 120 um"),
        (velocities, _VELOCITIES, "a conduction velocity of {:.2g} m/s", "3 to 6 m/s"),
        (amplitudes, (0, _LARGEST_MUAP), "a MUAP of roughly {:.0f} mV on the skin", "at most about 2 mV"),
    ]
    for values, (lowest, highest), wording, usual in checks:
        excesses = np.maximum(np.array(values) / highest, lowest / np.maximum(values, 1e-30))
        if count := int((excesses > 1).sum()):
            worst, others = int(excesses.argmax()), f", and {count - 1} more are as unusual" * (count > 1)
            yield f"motor unit {worst + 1} has {wording.format(values[worst])}{others}; people have {usual}"


def _muap_estimates(job: TissueJob, anatomy: Anatomy, facts: list[dict[str, Any]]) -> list[float]:
    """Each unit's largest MUAP under a grid, in mV from peak to peak, to within a factor of about 3.

    Its front is a current dipole p = w sigma_i dV at the distance d below an insulated surface. Its two
    lobes then span 2 p / (3 sqrt(3) pi sigma d^2), with the muscle's sigma_e along the fibres.
    """
    layouts = [
        layout[layout >= 0]
        for key, layout in job.electrodes.layouts.items()
        if key in job.electrodes.grids_by_key
    ]
    found = [0.0] * len(facts)
    for k, (unit, own) in enumerate(zip(anatomy.units, facts, strict=False) if layouts else ()):
        outside, inside = job.tissues[unit.muscle].sigma_e, unit.sigma_i.along.constant
        if own["through_cm"] and own["fibres"] and inside and outside and outside.along.constant:
            places = anatomy.electrodes.places[np.concatenate(layouts)]
            nearest = np.linalg.norm(places - in_3d(own["through_cm"]), axis=1).min()
            depth = np.hypot(nearest, own["radius_cm"] / np.sqrt(2))  # its fibres' root mean square
            dipole = own["fibres"] * unit.fibre_area * inside * _SPIKE
            found[k] = 2 * dipole / (3 * np.sqrt(3) * np.pi * outside.along.constant * depth**2)
    return found
