"""A recruitment curve: the peak of the summed MUAPs of the units whose axons a pulse excites."""

import numpy as np

from hpcsim.models.tissue.stimulation.response import Response
from hpcsim.muaps.library import Muap
from hpcsim.support.arrays import Floats

_POINTS, _MARGIN = 201, 1.2
# The axons are stepped at so many amplitudes, and at their thresholds. Latencies in between are interpolated.
_LEVELS = 8
# Another nerve, far from the stimulator, would stretch the curve to amperes.
_WIDEST = 10.0


def recruitment_curve(
    response: Response, name: str, muaps: list[Muap], rate: float
) -> dict[str, list[float]]:
    """The columns of recruitment.csv for one stimulator. `rate` is that of the MUAPs, in kHz. Collective."""
    thresholds, first_latencies = response.thresholds[name]
    lowest = thresholds.min()
    highest = thresholds[thresholds <= max(_WIDEST * lowest, 1.0)].max()
    multiples = np.linspace(lowest / _MARGIN, highest * _MARGIN, _POINTS)
    levels = np.geomspace(lowest, multiples[-1], _LEVELS + 1)[1:]
    at_levels = np.array([response.latencies(name, level) for level in levels])
    # NaN stands for silence: below the threshold, and next to a level that blocks the spike.
    latencies = np.full((_POINTS, len(muaps)), np.nan)
    for unit in np.flatnonzero(thresholds < multiples[-1]):
        above = levels > thresholds[unit]
        known = (
            np.append(thresholds[unit], levels[above]),
            np.append(first_latencies[unit], at_levels[above, unit]),
        )
        latencies[:, unit] = np.interp(multiples, *known, left=np.nan)
    currents, voltages = np.transpose([response.peak(name, multiple)[1] for multiple in multiples])
    firsts = [muap.samples[:, 0] for muap in muaps]
    columns = {
        "current_mA": currents,
        "units": np.isfinite(latencies).sum(axis=1),
        "peak_mV": np.array([_peak(firsts, rate * own) for own in latencies]),
        "voltage_V": voltages,
    }
    return {key: [float(f"{value:.6g}") for value in values] for key, values in columns.items()}


def _peak(muaps: list[Floats], delays: Floats) -> float:
    """The largest magnitude of the sum of these MUAPs, each delayed by so many samples, or by NaN
    for never.
    """
    places = np.arange(max(map(len, muaps)) + np.nanmax(delays, initial=0.0))
    parts = (
        np.interp(places - delay, np.arange(len(muap)), muap, right=0.0)
        for muap, delay in zip(muaps, delays, strict=True)
        if np.isfinite(delay)
    )
    return float(np.abs(sum(parts, 0 * places)).max())


def as_csv(curve: dict[str, list[float]]) -> bytes:
    """The content of recruitment.csv."""
    rows = [list(curve), *([f"{value:.6g}" for value in row] for row in zip(*curve.values(), strict=True))]
    return "".join(",".join(row) + "\n" for row in rows).encode()
