"""Figures of a limb whose motor units are cables: its anatomy, and each muscle's part of the EMG."""

from typing import Any

import numpy as np

from hpcsim.results import analysis
from hpcsim.results.plots.emg import draw_grid
from hpcsim.results.plots.figures import new_figure
from hpcsim.results.plots.sections import Plane, Sections
from hpcsim.results.recording import record
from hpcsim.results.result import Result, opened
from hpcsim.run.storage.names import MESH
from hpcsim.support.arrays import Floats, ranges, scrambled, unit_vectors

_MOST_CABLES, _POINTS = 4_000, 17  # that are drawn, and on each
_SLICE = 0.15  # cm on either side of a long section, within which fibres are drawn
_MOST_MUSCLES, _MOST_NUMBERS = 6, 130


def _cables(result: Result) -> tuple[Floats, Floats]:
    """An even selection of the cables as (cables, points, 3) in cm, and their units' numbers."""
    with opened(result.directory / MESH) as file:
        points, units, starts = (file["fibres"][name][:] for name in ("points", "unit", "starts"))
    counts = np.diff(starts, append=len(points))
    # Every nth cable of a sunflower would lie on a few spirals.
    chosen = np.flatnonzero(scrambled(np.arange(len(starts))) / 2.0**64 < _MOST_CABLES / len(starts))
    steps = ranges(0 * chosen, np.full(len(chosen), _POINTS)).reshape(-1, _POINTS) / (_POINTS - 1)
    return points[starts[chosen, None] + np.rint(steps * (counts[chosen, None] - 1)).astype(int)], units[
        starts[chosen]
    ]


def anatomy(result: Result) -> Any:
    """Sections across and along the limb under the electrodes, and the view from above them."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    sections, (cables, units) = Sections(result.directory / MESH), _cables(result)
    electrodes = np.reshape(result.summary["electrodes_cm"], (-1, 3))
    grids = [
        layout[layout >= 0] for key, layout in result.electrodes.layouts.items() if key.startswith("grid")
    ]
    middles = cables[:, _POINTS // 2]
    focus = (electrodes[grids[0]] if grids else electrodes if len(electrodes) else middles).mean(axis=0)
    nearest = middles[np.argsort(np.linalg.norm(middles - focus, axis=1))[: len(middles) // 10 + 1]].mean(
        axis=0
    )
    across, along = sections.across(focus), sections.along(focus)
    up = unit_vectors(np.cross(along.right, np.cross(focus - nearest, along.right)))
    along = Plane(nearest, along.right, up) if up.any() else along
    across = Plane(across.origin, np.cross(along.right, along.up), along.up)
    above = Plane(focus, along.right, np.cross(along.up, along.right))
    colours = ScalarMappable(Normalize(0.5, len(result.summary["motor_units"]) + 0.5), "viridis")
    figure = new_figure(12, 8.5)
    panels = figure.subplot_mosaic("ab;cc", width_ratios=[2, 3], height_ratios=[5, 4])

    def draw_fibres(axes: Any, plane: Plane, which: Any, width: float) -> None:
        lines = list(plane.project(cables[which]))
        axes.add_collection(LineCollection(lines, colors=colours.to_rgba(units[which]), linewidths=width))

    sections.draw(panels["a"], across, alpha=0.55)
    heights = across.heights(cables)
    which, segments = np.nonzero((heights[:, :-1] > 0) != (heights[:, 1:] > 0))
    shares = (heights[which, segments] / (heights[which, segments] - heights[which, segments + 1]))[:, None]
    crossings = (1 - shares) * cables[which, segments] + shares * cables[which, segments + 1]
    panels["a"].scatter(*across.project(crossings).T, 3, colours.to_rgba(units[which]), linewidths=0)
    sections.draw(panels["c"], along, alpha=0.55)
    draw_fibres(panels["c"], along, np.abs(along.heights(middles)) < _SLICE, 0.5)
    draw_fibres(panels["b"], above, np.argsort(above.heights(middles)), 0.3)
    for name, plane in zip("abc", (across, above, along), strict=True):
        gaps = np.abs(plane.heights(electrodes))
        shown = electrodes if plane is above else electrodes[gaps <= gaps.min(initial=np.inf) + 0.45]
        panels[name].plot(*plane.project(shown).T, "o", color="white", markeredgecolor="black", markersize=4)
    for number, place in enumerate(
        above.project(electrodes) if len(electrodes) <= _MOST_NUMBERS else [], start=1
    ):
        panels["b"].annotate(str(number), place, (2, 2), textcoords="offset points", fontsize=5)
    panels["b"].autoscale_view()
    panels["a"].set_title("across: where the units' fibres pass")
    panels["b"].set(title="from above: fibres and electrodes", xlabel="cm", ylabel="cm", aspect="equal")
    panels["c"].set_title("along: the fibres in this plane")
    figure.colorbar(colours, ax=panels["c"], label="motor unit", shrink=0.7, panchor=False)
    sections.legend(figure)
    return figure


def amplitudes_by_muscle(result: Result) -> dict[str, Floats]:
    """Each muscle's root mean square in mV on each channel of the job's [recording], without its noise."""
    return {name: np.sqrt((own.samples**2).mean(axis=0)) for name, own in _recordings(result).items()}


def _recordings(result: Result) -> dict[str, Any]:
    quiet = result.recording().settings.model_copy(update={"noise": 0.0, "snr": None})
    return {
        name: record(emg, result.electrodes, quiet, result.time_ms)
        for name, emg in result.emg_by_muscle.items()
    }


def crosstalk(result: Result) -> Any:
    """Each muscle's amplitude under the first grid, or else on each channel, and its part of one channel."""
    recordings = dict(list(_recordings(result).items())[:_MOST_MUSCLES])
    sizes = np.array([np.sqrt((own.samples**2).mean(axis=0)) for own in recordings.values()])
    figure, grids = new_figure(11, 5.6), result.electrodes.grids_by_key
    upper, lower = figure.subfigures(2, 1)
    if grids:
        key, grid = next(iter(grids.items()))
        for axes, (name, own) in zip(upper.subplots(1, len(recordings)), recordings.items(), strict=True):
            image = draw_grid(
                axes, 1e3 * analysis.amplitude_map(own, key), grid.spacing, cmap="inferno", vmin=0
            )
            axes.set_title(name, parse_math=False, fontsize="medium")
            upper.colorbar(image, label="RMS (µV)", shrink=0.8)
    else:
        axes = upper.subplots()
        axes.plot(1 + np.arange(sizes.shape[1]), 1e3 * sizes.T, "o-", markersize=3)
        axes.set(xlabel="channel", ylabel="RMS (µV)", ylim=0)
    first, axes, channel = (
        next(iter(recordings.values())),
        lower.subplots(),
        int(np.sort(sizes, axis=0)[-2].argmax()),
    )
    summed = np.sum([own.samples[:, [channel]] for own in recordings.values()], axis=0)
    stretch = analysis.loudest(summed, round(0.2 * first.rate_hz) + 1)
    lines = [
        axes.plot(first.time_ms[stretch], 1e3 * own.samples[stretch, channel], lw=0.9)[0]
        for own in recordings.values()
    ]
    axes.set(
        title=f"each muscle's part of {first.channels[channel]}", xlabel="time (ms)", ylabel="µV", xmargin=0
    )
    axes.legend(lines, [name.replace("$", r"\$") for name in recordings], loc="upper right")
    return figure
