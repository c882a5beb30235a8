"""The plots of an electrochemical cell. Each is None where a run has nothing of its kind."""

from typing import Any

import numpy as np

from hpcsim.results.plots.figures import hide_round_off, new_figure
from hpcsim.results.result import Result

_POTENTIAL, _CURRENT = "potential (V)", "current density (A/m$^2$)"
_MOST_LABELS = 10


def currents_figure(result: Result) -> Any:
    """A polarisation curve, a voltammogram, or potentials and currents over time."""
    table = result.currents
    electrodes = {
        name: entry for name, entry in result.job["boundaries"].items() if entry["type"] == "electrode"
    }
    if not electrodes or len(table["time_s"]) < 2:
        return None
    is_steady = result.job["time"]["steady"]
    if "voltammogram" in result.summary.get("rows", {}) and len(result.voltammogram["potential_V"]):
        return _scan_figure(result)
    is_swept = any(
        isinstance(e.get("potential"), dict) and "sweep" in e["potential"] for e in electrodes.values()
    )
    figure = new_figure(7.5, 5)
    if is_steady or is_swept:
        kind, axes = "polarisation curve" if is_steady else "voltammogram", figure.subplots()
        for name in [name for name in electrodes if np.ptp(table[f"{name}_V"]) > 0]:
            axes.plot(
                table[f"{name}_V"],
                table[f"{name}_A_per_m2"],
                "o-" if is_steady else "-",
                markersize=3,
                label=name,
            )
        axes.set(xlabel=_POTENTIAL, ylabel=_CURRENT)
    else:
        kind, panels = "electrodes", figure.subplots(2, 1, sharex=True)
        scale, unit = (1.0, "s") if table["time_s"][-1] > 0.5 else (1e3, "ms")
        for axes, column, label in zip(panels, ("V", "A_per_m2"), (_POTENTIAL, _CURRENT), strict=True):
            for name in electrodes:
                axes.plot(scale * table["time_s"], table[f"{name}_{column}"], label=name)
            axes.set(ylabel=label, xmargin=0)
            hide_round_off(axes, np.array([table[f"{name}_{column}"] for name in electrodes]))
        _leave_out_spikes(axes, table["time_s"], np.array([table[f"{name}_A_per_m2"] for name in electrodes]))
        axes.set_xlabel(f"time ({unit})")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    if axes.lines:
        figure.axes[0].legend()
    _add_amperes(axes, result)
    ended = f", until {result.summary['cutoff']}" if "cutoff" in result.summary else ""
    figure.suptitle(f"{result.job['name']}: {kind}{ended}", parse_math=False)
    return figure


def _scan_figure(result: Result) -> Any:
    """The currents that square-wave, differential-pulse or AC voltammetry reads, over the potential."""
    (_, potentials), *currents = result.voltammogram.items()
    figure = new_figure(7.5, 5)
    axes = figure.subplots()
    for column, values in currents:
        name = column.removesuffix("_A_per_m2").replace("_", " ")
        axes.plot(potentials, values, label=name, linewidth=2 if name in ("net", "amplitude") else 0.8)
    axes.set(xlabel=_POTENTIAL, ylabel=_CURRENT)
    axes.grid(alpha=0.3)
    axes.legend()
    _add_amperes(axes, result)
    figure.suptitle(f"{result.job['name']}: voltammogram", parse_math=False)
    return figure


def _add_amperes(axes: Any, result: Result) -> None:
    """Adds an axis of the total current, if the cell has one electrode, and that has an area."""
    from matplotlib.ticker import EngFormatter

    if "total_currents" in result.summary.get("rows", {}) and len(result.summary["electrode_areas"]) == 1:
        (area,) = result.summary["electrode_areas"].values()
        right = axes.secondary_yaxis("right", (lambda j: j * area, lambda current: current / area))
        right.yaxis.set_major_formatter(EngFormatter("A"))


def _leave_out_spikes(axes: Any, times: Any, currents: Any) -> None:
    """Scales the axis without what lasts under 0.5% of the run, since a potential step's current has no
    bound.
    """
    sizes, lengths = np.abs(currents).max(axis=0), np.diff(times, prepend=0)
    order = np.argsort(-sizes)
    usual = sizes[order][np.searchsorted(np.cumsum(lengths[order]), 0.005 * times[-1])]
    if sizes.max() > 3 * usual > 0.01 * (sizes @ lengths) / times[-1]:
        axes.set_ylim(
            max(currents.min(), -1.5 * usual) - 0.1 * usual, min(currents.max(), 1.5 * usual) + 0.1 * usual
        )


def impedance_figure(result: Result) -> Any:
    """The Nyquist and Bode plots of the impedance."""
    if "impedance" not in result.job:
        return None
    table, figure = result.impedance, new_figure(11, 4.8)
    panels = figure.subplot_mosaic([["nyquist", "size"], ["nyquist", "phase"]])
    potentials = list(dict.fromkeys(table["potential_V"]))
    for potential in potentials:
        rows = table["potential_V"] == potential
        frequencies, Z = (
            table["frequency_Hz"][rows],
            (table["real_ohm_m2"] + 1j * table["imaginary_ohm_m2"])[rows],
        )
        panels["nyquist"].plot(Z.real, -Z.imag, "o-", markersize=3, label=f"{potential:.4g} V")
        panels["size"].loglog(frequencies, np.abs(Z))
        panels["phase"].semilogx(frequencies, -np.degrees(np.angle(Z)))
    panels["nyquist"].set(
        xlabel="Re Z (ohm m$^2$)", ylabel="-Im Z (ohm m$^2$)", aspect="equal", adjustable="datalim"
    )
    panels["size"].set(ylabel="|Z| (ohm m$^2$)")
    panels["phase"].set(xlabel="frequency (Hz)", ylabel="-phase (degrees)")
    for axes in panels.values():
        axes.grid(alpha=0.3)
    if len(potentials) <= _MOST_LABELS:
        panels["nyquist"].legend()
    figure.suptitle(
        f"{result.job['name']}: impedance of {result.job['impedance']['electrode']}", parse_math=False
    )
    return figure
