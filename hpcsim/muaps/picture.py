"""The picture that `hpcsim muaps` leaves."""

from typing import Any

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.muaps.library import Muap
from hpcsim.results.plots.figures import new_figure

_MOST_UNITS, _MOST_CHANNELS = 6, 16


def potentials_figure(job: TissueJob, potentials: list[Muap]) -> Any:
    """Plots some units' MUAPs along the middle column of the first grid or needle, or else at the points."""
    layout = next(iter(job.electrodes.layouts.values()), np.arange(len(job.electrodes.points))[None])
    channels = [k for k in layout[len(layout) // 2] if k >= 0][:_MOST_CHANNELS]
    units = np.unique(np.linspace(0, len(potentials) - 1, _MOST_UNITS).round().astype(int))
    figure = new_figure(max(6, 2.1 * len(units)), 2 + 0.3 * len(channels))
    figure.suptitle(f"{job.name}: motor unit action potentials", parse_math=False)
    for axes, unit in zip(figure.subplots(1, len(units), squeeze=False)[0], units, strict=True):
        traces = potentials[unit].samples[:, channels]
        gap = max(1e-12, np.ptp(traces, axis=0).max())
        levels = 0.8 * gap * np.arange(len(channels))
        axes.plot(np.arange(len(traces)) / job.electrodes.rate, traces + levels, color="black", linewidth=0.8)
        axes.set_yticks(levels, [f"e{k + 1}" for k in channels], fontsize="small")
        axes.set_title(f"unit {unit + 1}: {1e3 * gap:.3g} µV", fontsize="medium")
        axes.set(xlabel="time (ms)", xmargin=0)
    return figure
