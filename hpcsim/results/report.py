"""One self-contained HTML page on a run. It has no script, and all text in it is escaped."""

import base64
import contextlib
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.models.choices import in_words
from hpcsim.results.force import has_pools
from hpcsim.results.plots import emg as emg_figures
from hpcsim.results.plots import limb, stimulation
from hpcsim.results.plots.figures import new_figure, png_of
from hpcsim.results.plots.force import contraction
from hpcsim.results.plots.pictures import main_figures
from hpcsim.results.result import Result, open_result
from hpcsim.run.storage.names import MESH, REPORT_MARK, has_mark
from hpcsim.support.errors import InputError
from hpcsim.support.files import write_whole

_HEAD = """<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h1, td, li { overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2rem }
img { max-width: 100%; display: block }
th { text-align: left; font-weight: normal; color: #555; padding-right: 2rem }
pre { background: #f5f5f5; padding: 1rem; overflow: auto; max-height: 40rem }
li { color: #9a3b00 }
</style>
"""
_TITLES = {"emg": "EMG", "fields": "Fields", "currents": "Currents", "impedance": "Impedance"}
_PARTS = {"setup": "set-up", "membrane": "cell models", "solver": "linear solver", "output": "output"}
_MOST_WARNINGS = 30


def write_report(result: Result | str | Path) -> Path:
    """Writes report.html into the run's directory, and returns its path."""
    result = result if isinstance(result, Result) else open_result(result)
    result.refuse_unless_stored()
    path, name = result.directory / "report.html", escape(result.job["name"])
    if path.exists() and not has_mark(path, REPORT_MARK):
        raise InputError(f"{path} is no report of hpcsim's; move it away first")
    if not result.summary:
        raise InputError(f"the run in {result.directory} is under way, or was killed; --restart continues it")
    sections = "".join(f"<h2>{title}</h2>\n{body}\n" for title, body in _sections(result))
    write_whole(path, f"{REPORT_MARK}{_HEAD}<title>{name}</title>\n<h1>{name}</h1>\n{sections}</html>\n")
    return path


def _sections(result: Result) -> Iterator[tuple[str, str]]:
    summary = result.summary
    has_units, has_emg = (
        bool(summary.get("motor_units")),
        bool(summary.get("electrodes_cm")) and len(result.emg) > 1,
    )
    yield "Summary", _table(_facts(result, has_emg))
    if warnings := [*([summary["error"]] if "error" in summary else []), *summary["warnings"]]:
        more = [f"and {len(warnings) - _MOST_WARNINGS} more"] * (len(warnings) > _MOST_WARNINGS)
        yield (
            "Warnings",
            "<ul>" + "".join(f"<li>{escape(w)}" for w in warnings[:_MOST_WARNINGS] + more) + "</ul>",
        )
    if "muscles" in summary and (result.directory / MESH).is_file():
        yield (
            "Limb and electrodes",
            _picture(limb.anatomy(result), "sections, fibres, territories and electrodes"),
        )
    elif has_units and summary.get("outline_cm"):
        yield "Muscle and electrodes", _picture(emg_figures.geometry(result), "territories and electrodes")
    if "stimulation" in summary:
        yield "Stimulation", _stimulation(result, has_emg)
    if summary["steps"] or result.is_synthesized:
        for name, figure in main_figures(result, everything=not has_units).items():
            yield _TITLES[name], _picture(figure, _TITLES[name])
    if has_units:
        title = "Discharges and force" if has_pools(result.job) else "Discharges"
        yield title, _picture(contraction(result, has_emg), f"{title} over time")
    if has_emg:
        figure = emg_figures.amplitude_and_spectrum(result, result.recording())
        yield "Amplitude and spectrum", _picture(figure, "amplitude map and power spectrum")
        if result.has_emg_by_muscle:
            yield (
                "Crosstalk",
                _table(_crosstalk(result)) + _picture(limb.crosstalk(result), "each muscle's EMG"),
            )
        if (film := emg_figures.skin_film(result)) is not None:
            yield "Potential on the skin", _image(film, "gif", "the skin's potential over time")
    yield (
        "Solver and timing",
        _table(_solver_facts(summary)) + _picture(_timing(summary["seconds"]), "timing"),
    )
    yield "Job", f"<pre>{escape((result.directory / 'job.toml').read_text(encoding='utf-8'))}</pre>"


def _facts(result: Result, has_emg: bool) -> dict[str, Any]:
    summary = result.summary
    facts = {"model": summary["model"], "status": summary["status"]}
    if summary["time_ms"]:
        facts["simulated time"] = f"{summary['time_ms']:,.12g} ms"
    if summary.get("motor_units"):
        counts = [len(times) for times in result.discharges.values()]
        facts["motor units"] = (
            f"{len(counts)}, of which {np.count_nonzero(counts)} discharge {sum(counts):,} times"
        )
    if has_emg:
        recording = result.recording()
        facts["recording"] = (
            f"{len(recording.channels)} channels, {recording.settings.montage}, {recording.rate_hz:g} Hz"
        )
        facts["RMS amplitude"] = f"{1e3 * np.sqrt((recording.samples**2).mean()):.3g} µV"
        for key in result.electrodes.grids_by_key:
            with contextlib.suppress(InputError):  # the grid is too short
                velocity = result.conduction_velocity(key)
                shown = "no travelling wave was found" if np.isnan(velocity) else f"{velocity:.2f} m/s"
                facts[f"conduction velocity under {key}"] = shown
    return facts


def _stimulation(result: Result, has_emg: bool) -> str:
    facts, rows = result.summary["stimulation"], {}
    for name, own in facts["stimulators"].items():
        rows[name] = (
            f"{own.get('peak_mA', 0):.3g} mA and {own.get('peak_V', 0):.3g} V at most in its first pulse"
        )
        if thresholds := [x for x in own.get("thresholds_mA", []) if x is not None]:
            rows[name] += f"; thresholds from {min(thresholds):.3g} to {max(thresholds):.3g} mA"
    for key, label in (("evoked_ms", "evoked discharges"), ("cancelled_ms", "cancelled voluntary spikes")):
        times = [time for unit in result.summary["motor_units"] for time in unit.get(key, [])]
        rows |= (
            {label: f"{sum(time < result.summary['time_ms'] for time in times):,}"} if facts["nerves"] else {}
        )
    body = _table(rows)
    if (result.directory / MESH).is_file():
        body += _picture(stimulation.current_density(result), "current density")
    if facts["nerves"]:
        body += _picture(
            stimulation.nerves_and_answer(result, has_emg), "axons that fired, recruitment and M-wave"
        )
    return body


def _crosstalk(result: Result) -> dict[str, Any]:
    powers = {name: float((sizes**2).mean()) for name, sizes in limb.amplitudes_by_muscle(result).items()}
    whole = sum(powers.values()) or 1.0
    return {
        name: f"RMS {1e3 * np.sqrt(own):.3g} µV, {own / whole:.1%} of the power"
        for name, own in powers.items()
    }


def _solver_facts(summary: dict[str, Any]) -> dict[str, Any]:
    facts = {
        name: f"{summary[name]:,}" for name in ("nodes", "unknowns", "steps", "ranks") if summary.get(name)
    }
    if summary["steps"]:
        counts = summary["iterations"]
        for kind in (key.removesuffix("mean") for key in counts if key.endswith("mean")):
            found = f"{counts[f'{kind}mean']:.2f} on average, at most {counts[f'{kind}max']}"
            facts[f"{kind.replace('_', ' ')}iterations a step"] = found
        facts["largest rank's memory"] = f"{summary['peak_memory_mb']:,.0f} MB"
    facts |= {name.replace("_", " "): value for name, value in summary["solver"].items()}
    for choices in summary.get("strategy", {}).values():
        facts |= {name.replace("_", " "): in_words(entry) for name, entry in choices.items()}
    return facts | {"versions": ", ".join(f"{name} {number}" for name, number in summary["versions"].items())}


def _timing(seconds: dict[str, float]) -> Any:
    parts = {label: seconds[phase] for phase, label in _PARTS.items() if seconds.get(phase)}
    parts["rest of the steps"] = max(
        0.0, seconds["stepping"] - seconds.get("membrane", 0) - seconds.get("solver", 0)
    )
    parts = parts if len(parts) > 3 else {phase: seconds[phase] for phase in ("setup", "stepping", "output")}
    figure = new_figure(8, 2.0)
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(parts)[::-1], list(parts.values())[::-1]), fmt=" %.3g s")
    axes.set(xlabel=f"seconds, of {seconds['total']:.3g} in all", xmargin=0.12)
    return figure


def _table(facts: dict[str, Any]) -> str:
    rows = (f"<tr><th>{escape(name)}<td>{escape(str(value))}" for name, value in facts.items())
    return f"<table>{''.join(rows)}</table>"


def _picture(figure: Any, description: str) -> str:
    return _image(png_of(figure), "png", description)


def _image(content: bytes, kind: str, description: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
