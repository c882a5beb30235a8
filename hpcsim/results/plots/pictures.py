"""The picture that a finished run leaves."""

from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcsim.results.analysis import loudest
from hpcsim.results.plots.electrochemistry import currents_figure, impedance_figure
from hpcsim.results.plots.figures import new_figure, save_figure
from hpcsim.results.plots.overview import overview
from hpcsim.results.plots.stimulation import artefacts
from hpcsim.results.result import Result
from hpcsim.run.storage.directory import RunDirectory
from hpcsim.support.arrays import Floats

_MOST_COLUMNS = 8  # of a grid; of a wider one, evenly spread ones are drawn
_STRETCH_MS = 100.0  # of a long recording, the loudest is drawn


class _Panel(NamedTuple):
    """One panel of the EMG figure: stacked traces in mV, with a label for each."""

    title: str
    labels: list[str]
    traces: Floats  # (samples, channels)
    colour: str = "black"


def draw_main_result(directory: RunDirectory, summary: dict[str, Any]) -> Path | None:
    """Saves a finished run's figures in its directory, and returns the path of the last, if there is one."""
    result = Result(directory.path, summary)
    figures = main_figures(result, everything=False) if result.job["output"].get("picture", True) else {}
    drawn = [save_figure(figure, directory.manifest.claim(f"{name}.png")) for name, figure in figures.items()]
    return drawn[-1] if drawn else None


def main_figures(result: Result, everything: bool) -> dict[str, Any]:
    """A run's figures by name. Unless `everything` is wanted, a run with EMG gets no figure of its fields."""
    if result.job["model"] == "ions":
        fields = overview(result, {}) if result.job["output"]["fields"] else None
        figures = {
            "fields": fields,
            "currents": currents_figure(result),
            "impedance": impedance_figure(result),
        }
        return {name: figure for name, figure in figures.items() if figure}
    figures = {"emg": _emg_figure(result)} if result.electrodes.channels and len(result.time_ms) else {}
    if everything or not figures:
        traces = {name: getattr(result, name) for name in ("probes", "ecg") if result.job.get(name)}
        if traces or (result.job["output"]["fields"] and result.frames):
            figures["fields"] = overview(result, traces)
    return figures


def _panel_rows(result: Result, emg: Floats) -> list[list[_Panel]]:
    names, points = np.array(result.channels), len(result.electrodes.points)
    rows = [[_Panel("points", list(names[:points]), emg[:, :points])]] if points else []
    names, emg = (
        np.append(names, ""),
        np.column_stack([emg, np.full(len(emg), np.nan)]),
    )  # for an empty corner
    for key, columns in result.electrodes.layouts.items():
        name = key.partition(".")[2] or key
        shown = np.unique(np.linspace(0, len(columns) - 1, _MOST_COLUMNS).round().astype(int))
        rows.append(
            [_Panel(f"{name}, column {k + 1}", list(names[columns[k]]), emg[:, columns[k]]) for k in shown]
        )
        if columns.shape[1] > 2:
            middle = columns[len(columns) // 2]
            labels = [f"{after}-{before}" for before, after in pairwise(names[middle])]
            title = f"column {len(columns) // 2 + 1}, differential"
            rows[-1].append(_Panel(title, labels, np.diff(emg[:, middle], axis=1), "tab:blue"))
    return rows


def _emg_figure(result: Result) -> Any:
    stretch, calm = (
        slice(None),
        np.where(artefacts(result)[:, None], 0.0, result.emg)
        if result.job.get("stimulators")
        else result.emg,
    )
    if result.time_ms[-1] - result.time_ms[0] > 2 * _STRETCH_MS:
        stretch = loudest(calm, round(_STRETCH_MS * result.electrodes.rate) + 1)
    rows, scales = (_panel_rows(result, emg[stretch]) for emg in (result.emg, calm))
    heights = [min(12.0, 1.5 + 0.42 * len(row[0].labels)) for row in rows]
    figure = new_figure(max(9.0, 2.5 * max(map(len, rows))), sum(heights) + 0.4)
    figure.suptitle(f"{result.job['name']}: EMG", parse_math=False)
    for part, row, scale in zip(
        figure.subfigures(len(rows), 1, height_ratios=heights, squeeze=False)[:, 0], rows, scales, strict=True
    ):
        gap = float(f"{max(1e-6, 0.8 * max(np.nanmax(np.ptp(panel.traces, axis=0)) for panel in scale)):.1e}")
        part.supylabel(f"{gap:g} mV between traces", fontsize="medium")
        for axes, panel in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            levels = gap * np.arange(len(panel.labels))
            axes.plot(result.time_ms[stretch], panel.traces + levels, color=panel.colour, linewidth=0.8)
            axes.locator_params(axis="x", nbins=4 if stretch == slice(None) else 2)
            axes.set_yticks(levels, panel.labels, fontsize="small")
            axes.set_title(panel.title, fontsize="medium", parse_math=False)
            axes.set(xlabel="time (ms)", ylim=(-1.2 * gap, len(row[0].labels) * gap + 0.2 * gap), xmargin=0)
    return figure
