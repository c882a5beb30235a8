"""A picture of a run's last fields, its probes and its ECG."""

from typing import Any

import h5py
import numpy as np
from scipy.spatial import KDTree

from hpcsim.results.figures import new_figure
from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats

_MOST_POINTS = 400_000  # larger meshes are thinned as they are read
_PIXELS = 400  # along the longest side
_MOST_LABELS = 12
_COLOURS = {"phi": "RdBu_r", "activation": "turbo", "repolarisation": "turbo"}


def overview(result: Result, traces: dict[str, dict[str, Floats]]) -> Any:
    points, fields, time = _last_frame(result)
    view = _View(points) if fields else None
    columns = 1 if len(fields) + len(traces) == 1 else 2
    rows = -(-(len(fields) + len(traces)) // columns)
    height = 3.0 if view is None else float(np.clip(0.9 + 4.3 * view.aspect, 2.8, 4.8))
    figure = new_figure(6.0 * columns, height * rows + 0.3)
    figure.suptitle(result.job["name"] + (f" at {time:g} ms" if fields else ""), parse_math=False)
    panels = (figure.add_subplot(rows, columns, index + 1) for index in range(rows * columns))
    for name, (values, unit) in fields.items():
        assert view is not None
        view.draw(next(panels), name, values, unit)
    for name, channels in traces.items():
        axes = next(panels)
        for channel, values in list(channels.items())[1:]:
            axes.plot(channels["time_ms"], values, linewidth=1, label=channel)
        axes.set(xlabel="time (ms)", ylabel="ECG (mV)" if name == "ecg" else "Vm (mV)", xmargin=0)
        if len(channels) <= _MOST_LABELS + 1:
            axes.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return figure


def _last_frame(result: Result) -> tuple[Floats, dict[str, tuple[Floats, str]], float]:
    """Without the fields that have no value yet."""
    if not (result.job["output"]["fields"] and result.frames):
        return np.empty((0, 3)), {}, 0.0
    with h5py.File(result.directory / "mesh.h5", "r") as mesh, h5py.File(result.frames[-1], "r") as frame:
        points = mesh.get("display", mesh)["points"]
        stride = len(points) // _MOST_POINTS + 1
        names = [name for name in result.job["output"]["fields"] if name in frame]
        fields = {name: (frame[name][::stride], frame[name].attrs["units"]) for name in names}
        shown = {name: field for name, field in fields.items() if np.isfinite(field[0]).any()}
        return points[::stride], shown or fields, frame.attrs["time_ms"]


class _View:
    """Along the body's thinnest axis. A pixel shows the point nearest to it on the body's near side."""

    def __init__(self, points: Floats) -> None:
        *self._axes, depth = np.argsort(-np.ptp(points, axis=0), kind="stable")
        self._axes.sort()
        flat = points[:, self._axes]
        self._lowest, sides = flat.min(axis=0), np.maximum(np.ptp(flat, axis=0), 1e-12)
        self._highest, self.aspect = self._lowest + sides, sides[1] / sides[0]
        counts = np.maximum(40, _PIXELS * sides / sides.max()).astype(int)
        middles = [
            low + side * (np.arange(n) + 0.5) / n
            for low, side, n in zip(self._lowest, sides, counts, strict=True)
        ]
        pixels = np.stack(np.meshgrid(*middles), axis=-1)
        distinct = np.unique(points.round(9), axis=0)
        spacing = np.quantile(
            KDTree(distinct).query(distinct[:: len(distinct) // 2000 + 1], k=[min(7, len(distinct))])[0], 0.9
        )
        # Depth counts for little, so that only a point which is hidden by nearer ones loses.
        behind = points[:, depth].max() - points[:, depth]
        lifted = np.column_stack([flat, spacing * np.sqrt(behind / max(behind.max(), spacing))])
        self._nearest = KDTree(lifted).query(np.dstack([pixels, np.zeros(pixels.shape[:2])]))[1]
        self._is_outside = KDTree(flat).query(pixels)[0] > spacing

    def draw(self, axes: Any, name: str, values: Floats, unit: str) -> None:
        from matplotlib.colors import CenteredNorm

        image = np.where(self._is_outside, np.nan, values[self._nearest])
        extent = np.column_stack([self._lowest, self._highest]).ravel()
        aspect = "equal" if 0.1 < self.aspect < 10 else "auto"
        colours = {"cmap": _COLOURS.get(name, "viridis"), "norm": CenteredNorm() if name == "phi" else None}
        shown = axes.imshow(image, origin="lower", extent=extent, aspect=aspect, **colours)
        axes.set(
            xlabel=f"{'xyz'[self._axes[0]]} (cm)", ylabel=f"{'xyz'[self._axes[1]]} (cm)", facecolor="0.9"
        )
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=f"{name} ({unit})")
