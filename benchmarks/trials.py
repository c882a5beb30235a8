"""A contraction under a grid, simulated or recorded, and the statistics by which the two are compared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import scipy

import hpcsim
from hpcsim.job.tissue.electrodes import ElectrodesSection, RecordingSection
from hpcsim.results import analysis
from hpcsim.results.recording import Recording, record
from hpcsim.support.arrays import Floats

MONOPOLAR, SINGLE, DOUBLE = "monopolar", "single-differential", "double-differential"
PLATEAU = (8.0, 25.0)  # s
_AVERAGED_MS = (-25.0, 50.0)  # about a discharge; a decomposition puts it anywhere within the MUAP


@dataclass
class Trial:
    """The EMG in any montage, the force in % of the maximum at each sample, and discharge times in ms."""

    recording: Callable[[str], Recording]
    force: Floats
    discharges: list[Floats]
    spacing_mm: float = 8.0

    def between(self, montage: str, start: float, end: float) -> Recording:
        """The recording between two times in s, with its samples in uV."""
        whole = self.recording(montage)
        first, last = round(start * whole.rate_hz), round(end * whole.rate_hz)
        return replace(whole, samples=1e3 * whole.samples[first:last], start_ms=1e3 * start)

    def rms(self, montage: str, start: float, end: float) -> float:
        """The median of the channels' root mean squares, in uV."""
        return float(np.median(np.sqrt((self.between(montage, start, end).samples ** 2).mean(axis=0))))

    def median_frequency(self, montage: str, start: float, end: float) -> float:
        """The median of the channels' median frequencies, in Hz."""
        spectrum = analysis.spectrum(self.between(montage, start, end))
        return float(np.median(analysis.median_frequency(*spectrum)))

    def velocity(self, start: float, end: float) -> float:
        """The conduction velocity in m/s, as `Result.conduction_velocity` finds it."""
        return analysis.conduction_velocity(self.between(DOUBLE, start, end), "grid", self.spacing_mm)

    def correlation(self, montage: str, across: bool = False) -> float:
        """The median correlation on the plateau of neighbours in a column, or else in a row."""
        plateau = self.between(montage, *PLATEAU)
        layout = plateau.layouts["grid"].T if across else plateau.layouts["grid"]
        pairs = np.stack([layout[:, :-1].ravel(), layout[:, 1:].ravel()])
        first, second = pairs[:, (pairs >= 0).all(axis=0)]
        return float(np.median(np.corrcoef(plateau.samples.T)[first, second]))

    def kurtosis(self, montage: str) -> float:
        """The median of the channels' kurtoses on the plateau, which is 3 for Gaussian noise."""
        return float(np.median(scipy.stats.kurtosis(self.between(montage, *PLATEAU).samples, fisher=False)))

    def trains(self, start: float, end: float) -> list[Floats]:
        """The discharges between two times in s, of the units that discharge twice a second or more."""
        parts = (times[(times >= 1e3 * start) & (times < 1e3 * end)] for times in self.discharges)
        return [times for times in parts if len(times) >= 2 * (end - start)]

    def rates(self, start: float, end: float) -> Floats:
        """The mean discharge rate of each of these units, in Hz."""
        return np.array([len(times) / (end - start) for times in self.trains(start, end)])

    def muap_sizes(self, montage: str) -> Floats:
        """Each unit's spike-triggered average on the plateau, in uV from peak to peak on its best channel."""
        plateau, (before, after) = self.between(montage, *PLATEAU), _AVERAGED_MS
        averages = (
            analysis.triggered_average(plateau, times + before, after - before)[1]
            for times in self.trains(*PLATEAU)
        )
        return np.array([np.ptp(average, axis=0).max() for average in averages])

    def along_ramp(self, montage: str, levels: list[float]) -> Floats:
        """The RMS in the second in which the rising force passes each level, over the plateau's."""
        times = [np.argmax(self.force >= level) / self.recording(montage).rate_hz for level in levels]
        return np.array([self.rms(montage, t - 0.5, t + 0.5) for t in times]) / self.rms(montage, *PLATEAU)


def simulated(result: hpcsim.Result) -> Trial:
    """The trial of a result with one pool, under its own [recording]."""
    forces = dict(result.force)
    times = forces.pop("time_ms")
    (force,) = forces.values()
    return Trial(
        lambda montage: result.recording(montage=montage),
        100 * np.interp(result.recording(montage=MONOPOLAR).time_ms, times, force),
        list(result.discharges.values()),
        10 * result.electrodes.grids_by_key["grid"].spacing,
    )


def recorded(path: Path) -> Trial:
    """The trial in openhdemg's `otb_testfile.mat`, through the same montages and band-pass as the job's."""
    file = scipy.io.loadmat(path, simplify_cells=True)
    columns, rate = file["Data"].astype(float), float(file["SamplingFrequency"])
    grid = {"model": "GR08MM1305", "over": "vastus"}
    electrodes = ElectrodesSection.model_validate({"grid": grid, "rate": f"{rate} Hz"})

    @cache
    def recording(montage: str) -> Recording:
        settings = {"rate": f"{rate} Hz", "band": ["20 Hz", "500 Hz"], "montage": montage}
        return record(1e-3 * columns[:, :64], electrodes, RecordingSection.model_validate(settings))

    trains = [k for k, name in enumerate(file["Description"]) if "Decomposition of" in name]
    return Trial(recording, columns[:, -1], [1e3 * np.flatnonzero(columns[:, k]) / rate for k in trains])
