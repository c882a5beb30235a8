"""Figures of a muscle and its EMG."""

import io
from typing import Any

import numpy as np

from hpcsim.results import analysis
from hpcsim.results.plots.figures import new_figure
from hpcsim.results.plots.view import View
from hpcsim.results.recording import Recording
from hpcsim.results.result import Result
from hpcsim.support.arrays import Floats, in_3d, unit_vectors

_FRAMES, _FILM_MS = 48, 24.0


def _cross_section(result: Result) -> tuple[Floats, Floats]:
    """The mid-section's centre, and axes: along the muscle, sideways, and towards the electrodes."""
    outline = np.array(result.summary["outline_cm"])
    centre, places = outline.mean(axis=0), np.array(result.summary["electrodes_cm"] or [[0.0, 0, 1]])
    normal = (
        np.linalg.svd(outline - centre)[2][-1]
        if len(outline) > 2
        else np.cross(outline[1] - outline[0], (0, 0, 1))
    )
    along = unit_vectors(normal * np.sign(normal[np.abs(normal).argmax()]))
    up = places.mean(axis=0) - centre + (0, 1e-7, 1e-6)
    if len(outline) <= 4:  # a slab stays upright
        up = np.eye(3)[np.abs(up - (up @ along) * along).argmax()] * np.sign(up)
    up = unit_vectors(up - (up @ along) * along)
    return centre, np.array([along, np.cross(up, along), up])


def geometry(result: Result) -> Any:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.patches import Circle, Polygon

    (centre, frame), units = _cross_section(result), result.summary["motor_units"]

    def placed(points: Any) -> Floats:
        return 10 * (np.reshape(points, (-1, 3)) - centre) @ frame.T

    figure, colours = (
        new_figure(11, 4.2),
        ScalarMappable(Normalize(0.5, len(units) + 0.5), colormaps["viridis"]),
    )
    section, above = figure.subplots(1, 2, width_ratios=[2, 3])
    outline, electrodes = placed(result.summary["outline_cm"]), placed(result.summary["electrodes_cm"])
    muscle = section.add_patch(Polygon(outline[:, 1:], facecolor="mistyrose", edgecolor="firebrick"))
    above.axhspan(outline[:, 1].min(), outline[:, 1].max(), color="mistyrose")
    for number, unit in reversed(list(enumerate(units, start=1))):
        if unit["through_cm"] is not None:
            place, colour = placed(in_3d(unit["through_cm"]))[0], colours.to_rgba(np.array(number))
            disc = section.add_patch(
                Circle(tuple(place[1:]), 10 * unit["radius_cm"], fill=False, color=colour, lw=0.8)
            )
            disc.set_clip_path(muscle if len(outline) > 2 else None)
            section.plot(*place[1:], ".", color=colour, markersize=4)
    section.plot(*electrodes[:, 1:].T, "kv", markersize=4)
    section.set(
        title="territories in the mid-section", xlabel="across (mm)", ylabel="up (mm)", aspect="equal"
    )
    above.plot(*electrodes[:, :2].T, "ko", markersize=4)
    for number, place in enumerate(electrodes[:, :2] if len(electrodes) <= 130 else [], start=1):
        above.annotate(str(number), place, (3, 3), textcoords="offset points", fontsize=7)
    above.set(title="electrodes from above", xlabel="from the mid-section (mm)", ylabel="across (mm)")
    above.set_aspect("equal", adjustable="datalim")
    above.margins(0.08)
    figure.colorbar(colours, ax=section, label="motor unit", shrink=0.8)
    return figure


def time_unit(result: Result) -> tuple[str, float]:
    """The unit of a time axis over the whole run, and the factor from ms to it."""
    return ("s", 1e-3) if result.summary["time_ms"] > 2000 else ("ms", 1.0)


def draw_raster(axes: Any, result: Result) -> None:
    """Draws each unit's discharges, and any drive that is an excitation."""
    end, scale = result.summary["time_ms"], time_unit(result)[1]
    for number, times in result.discharges.items():
        axes.vlines(
            scale * times, number - 0.4, number + 0.4, color="0.2", linewidth=0.4 if end > 2000 else 1.2
        )
    axes.set(ylabel="motor unit", ylim=(0.4, len(result.discharges) + 0.6))
    axes.set_xlim(-0.01 * scale * end, scale * end)
    axes.locator_params(axis="y", integer=True)
    muscles = [unit.get("muscle") for unit in result.summary["motor_units"]]
    for muscle in dict.fromkeys(muscles) if len(set(muscles)) > 1 else []:
        first = muscles.index(muscle) + 0.5
        axes.axhline(first, color="C0", linewidth=0.6)
        axes.text(
            0, first, muscle, color="C0", va="bottom", parse_math=False, backgroundcolor="white", size="small"
        )
    drives = result.summary.get("drives", {"": result.summary.get("drive")}).values()
    if drives := [drive for drive in drives if drive and "target" not in drive]:
        right = axes.twinx()
        for drive in drives:
            times = np.append(drive["time_ms"], max(end, *drive["time_ms"]))
            right.plot(scale * times, np.append(drive["level"], drive["level"][-1]), "C3")
        right.set_ylim(0, 1)
        right.set_ylabel("drive", color="C3")


def draw_grid(axes: Any, values: Floats, spacing: float, **style: Any) -> Any:
    """Draws a value for each (column, row) of a grid whose spacing is in cm, and returns the image."""
    columns, rows = values.shape
    extent = 10 * spacing * (np.array([0, rows, 0, columns]) - 0.5)
    axes.set(xlabel="along the columns (mm)", ylabel="across (mm)")
    return axes.imshow(values, origin="lower", extent=extent, **style)


def amplitude_and_spectrum(result: Result, recording: Recording) -> Any:
    grids = list(result.electrodes.grids_by_key.items())[:3]
    figure = new_figure(11, 3.2 * (1 + len(grids) // 2))
    panels = (figure.add_subplot(1 + len(grids) // 2, 1 + bool(grids), k + 1) for k in range(4))
    for (key, grid), axes in zip(grids, panels, strict=False):
        image = draw_grid(axes, 1e3 * analysis.amplitude_map(recording, key), grid.spacing, cmap="inferno")
        axes.set_title(f"{key}, {recording.settings.montage}", parse_math=False, fontsize="medium")
        figure.colorbar(image, label="RMS (µV)", shrink=0.8)
    axes, (frequencies, densities) = next(panels), analysis.spectrum(recording)
    mean = densities.mean(axis=1, keepdims=True)
    median = analysis.median_frequency(frequencies, mean)[0]
    axes.plot(frequencies, 1e6 * mean, color="black", linewidth=1)
    axes.axvline(np.nan_to_num(median), color="C3", linestyle="--", label=f"median: {median:.0f} Hz")
    axes.set(
        xlabel="frequency (Hz)", ylabel="mean power (µV²/Hz)", xlim=(0, min(600, frequencies[-1])), ylim=0
    )
    axes.legend()
    return figure


def skin_film(result: Result) -> bytes | None:
    """A GIF of phi on the electrodes' side if the run has kept it, and otherwise of the first grid's EMG."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import CenteredNorm
    from PIL import Image

    figure = new_figure(8, 3.6)
    axes = figure.subplots()
    if (
        "phi" in result.job["output"]["fields"]
        and len(result.frames) > 2
        and result.summary.get("outline_cm")
    ):
        chosen = np.unique(np.linspace(0, len(result.frames) - 1, _FRAMES).round().astype(int))
        centre, frame = _cross_section(result)
        points = ((result.points - centre) @ frame.T).round(9)
        view = View(
            points,
            points,
            is_box=result.job["mesh"].get("shape") == "slab",
            depth=2 if np.ptp(points[:, 1]) else 1,
        )
        times, frames = result.field_times_ms[chosen], [view.image(result.field("phi", k)) for k in chosen]
        image = view.draw(axes, np.zeros(len(points)), "phi (mV)", "RdBu_r", is_centred=True)
        axes.set(xlabel="from the mid-section (cm)", ylabel="across (cm)")
    elif result.electrodes.grids_by_key and len(result.time_ms) > 2:
        key, grid = next(iter(result.electrodes.grids_by_key.items()))
        stretch = np.arange(len(result.emg))[
            analysis.loudest(result.emg, round(_FILM_MS * result.electrodes.rate) + 1)
        ]
        chosen, layout = stretch[:: max(1, len(stretch) // _FRAMES)], result.electrodes.layouts[key]
        layout = np.where(
            layout < 0, np.roll(layout, -1, axis=1), layout
        )  # an empty corner shows its neighbour
        times, frames = result.time_ms[chosen], list(result.emg[chosen][:, layout])
        image = draw_grid(axes, frames[0], grid.spacing, cmap="RdBu_r", interpolation="bicubic")
        figure.colorbar(image, label="mV")
    else:
        return None
    image.set_norm(CenteredNorm(0.0, max(1e-9, float(np.nanmax(np.abs(frames))))))
    canvas, pictures = FigureCanvasAgg(figure), []
    for time, values in zip(times, frames, strict=True):
        image.set_data(values)
        axes.set_title(f"{time:.1f} ms")
        canvas.draw()
        figure.set_layout_engine("none")
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    film = io.BytesIO()
    pictures[0].save(
        film, "GIF", save_all=True, append_images=pictures[1:], duration=6000 // len(pictures), loop=0
    )
    return film.getvalue()
