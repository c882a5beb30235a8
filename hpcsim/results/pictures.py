"""The picture that a finished run leaves."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcsim.results.electrochemistry import currents_figure, impedance_figure
from hpcsim.results.figures import new_figure, save_figure
from hpcsim.results.overview import overview
from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats

_MOST_COLUMNS = 8  # of a grid; of a wider one, evenly spread ones are drawn


class _Panel(NamedTuple):
    title: str
    labels: list[str]
    traces: Floats  # (samples, channels)
    colour: str = "black"


def draw_main_result(directory: Path, summary: dict[str, Any]) -> Path | None:
    result = Result(directory, summary)
    if result.job["model"] == "ions":
        fields = overview(result, {}) if result.job["output"]["fields"] else None
        figures = {
            "fields": fields,
            "currents": currents_figure(result),
            "impedance": impedance_figure(result),
        }
        drawn = [save_figure(figure, directory / f"{name}.png") for name, figure in figures.items() if figure]
        return drawn[-1] if drawn else None
    if (directory / "emg.csv").is_file() and len(result.time_ms):
        return save_figure(_emg_figure(result), directory / "emg.png")
    traces = {name: getattr(result, name) for name in ("probes", "ecg") if result.job.get(name)}
    if traces or (result.job["output"]["fields"] and len(result.field_times_ms)):
        return save_figure(overview(result, traces), directory / "fields.png")
    return None


def _panel_rows(result: Result) -> list[list[_Panel]]:
    electrodes, names = result.job["electrodes"], np.array(result.channels)
    first = len(electrodes["points"])
    rows = [[_Panel("points", list(names[:first]), result.emg[:, :first])]] if first else []
    grids = [*([("grid", electrodes["grid"])] if "grid" in electrodes else []), *electrodes["grids"].items()]
    for name, grid in grids:
        columns = first + np.arange(grid["rows"] * grid["columns"]).reshape(grid["columns"], grid["rows"])
        first += columns.size
        shown = np.unique(np.linspace(0, len(columns) - 1, _MOST_COLUMNS).round().astype(int))
        rows.append(
            [
                _Panel(f"{name}, column {k + 1}", list(names[columns[k]]), result.emg[:, columns[k]])
                for k in shown
            ]
        )
        if grid["rows"] > 2:
            middle = columns[len(columns) // 2]
            labels = [
                f"{after}-{before}" for before, after in zip(names[middle], names[middle[1:]], strict=False)
            ]
            title = f"column {len(columns) // 2 + 1}, differential"
            rows[-1].append(_Panel(title, labels, np.diff(result.emg[:, middle], axis=1), "tab:blue"))
    return rows


def _emg_figure(result: Result) -> Any:
    rows = _panel_rows(result)
    heights = [min(12.0, 1.5 + 0.42 * len(row[0].labels)) for row in rows]
    figure = new_figure(max(9.0, 2.5 * max(map(len, rows))), sum(heights) + 0.4)
    figure.suptitle(f"{result.job['name']}: EMG", parse_math=False)
    for part, row in zip(
        figure.subfigures(len(rows), 1, height_ratios=heights, squeeze=False)[:, 0], rows, strict=True
    ):
        gap = float(f"{max(1e-6, 0.8 * max(np.ptp(panel.traces, axis=0).max() for panel in row)):.1e}")
        part.supylabel(f"{gap:g} mV between traces", fontsize="medium")
        for axes, panel in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            levels = gap * np.arange(len(panel.labels))
            axes.plot(result.time_ms, panel.traces + levels, color=panel.colour, linewidth=0.8)
            axes.set_yticks(levels, panel.labels, fontsize="small")
            axes.set_title(panel.title, fontsize="medium", parse_math=False)
            axes.set(xlabel="time (ms)", ylim=(-1.2 * gap, len(row[0].labels) * gap + 0.2 * gap), xmargin=0)
    return figure
