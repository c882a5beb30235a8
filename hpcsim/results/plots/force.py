"""A contraction over time: the discharges, the force, and the EMG's amplitude and median frequency."""

from typing import Any

from hpcsim.results.force import force_targets, has_pools
from hpcsim.results.plots.emg import draw_raster, time_unit
from hpcsim.results.plots.figures import new_figure
from hpcsim.results.result import Result

_LONG_MS = 5000.0


def contraction(result: Result, has_emg: bool) -> Any:
    """The discharges, and below them the pools' force and, if the recording is long, its course."""
    has_force, is_long = has_pools(result.job), has_emg and result.time_ms[-1] - result.time_ms[0] >= _LONG_MS
    heights = [min(5, max(2.2, 1.5 + 0.12 * len(result.discharges))), *[2.0] * (has_force + bool(is_long))]
    figure, (unit, scale) = new_figure(11, sum(heights)), time_unit(result)
    panels = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    draw_raster(panels[0], result)
    if has_force:
        forces = dict(result.force)
        times = forces.pop("time_ms")
        lines = [panels[1].plot(scale * times, 100 * own, linewidth=0.8)[0] for own in forces.values()]
        targets = force_targets(result.job, result.summary, times).values()
        lines += [panels[1].plot(scale * times, 100 * own, "k--", linewidth=0.8)[0] for own in targets][:1]
        for text in (
            panels[1].legend(lines, [*forces, "target"][: len(lines)], loc="lower center").get_texts()
        ):
            text.set_parse_math(False)
        panels[1].set(ylabel="force (% of maximum)", ylim=0)
    if is_long:
        course, right = result.time_course(), panels[-1].twinx()
        panels[-1].plot(scale * course["time_ms"], 1e3 * course["rms_mV"], "k.-")
        panels[-1].set(ylabel="RMS (µV)", ylim=0)
        right.plot(scale * course["time_ms"], course["median_frequency_hz"], "C3.-")
        right.set_ylabel("median frequency (Hz)", color="C3")
    panels[-1].set_xlabel(f"time ({unit})")
    return figure
