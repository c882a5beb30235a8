"""Figures of electrical stimulation: the current density, the axons that fired, and the recruitment curve."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpcsim.results.plots.figures import new_figure
from hpcsim.results.plots.sections import Plane, Sections
from hpcsim.results.result import Result, opened
from hpcsim.run.storage.names import MESH
from hpcsim.support.arrays import Bools, Floats, unit_vectors

_AROUND = 4.0  # cm that are shown beyond the contacts
_DECADES, _MOST_NERVES = 2.5, 4
_ARTEFACT_MS, _M_WAVE_MS = 0.3, 40.0  # after a pulse


def _plain(name: str) -> str:
    return name.replace("$", r"\$")


def recruitment_figure(facts: dict[str, Any]) -> Any:
    """The recruitment curve of each stimulator, from a summary's `stimulation`."""
    figure = new_figure(6.5, 4.2)
    _draw_recruitment(figure.subplots(), facts)
    return figure


def _draw_recruitment(axes: Any, facts: dict[str, Any]) -> None:
    """The M-wave's peak if that is known, and otherwise the number of units, against the current."""
    for name, own in facts["stimulators"].items():
        if "curve" in own:
            x, y, label = own["curve"]["current_mA"], own["curve"]["peak_mV"], "M-wave, baseline to peak (mV)"
        else:
            x = np.sort([x for x in own.get("thresholds_mA", []) if x is not None])
            x = x[x <= max(10 * x.min(initial=np.inf), own.get("peak_mA", 0.0))]
            x, y, label = np.append(0, x), np.arange(len(x) + 1), "axons above their threshold"
        (line,) = axes.step(x, y, where="post", label=_plain(name))
        if "peak_mA" in own:
            axes.axvline(own["peak_mA"], color=line.get_color(), linestyle=":", label="its pulse in the job")
    axes.set(title="recruitment", xlabel="current (mA)", ylabel=label, xlim=0, ylim=0)
    axes.legend(frameon=False, loc="lower right")


def current_density(result: Result) -> Any:
    """The current density at the pulses' peak, in a section through the first stimulator's contacts."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LogNorm

    facts, sections = result.summary["stimulation"], Sections(result.directory / MESH)
    with opened(result.directory / MESH) as file:
        points, densities = file.get("display", file)["points"][:], file["static/current_density"][:]
    first = next(iter(facts["stimulators"].values()))
    contacts = {side: first[side] for side in ("cathode", "anode") if side in first}
    centres = np.array([own["centre_cm"] for own in contacts.values()])
    paths = [np.array(own["path_cm"]) for own in facts["nerves"].values()]
    plane, tree = _plane_through(centres, paths, sections), KDTree(points)
    corners = [polygon for block, _ in sections.polygons(plane) for polygon in block]
    middles = plane.origin + np.reshape([own.mean(axis=0) for own in corners], (-1, 2)) @ [
        plane.right,
        plane.up,
    ]
    values, top = densities[tree.query(middles, k=3)[1]].mean(axis=1), max(float(densities.max()), 1e-9)
    figure = new_figure(11, 4.6)
    axes, scale = figure.subplots(), LogNorm(top * 10**-_DECADES, top, clip=True)
    cells = PolyCollection(
        corners, array=np.maximum(values, 1e-30), norm=scale, cmap="magma", edgecolors="face"
    )
    figure.colorbar(axes.add_collection(cells), label="current density (A/m²)", shrink=0.8)
    for path in paths:
        axes.plot(*plane.project(path).T, color="deepskyblue", linewidth=2)
    for side, own in contacts.items():
        outline = plane.project(np.array(own["outline_cm"]))
        axes.plot(
            *outline[np.abs(plane.heights(np.array(own["outline_cm"]))).argsort()[:2]].T,
            "-o",
            color="limegreen",
        )
        axes.annotate(
            side, plane.project(np.array(own["centre_cm"])), (0, 8), textcoords="offset points", ha="center"
        )
    low, high = plane.project(centres).min(axis=0), plane.project(centres).max(axis=0)
    axes.set(xlim=(low[0] - _AROUND, high[0] + _AROUND), ylim=(low[1] - _AROUND, high[1] + _AROUND / 2), aspect="equal")
    axes.set(
        xlabel="cm", ylabel="cm", title="at the peak of the first pulse" + "; nerves are blue" * bool(paths)
    )
    return figure


def _plane_through(centres: Floats, paths: list[Floats], sections: Sections) -> Plane:
    """The plane through the contacts and the nearest point of a nerve, or else of the body's long axis."""
    plane, below = sections.along(centres[0]), sections.across(centres[0]).origin
    right = plane.right if len(centres) == 1 else unit_vectors(centres[1] - centres[0])
    right = right * (-1 if right @ plane.right < 0 else 1)
    if paths:
        below = np.vstack(paths)[np.linalg.norm(np.vstack(paths) - centres[0], axis=1).argmin()]
    ups = (np.cross(right, np.cross(up, right)) for up in (centres[0] - below, plane.up, plane.right))
    return Plane(centres[0], right, unit_vectors(next(up for up in ups if np.linalg.norm(up) > 1e-3)))


def nerves_and_answer(result: Result, has_emg: bool) -> Any:
    """Each nerve's cross-section with the axons that fired, the recruitment, and the first M-wave."""
    facts, units = result.summary["stimulation"], result.summary["motor_units"]
    nerves = list(facts["nerves"].items())[:_MOST_NERVES]
    evoked = [
        time for unit in units for time in unit.get("evoked_ms", [])[:1] if time < result.summary["time_ms"]
    ]
    has_wave = has_emg and bool(evoked)
    figure = new_figure(4.2 * (len(nerves) + 1 + has_wave), 4.0)
    panels = figure.subplots(1, len(nerves) + 1 + has_wave)
    for axes, (name, nerve) in zip(panels, nerves, strict=False):
        firsts = [min(units[number - 1]["evoked_ms"], default=np.inf) for number in nerve["units"]]
        _draw_axons(axes, name, nerve, np.array(firsts) < result.summary["time_ms"])
    _draw_recruitment(panels[len(nerves)], facts)
    if has_wave:
        shown = (result.time_ms > min(evoked) - 0.2 * _M_WAVE_MS) & (
            result.time_ms < min(evoked) + _M_WAVE_MS
        )
        panels[-1].plot(result.time_ms[shown], result.emg[shown, 0], "k", linewidth=1)
        size = 1.15 * np.abs(result.emg[shown & ~artefacts(result), 0]).max(initial=1e-6)
        panels[-1].set(
            title="the first M-wave on e1", xlabel="time (ms)", ylabel="mV", ylim=(-size, size), xmargin=0
        )
    return figure


def _draw_axons(axes: Any, name: str, nerve: dict[str, Any], has_fired: Bools) -> None:
    offsets, sizes = 10 * np.array(nerve["offsets_cm"]), 0.5 * np.array(nerve["diameters_um"]) ** 2
    rim = 10 * nerve["radius_cm"] * np.exp(2j * np.pi * np.linspace(0, 1, 100))
    axes.plot(rim.real, rim.imag, color="grey", linewidth=0.8)
    axes.scatter(
        *offsets.T, sizes, np.where(has_fired, "tab:red", "white"), edgecolors="black", linewidths=0.5
    )
    title = f"{_plain(name)}: {has_fired.sum()} of {len(has_fired)} axons fired (red)"
    axes.set(title=title, xlabel="mm", ylabel="mm", aspect="equal")


def artefacts(result: Result) -> Bools:
    """Whether each sample of the EMG lies in a stimulus artefact, which should not set a picture's scale."""
    if "stimulation" not in result.summary or result.is_synthesized:
        return np.zeros(len(result.time_ms), dtype=bool)
    trace = result.stimulators
    sizes = np.abs([values for name, values in trace.items() if name.endswith("_mA")])
    pulses = np.append(
        -np.inf, trace["time_ms"][(sizes > 1e-3 * sizes.max(axis=1)[:, None] + 1e-9).any(axis=0)]
    )
    lead = 1 / result.electrodes.rate
    found = result.time_ms - pulses[np.searchsorted(pulses, result.time_ms + lead) - 1] < _ARTEFACT_MS + lead
    return found if not found.all() else ~found
