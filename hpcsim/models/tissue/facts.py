"""What summary.json and `hpcsim check` say of the muscles and their motor units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.fem.assembly.forms import load
from hpcsim.fem.assembly.integrands import Integrand
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.advice import feedback
from hpcsim.models.tissue.anatomy.anatomy import Anatomy, CableAnatomy
from hpcsim.models.tissue.anatomy.fibres.mapping import LENGTH
from hpcsim.models.tissue.anatomy.units.velocities import unit_velocities
from hpcsim.models.tissue.compartments.layout import NodalLayout
from hpcsim.models.tissue.compartments.shared_lines import SharedLines
from hpcsim.models.tissue.equations import Equations
from hpcsim.parallel.collective import allreduce, on_root
from hpcsim.support.arrays import Floats


def describe_units(job: TissueJob, anatomy: Anatomy, equations: Equations) -> list[dict[str, Any]]:
    """Each motor unit's entry in summary.json. Collective."""
    given = {
        k: n for pool in job.pools for k, n in zip(pool.units, pool.section.fibre_counts or [], strict=False)
    }
    (areas, lengths), muscles = _sizes(anatomy, equations), anatomy.muscles_by_table
    velocities = on_root(anatomy.mesh.comm, lambda: unit_velocities(job, anatomy.units))
    return [
        {
            "muscle": muscles[unit.muscle].name,
            "unknowns": int(equations.layout.counts[k]),
            "Am_per_cm": unit.Am,
            "conduction_velocity_m_per_s": velocities[k],
            "through_cm": unit.territory.through,
            "radius_cm": unit.territory.radius,
            "peak": anatomy.peaks[k],
            "feedback": feedback(job, anatomy, k),
            "junction_at": unit.junction.at,
            "fibres": given.get(k, round(areas[k] / unit.fibre_area) if np.isfinite(areas[k]) else None),
            "fibre_length_mm": round(10 * float(lengths[k]), 3) if np.isfinite(lengths[k]) else None,
            **({"cables": len(anatomy.cables.samples[k])} if isinstance(anatomy, CableAnatomy) else {}),
            "threshold": threshold,
            "fires_at_ms": unit.fires_at,
        }
        for k, (unit, threshold) in enumerate(zip(anatomy.units, job.thresholds(), strict=True))
    ]


def _sizes(anatomy: Anatomy, equations: Equations) -> tuple[Floats, Floats]:
    """Each unit's summed cross-section in cm^2 and its fibres' mean length in cm, or NaN if unknown."""
    units, layout, mesh = range(len(anatomy.units)), equations.layout, anatomy.mesh
    if isinstance(equations.compartments, SharedLines):
        layout = equations.compartments.whole_layout
    if isinstance(anatomy, CableAnatomy):
        cables = anatomy.cables
        return np.array(list(map(cables.cross_section, units))), np.array(
            list(map(cables.mean_length, units))
        )
    if LENGTH not in mesh.node_fields:
        return np.full(len(units), np.nan), np.full(len(units), np.nan)
    weights = load(layout.space, [Integrand(cells, equations.quadrature) for cells in anatomy.muscle])
    assert isinstance(layout, NodalLayout)
    sites, inverse = layout.dof_of, layout.conversion(to_values=False)
    lengths = np.maximum(layout.space.interpolated(mesh.node_fields[LENGTH])[sites], 1e-9)
    parts = [weights[sites] * inverse(values) for values in (layout.fractions, layout.fractions / lengths)]
    volumes, areas = allreduce(mesh.comm, [[part[layout.of(k)].sum() for k in units] for part in parts])
    return (areas if mesh.dimension == 3 else np.full(len(units), np.nan)), volumes / areas


def describe_muscles(anatomy: CableAnatomy) -> dict[str, dict[str, Any]]:
    """Each muscle's regions, and the share of its volume that lies in a territory."""
    names = {tag: name for name, tag in anatomy.mesh.regions.items()}
    return {
        muscle.name: {
            "regions": [names[tag] for tag in muscle.tags],
            "coverage": round(anatomy.cables.coverage.get(muscle.name, 0.0), 4),
        }
        for muscle in anatomy.muscles
    }


def units_in_words(facts: dict[str, Any]) -> Iterator[str]:
    """A line on each muscle that has motor units."""
    for muscle in dict.fromkeys(unit["muscle"] for unit in facts["motor_units"]):
        units = [unit for unit in facts["motor_units"] if unit["muscle"] == muscle]
        parts = [f"{len(units)} motor unit{'s' * (len(units) > 1)}"]
        if counts := [unit["fibres"] for unit in units if unit["fibres"] is not None]:
            parts.append(f"{_span(counts)} fibres each and {sum(counts):,} in all")
        if lengths := [unit["fibre_length_mm"] for unit in units if unit["fibre_length_mm"] is not None]:
            parts.append(f"{_span(lengths)} mm long")
        if "muscles" in facts:
            parts.append(f"{sum(unit['cables'] for unit in units):,} cables")
            parts.append(f"territories over {facts['muscles'][muscle]['coverage']:.0%} of it")
        yield f"{muscle}: {', '.join(parts)}"


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:,.0f}" for value in (min(values), max(values))))
