"""The picture that a finished run leaves."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats
from hpcsim.support.files import partial_path, publish

_MOST_COLUMNS = 8  # of a grid; of a wider one, evenly spread ones are drawn
_MOST_DOTS = 100_000


class _Panel(NamedTuple):
    title: str
    labels: list[str]
    traces: Floats  # (samples, channels)
    colour: str = "black"


def new_figure(width: float, height: float) -> Any:
    """Without pyplot, which would look for a display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> Path:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    partial_path(path).write_bytes(image.getvalue())
    publish(path)
    return path


def draw_main_result(directory: Path, summary: dict[str, Any]) -> Path | None:
    result = Result(directory, summary)
    if (directory / "emg.csv").is_file() and len(result.time_ms):
        return save_figure(_emg_figure(result), directory / "emg.png")
    if result.job["output"]["fields"] and len(result.field_times_ms):
        return save_figure(_field_figure(result), directory / "fields.png")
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


def _field_figure(result: Result) -> Any:
    """The last frame, seen along the body's thinnest axis. Large meshes are thinned as they are read."""
    names = result.job["output"]["fields"]
    last = max(result.directory.glob("fields/*.h5"), key=lambda path: (len(path.stem), path.stem))
    with h5py.File(result.directory / "mesh.h5", "r") as mesh, h5py.File(last, "r") as frame:
        stride = len(mesh["points"]) // _MOST_DOTS + 1
        points, time = mesh["points"][::stride], frame.attrs["time_ms"]
        fields = {
            name: (frame[name][::stride], frame[name].attrs["units"]) for name in names if name in frame
        }
    across, up = np.argsort(-np.ptp(points, axis=0), kind="stable")[:2]
    figure = new_figure(9, 3.2 * max(1, len(fields)))
    figure.suptitle(f"{result.job['name']} at {time:g} ms", parse_math=False)
    for index, (name, (values, unit)) in enumerate(fields.items(), start=1):
        order = np.argsort(np.abs(values - np.median(values)))  # the activity on top
        axes = figure.add_subplot(
            len(fields), 1, index, xlabel=f"{'xyz'[across]} (cm)", ylabel=f"{'xyz'[up]} (cm)"
        )
        dots = axes.scatter(
            points[order, across], points[order, up], c=values[order], s=12, marker="s", linewidths=0
        )
        figure.colorbar(dots, label=f"{name} ({unit})")
    return figure
