"""A picture of a run's last fields, its probes and its ECG."""

from typing import Any

import numpy as np

from hpcsim.results.plots.figures import new_figure
from hpcsim.results.plots.view import Profile, view_of
from hpcsim.results.result import Result, opened
from hpcsim.run.storage.names import MESH
from hpcsim.support.arrays import Floats

_MOST_POINTS = 400_000  # larger meshes are thinned as they are read
_MOST_LABELS = 12
_COLOURS = {"phi": "RdBu_r", "activation": "turbo", "repolarisation": "turbo", "apd": "turbo"}


def overview(result: Result, traces: dict[str, dict[str, Floats]]) -> Any:
    points, fields, time = _last_frame(result)
    is_cell = result.job["model"] == "ions"
    shown = _where_they_vary(points, fields) if is_cell and fields else points
    is_box = result.job["mesh"].get("shape") == "slab" and "file" not in result.job["mesh"].get("lines", {})
    view = view_of(points, shown, is_box) if fields else None
    columns = 1 if len(fields) + len(traces) == 1 else 2
    rows = -(-(len(fields) + len(traces)) // columns)
    height = 3.0 if view is None else float(np.clip(0.9 + 4.3 * view.aspect, 2.8, 4.8))
    figure = new_figure(6.0 * columns, height * rows + 0.3)
    when = "" if not fields or result.job["time"].get("steady") else f" at {time:g} ms"
    figure.suptitle(result.job["name"] + when, parse_math=False)
    panels = (figure.add_subplot(rows, columns, index + 1) for index in range(rows * columns))
    for name, (values, unit) in fields.items():
        assert view is not None
        if isinstance(view, Profile) and unit == "coverage":
            values = np.where(values == 0, np.nan, values)  # it lives on the electrodes alone
        view.draw(
            next(panels), values, f"{name} ({unit})", _COLOURS.get(name, "viridis"), is_centred=name == "phi"
        )
    for name, channels in traces.items():
        axes = next(panels)
        for channel, values in list(channels.items())[1:]:
            axes.plot(channels["time_ms"], values, linewidth=1, label=channel)
        axes.set(xlabel="time (ms)", ylabel="ECG (mV)" if name == "ecg" else "Vm (mV)", xmargin=0)
        if len(channels) <= _MOST_LABELS + 1:
            axes.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return figure


def _last_frame(result: Result) -> tuple[Floats, dict[str, tuple[Floats, str]], float]:
    """The points, the fields and the time in ms of the last frame, without the fields that have
    no value yet.
    """
    if not (result.job["output"]["fields"] and result.frames):
        return np.empty((0, 3)), {}, 0.0
    with opened(result.directory / MESH) as mesh:
        stored = mesh.get("display", mesh)["points"]
        stride = len(stored) // _MOST_POINTS + 1
        points = stored[::stride]
    with opened(result.frames[-1]) as frame:
        names = [name for name in result.job["output"]["fields"] if name in frame]
        fields = {name: (frame[name][::stride], frame[name].attrs["units"]) for name in names}
        shown = {name: field for name, field in fields.items() if np.isfinite(field[0]).any()}
        return points, shown or fields, frame.attrs["time_ms"]


def _where_they_vary(points: Floats, fields: dict[str, tuple[Floats, str]]) -> Floats:
    """The corners of a box around all that differs from the far field, which may be most of a cell."""
    lowest, highest = points.min(axis=0), points.max(axis=0)
    far = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmax()
    differs = np.any(
        [
            np.abs(values - values[far]) > 0.05 * np.ptp(values) + 1e-9 * abs(values[far])
            for values, _ in fields.values()
        ],
        axis=0,
    )
    if not differs.any():
        return points
    near, beyond = points[differs].min(axis=0), points[differs].max(axis=0)
    margins = np.maximum(0.3 * (beyond - near), 1e-4 * (highest - lowest))
    return np.clip([near - margins, beyond + margins], lowest, highest)
