"""jobs/m-wave.toml among real recruitment curves, and what decides the match, for docs/stimulation.md.

The real curves are Kelvin Jones's scans of the tibialis anterior (kelvinejones/CMAP-Scan-MUNE-Algorithms).
The script fails if a figure is outside its range.
"""

import csv
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import DATA, JOBS, command, header, iterations, row, run, scratch

import hpcsim
from hpcsim.results.plots.figures import new_figure, save_figure
from hpcsim.support.arrays import Floats

Curve = tuple[Floats, Floats]  # mA and mV
RANGES = {"plateau (mV)": (3, 15), "half of it at (mA)": (5, 30), "5 to 95%, over that current": (0.2, 1.2)}
PULSE, FEW_CABLES = "stimulators.knee.current", "space.cables=8"
VARIANTS = {
    "as shipped, with 8 cables for each unit": [],
    "a pulse of 0.05 ms": [f"{PULSE}.width=0.05ms"],
    "a pulse of 1 ms": [f"{PULSE}.width=1ms"],
    "the nerve 3 mm deeper": ["nerves.peroneal.depth=5mm"],
    "skin of 0.0002 S/m": ["body.skin.sigma=0.0002S/m"],
    "skin of 0.4 S/m": ["body.skin.sigma=0.4S/m"],
    "fat of 7 mm": ["mesh.layers.1.thickness=7mm"],
    "cells of 0.7 times the size": ["mesh.size_factor=0.9"],
}
AFTER_ARTEFACT = 2.5  # ms


def people() -> list[Curve]:
    scans = defaultdict(list)
    with (DATA / "recordings/cmap_scans.csv").open() as file:
        for line in (line for line in csv.DictReader(file) if line["site"].endswith("TA")):
            scans[line["scan"]].append((float(line["mA"]), float(line["mV"])))
    return [tuple(np.transpose(sorted(points))) for points in scans.values()]


def features(curve: Curve) -> list[float]:
    """The figures of RANGES. Sorting the peaks makes a noisy curve monotonic."""
    currents, peaks = curve[0], np.sort(curve[1])
    plateau = np.median(curve[1][-10:])
    low, half, high = np.interp(plateau * np.array([0.05, 0.5, 0.95]), peaks, currents)
    return [plateau, half, (high - low) / half]


def recruited(*changes: str, **variables: Path) -> tuple[hpcsim.Result, Curve]:
    out = scratch()
    command("recruit", "m-wave", "-n", "2", f"--out={out}", *(f"--set={c}" for c in changes), **variables)
    result = hpcsim.open_result(out)
    return result, (result.recruitment["current_mA"], result.recruitment["peak_mV"])


def draw(real: list[Curve], curve: Curve, summed: hpcsim.Result, coupled: hpcsim.Result) -> None:
    figure = new_figure(10, 4)
    curves, waves = figure.subplots(1, 2)
    for number, own in enumerate(real):
        curves.plot(*own, color="darkgrey", linewidth=0.6, label=None if number else f"{len(real)} people")
    curves.step(*curve, "tab:red", where="post", linewidth=2, label="m-wave.toml")
    curves.set(xlabel="current (mA)", ylabel="M-wave, baseline to peak (mV)", xlim=(0, 45), ylim=0)
    waves.plot(summed.time_ms, summed.emg[:, 0], "tab:red", label="sum of MUAPs")
    waves.plot(coupled.time_ms, coupled.emg[:, 0], "k", label="fully coupled, with its artefact")
    waves.set(xlabel="time (ms)", ylabel="mV", ylim=1.2 * curve[1].max() * np.array([-1, 1]), xmargin=0)
    for axes in (curves, waves):
        axes.legend(frameon=False, loc="lower right")
    save_figure(figure, JOBS.parent / "docs/pictures/m-wave.png")


def main() -> None:
    real, (summed, curve), coupled = people(), recruited(HPCSIM_CACHE=scratch()), run("m-wave", ranks=2)
    draw(real, curve, summed, coupled)
    header("", *RANGES)
    spread = np.percentile([features(own) for own in real], [50, 0, 100], axis=0).T
    row(f"{len(real)} people", *("{:.2g} ({:.2g} to {:.2g})".format(*own) for own in spread))
    row("m-wave.toml", *(f"{value:.3g}" for value in features(curve)))
    after = coupled.time_ms > AFTER_ARTEFACT
    ours, exact = summed.emg[after, 0], coupled.emg[after, 0]
    header("recruit, empty cache (s)", "coupled (s)", "iterations", "its peak (mV)", "the sum's L2 error")
    seconds = [f"{result.summary['seconds']['total']:.0f}" for result in (summed, coupled)]
    error = np.linalg.norm(ours - exact) / np.linalg.norm(exact)
    row(*seconds, iterations(coupled), f"{np.abs(exact).max():.3g}", f"{error:.0%}")
    header("", *RANGES)
    for name, changes in VARIANTS.items():
        row(name, *(f"{value:.3g}" for value in features(recruited(FEW_CABLES, *changes)[1])))
    pairs = zip(RANGES.items(), features(curve), strict=True)
    missed = [name for (name, (lowest, highest)), value in pairs if not lowest <= value <= highest]
    sys.exit(f"outside its range: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
