"""jobs/vastus.toml beside a real recording, and jobs/fatigue.toml, as docs/physiology.md has them.

The recording is the sample `otb_testfile.mat` of openhdemg 0.1.2 (Valli and others, 2024).
The script fails if a statistic is outside its range.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from common import JOBS, command, header, row, scratch
from trials import DOUBLE, MONOPOLAR, PLATEAU, SINGLE, Trial, recorded, simulated

import hpcsim
from hpcsim.results import analysis
from hpcsim.results.plots.figures import new_figure, save_figure

SAMPLE = "lib/python*/site-packages/openhdemg/library/decomposed_test_files/otb_testfile.mat"
RANGES = {
    "RMS, monopolar (uV)": (90, 360),
    "RMS, SD (uV)": (25, 100),
    "their ratio": (2, np.inf),
    "median frequency, monopolar (Hz)": (40, 80),
    "median frequency, SD (Hz)": (55, 110),
    "correlation in a column, monopolar": (0.9, 1),
    "conduction velocity (m/s)": (3.5, 4.8),
    "mean discharge rate (Hz)": (7, 16),
    "MUAPs of 286 to 870 uV monopolar and 132 to 609 uV SD": (3, np.inf),
}
LEVELS = [5.0, 10.0, 15.0, 20.0]  # of the force, in %
EARLY, LATE = (2.0, 7.0), (55.0, 60.0)  # s


def fitted(trial: Trial) -> dict[str, float]:
    amplitudes = [trial.rms(montage, *PLATEAU) for montage in (MONOPOLAR, SINGLE)]
    monopolar, single = (trial.muap_sizes(montage).round() for montage in (MONOPOLAR, SINGLE))
    values = [
        *amplitudes,
        amplitudes[0] / amplitudes[1],
        *(trial.median_frequency(montage, *PLATEAU) for montage in (MONOPOLAR, SINGLE)),
        trial.correlation(MONOPOLAR),
        trial.velocity(*PLATEAU),
        trial.rates(*PLATEAU).mean(),
        np.sum((monopolar >= 286) & (monopolar <= 870) & (single >= 132) & (single <= 609)),
    ]
    return dict(zip(RANGES, map(float, values), strict=True))


def not_fitted(trial: Trial) -> dict[str, float]:
    found = {f"kurtosis, {montage}": trial.kurtosis(montage) for montage in (MONOPOLAR, SINGLE, DOUBLE)}
    found |= {
        "RMS, DD (uV)": trial.rms(DOUBLE, *PLATEAU),
        "median frequency, DD (Hz)": trial.median_frequency(DOUBLE, *PLATEAU),
        "correlation in a column, SD": trial.correlation(SINGLE),
        "correlation in a row, monopolar": trial.correlation(MONOPOLAR, across=True),
    }
    for montage in (MONOPOLAR, SINGLE):
        for level, share in zip(LEVELS, trial.along_ramp(montage, LEVELS), strict=True):
            found[f"RMS at {level:g}% over the plateau's, {montage}"] = float(share)
    return found


def draw(trials: dict[str, Trial], path: Path) -> None:
    figure = new_figure(10, 9)
    panels = figure.subplots(
        3, len(trials), sharex="row", sharey="row", height_ratios=[3, 2, 2], squeeze=False
    )
    for (title, trial), (traces, spectra, ramp) in zip(trials.items(), panels.T, strict=True):
        part = trial.between(MONOPOLAR, 15.0, 15.3)
        column = part.samples[:, part.layouts["grid"][2]]
        traces.plot(part.time_ms / 1e3, column + 500 * np.arange(column.shape[1]), "k", linewidth=0.6)
        traces.set(title=title, xlabel="time (s)", ylabel="middle column, monopolar (uV)")
        seconds = np.arange(len(trial.force) // part.rate_hz)
        forces = [
            trial.force[round(t * part.rate_hz) : round((t + 1) * part.rate_hz)].mean() for t in seconds
        ]
        for montage in (MONOPOLAR, SINGLE, DOUBLE):
            frequencies, densities = analysis.spectrum(trial.between(montage, *PLATEAU))
            spectra.semilogy(frequencies, np.median(densities, axis=1), label=montage)
            ramp.plot(forces, [trial.rms(montage, t, t + 1) for t in seconds], ".-", linewidth=0.6)
        spectra.set(xlim=(0, 500), ylim=(1e-2, 2e3), xlabel="frequency (Hz)", ylabel="power (uV$^2$/Hz)")
        spectra.legend(frameon=False)
        ramp.set(xlabel="force (% of the maximum)", ylabel="RMS in each second (uV)")
    save_figure(figure, path)


def library_of(job: str, given: Path | None) -> Path:
    if given is None:
        given = scratch() / "muaps"
        command("muaps", job, "-n", "2", f"--out={given}")
    return given


def vastus(library: Path, sample: Path | None, seeds: int, picture: Path) -> list[str]:
    """Prints the comparison, and returns what is outside its range with any of the drive's seeds."""
    trials = {"Recorded (openhdemg's sample)": recorded(sample)} if sample else {}
    trials["Simulated (vastus.toml)"] = simulated(hpcsim.synthesize(library, store=False))
    columns = [fitted(trial) for trial in trials.values()]
    changes = ({"muscles.vastus.pool.drive.seed": 100 + seed} for seed in range(seeds))
    seeded = [
        columns[-1],
        *(fitted(simulated(hpcsim.synthesize(library, None, c, store=False))) for c in changes),
    ]
    header("fitted", *trials, f"with {len(seeded)} seeds", "range")
    missed = []
    for name, (lowest, highest) in RANGES.items():
        values = np.array([own[name] for own in seeded])
        spans = f"{values.min():.3g} to {values.max():.3g}", f"{lowest:g} to {highest:g}"
        row(name, *(f"{column[name]:.3g}" for column in columns), *spans)
        missed += [name] * (not np.all((lowest <= values) & (values <= highest)))
    header("not fitted", *trials)
    columns = [not_fitted(trial) for trial in trials.values()]
    for name in columns[0]:
        row(name, *(f"{column[name]:.3g}" for column in columns))
    if sample:
        draw(trials, picture)
    return missed


def fatigue(library: Path) -> list[str]:
    """Prints the contraction's first and last seconds, and returns what is outside its range."""
    trial = simulated(hpcsim.synthesize(library, store=False))
    rate = trial.recording(MONOPOLAR).rate_hz
    measures = {
        "force (%)": lambda start, end: trial.force[round(start * rate) : round(end * rate)].mean(),
        "median frequency, SD (Hz)": lambda *span: trial.median_frequency(SINGLE, *span),
        "RMS, SD (uV)": lambda *span: trial.rms(SINGLE, *span),
        "RMS, monopolar (uV)": lambda *span: trial.rms(MONOPOLAR, *span),
        "conduction velocity (m/s)": trial.velocity,
        "active units": lambda *span: len(trial.rates(*span)),
        "mean discharge rate (Hz)": lambda *span: trial.rates(*span).mean(),
    }
    header("fatigue", *("{:g} to {:g} s".format(*span) for span in (EARLY, LATE)), "change")
    changes = {}
    for name, measure in measures.items():
        early, late = measure(*EARLY), measure(*LATE)
        changes[name] = late / early - 1
        row(name, f"{early:.3g}", f"{late:.3g}", f"{changes[name]:+.0%}")
    ranges = {"median frequency, SD (Hz)": (-0.4, -0.1), "RMS, SD (uV)": (0, np.inf)}
    return [f"the change of {name}" for name, (low, high) in ranges.items() if not low < changes[name] < high]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=Path, help="otb_testfile.mat; by default that in .env/openhdemg")
    parser.add_argument("--vastus", type=Path, help="a library of jobs/vastus.toml, to save computing it")
    parser.add_argument("--fatigue", type=Path, help="likewise for jobs/fatigue.toml")
    parser.add_argument("--seeds", type=int, default=4, help="how many other seeds of the drive are tried")
    parser.add_argument("--picture", type=Path, default=JOBS.parent / "docs/pictures/vastus.png")
    given = parser.parse_args()
    if given.sample and not given.sample.is_file():
        parser.error(f"--sample: {given.sample} does not exist")
    sample = given.sample or next((JOBS.parent / ".env/openhdemg").glob(SAMPLE), None)
    if sample is None:
        print("Without --sample, the real recording and the picture are left out.")
    missed = vastus(library_of("vastus", given.vastus), sample, given.seeds, given.picture)
    missed += fatigue(library_of("fatigue", given.fatigue))
    sys.exit(f"outside its range: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
