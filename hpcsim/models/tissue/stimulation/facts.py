"""What summary.json and `hpcsim check` say of the stimulators and the nerves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.contacts import PlacedContact
from hpcsim.models.tissue.stimulation.innervation import Innervation, Spikes
from hpcsim.models.tissue.stimulation.response import Response
from hpcsim.support.errors import format_point


def in_words(contacts: list[PlacedContact], nerves: list[Innervation]) -> Iterator[str]:
    """A line on each contact and each nerve."""
    for contact in contacts:
        kind = "pad" if contact.section.tip is None else "needle"
        yield f"{contact.key}: a {kind} of {contact.area:.3g} cm^2 at {format_point(contact.centre)}"
    for own in nerves:
        lengths, speeds = 10 * own.lengths, own.velocities
        yield (
            f"{own.nerve.key}: {len(speeds)} axon{'s' * (len(speeds) > 1)}, {lengths.min():.0f} to "
            f"{lengths.max():.0f} mm long, at {speeds.min():.0f} to {speeds.max():.0f} m/s"
        )


def describe(
    job: TissueJob, contacts: list[PlacedContact], nerves: list[Innervation], response: Response
) -> dict[str, Any]:
    """The summary's entry `stimulation`. Thresholds and peaks are those of each stimulator's first pulse."""
    stimulators: dict[str, dict[str, Any]] = {name: {} for name in job.stimulators}
    placed = iter(contacts)
    for name, facts in stimulators.items():
        for side, contact in zip(job.stimulators[name].contacts, placed, strict=False):
            places = {
                "centre_cm": contact.centre.round(4).tolist(),
                "outline_cm": contact.outline.round(4).tolist(),
            }
            facts[side] = places | {"area_cm2": round(contact.area, 6)}
        if name in response.pulses:
            facts["peak_mA"], facts["peak_V"] = (float(f"{x:.6g}") for x in response.peak(name)[1])
            facts["thresholds_mA"] = [
                float(f"{response.peak(name, own)[1][0]:.5g}") if np.isfinite(own) else None
                for own in response.thresholds[name].multiples.tolist()
            ]
            counts, is_above = response.spike_counts(name), response.thresholds[name].multiples < 1
            facts["blocked_units"] = (1 + np.flatnonzero(is_above & (counts == 0))).tolist()
            facts["repeating_units"] = (1 + np.flatnonzero(counts > 1)).tolist()
    return {"stimulators": stimulators, "nerves": {own.nerve.name: _of_nerve(own) for own in nerves}}


def of_strong_pulses(stimulation: dict[str, Any]) -> Iterator[str]:
    """Warnings on pulses that give other than one spike above an axon's threshold, from `describe`."""
    effects = {"blocked_units": "blocks the spike that it starts", "repeating_units": "starts several spikes"}
    for name, own in stimulation.get("stimulators", {}).items():
        for key, effect in effects.items():
            if count := len(own.get(key, [])):
                yield (
                    f"stimulators.{name}: its first pulse {effect} in {count} axon{'s' * (count > 1)}, "
                    f"of which the first is unit {own[key][0]}'s; try a weaker or shorter pulse"
                )


def _of_nerve(own: Innervation) -> dict[str, Any]:
    nerve = own.nerve
    return {
        "path_cm": nerve.trunk.evenly(0.25).round(4).tolist(),
        "radius_cm": nerve.section.radius,
        "units": (1 + nerve.units).tolist(),
        "diameters_um": (1e4 * nerve.diameters).round(4).tolist(),
        "velocities_m_per_s": own.velocities.round(2).tolist(),
        "lengths_mm": (10 * own.lengths).round(2).tolist(),
        "offsets_cm": nerve.offsets.round(5).tolist(),
        "end_plates_cm": nerve.end_plates.round(4).tolist(),
    }


def of_spikes(spikes: Spikes) -> dict[str, Any]:
    """What a motor unit's entry says of its axon's spikes."""
    return {
        "fires_at_ms": spikes.arrived.tolist(),
        "evoked_ms": spikes.evoked.tolist(),
        "cancelled_ms": spikes.cancelled.tolist(),
    }
