"""What an amplifier makes of the electrodes' potentials: resampling, noise, a montage and a band-pass."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy

from hpcsim.job.tissue.electrodes import ElectrodesSection, RecordingSection
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError

# Weights by the offset in columns and rows, and a channel's name from its electrodes'.
_STENCILS = {
    "monopolar": ({(0, 0): 1}, "{0}"),
    "single-differential": ({(0, 1): 1, (0, 0): -1}, "{0}-{1}"),
    "double-differential": ({(0, 0): -2, (0, -1): 1, (0, 1): 1}, "dd_{0}"),
    "laplacian": ({(0, 0): -4, (0, -1): 1, (0, 1): 1, (-1, 0): 1, (1, 0): 1}, "lap_{0}"),
}
# The filter against aliasing passes this share of the new band, and takes this many dB off what lies beyond.
_PASSED, _DAMPING = 0.8, 80
_FINEST_RATIO = 50_000


@dataclass
class Recording:
    """EMG as an amplifier would have recorded it, in mV."""

    samples: Floats  # (samples, channels), in mV
    channels: list[str]
    rate_hz: float
    weights: Floats  # (channels, electrodes)
    layouts: dict[str, Ints]  # of each grid or needle: the channel at each (column, row), or -1
    settings: RecordingSection
    warnings: list[str]
    start_ms: float = 0.0  # later, if the electrodes were changed at a restart
    noise_mV: float = 0.0  # the RMS of what was added to each electrode

    def offsets_ms(self, times_ms: Floats) -> Floats:
        """The offsets from the recording's start of those times of the run that do not precede it, in ms."""
        return times_ms[times_ms >= self.start_ms] - self.start_ms

    @property
    def time_ms(self) -> Floats:
        return self.start_ms + 1e3 * np.arange(len(self.samples)) / self.rate_hz


def record(
    emg: Floats, electrodes: ElectrodesSection, settings: RecordingSection, times_ms: Floats | None = None
) -> Recording:
    """Applies [recording] to `emg`, which is (samples, electrodes) in mV.

    The samples are at `times_ms`, or else at electrodes.rate from time 0.
    """
    warnings, start, slowest = [], 0.0, electrodes.rate
    if times_ms is not None:
        emg, start = _evenly_sampled(emg, times_ms, electrodes.rate)
        slowest = min(slowest, (1 + 1e-6) / np.diff(times_ms).max())
        if len(emg) != len(times_ms):
            warnings.append(
                "electrodes.rate was changed at a restart; the EMG is interpolated to the last rate"
            )
        if start > 0:
            warnings.append(
                f"the electrodes were changed at a restart, so the recording begins at {start:g} ms"
            )
    weights, names, layouts = montage(electrodes, settings.montage)
    samples = _resampled(emg, electrodes.rate, settings.rate)
    if slowest < 2 * settings.rate:
        warnings.append(
            "electrodes.rate is below twice recording.rate, so the run's own samples may be aliased"
        )
    noise = settings.noise
    if noise or settings.snr is not None:
        white = np.random.Generator(np.random.PCG64(settings.seed)).normal(size=samples.shape)
        if settings.snr is not None:
            signal, unit = (np.linalg.norm(_amplified(own, weights, settings)) for own in (samples, white))
            noise = float(signal / unit) * 10 ** (-settings.snr / 20)
        samples += noise * white
    samples = _amplified(samples, weights, settings)
    return Recording(samples, names, 1e3 * settings.rate, weights, layouts, settings, warnings, start, noise)


def _amplified(samples: Floats, weights: Floats, settings: RecordingSection) -> Floats:
    """The electrodes' samples after the montage and the band-pass."""
    if settings.montage != "monopolar":
        samples = samples @ weights.T
    if settings.band is not None:
        sections = scipy.signal.butter(2, settings.band, "bandpass", fs=settings.rate, output="sos")
        padding = min(len(samples) - 1, math.ceil(settings.rate / settings.band[0]))
        samples = scipy.signal.sosfiltfilt(sections, samples, axis=0, padtype="constant", padlen=padding)
    return samples


def montage(electrodes: ElectrodesSection, name: str) -> tuple[Floats, list[str], dict[str, Ints]]:
    """A montage's weights (channels, electrodes), its channels' names, and their layouts.

    Channels follow the order of their electrodes. Single points have no neighbours, and stay monopolar.
    """
    (stencil, label), given = _STENCILS[name], electrodes.channels
    terms = [{point: 1} for point in range(len(electrodes.points))]
    names, layouts = given[: len(terms)], {}
    for key, layout in electrodes.layouts.items():
        padded, layouts[key] = np.pad(layout, 1, constant_values=-1), np.full_like(layout, -1)
        for column, row in zip(*np.unravel_index(np.argsort(layout, axis=None), layout.shape), strict=True):
            members = [int(padded[column + 1 + across, row + 1 + along]) for across, along in stencil]
            if min(members) >= 0:
                layouts[key][column, row] = len(terms)
                terms.append(dict(zip(members, stencil.values(), strict=True)))
                names.append(label.format(*(given[member] for member in members)))
    if name != "monopolar" and len(terms) == len(electrodes.points):
        raise InputError(f"recording.montage: no grid or needle has the neighbours that '{name}' needs")
    weights = np.zeros((len(terms), len(given)))
    for weight, term in zip(weights, terms, strict=True):
        weight[list(term)] = list(term.values())
    return weights, names, layouts


def _evenly_sampled(emg: Floats, times_ms: Floats, rate: float) -> tuple[Floats, float]:
    """The samples at this rate, by a cubic spline if some were taken at another, and the first time."""
    start = float(times_ms[0])
    if np.abs(np.diff(times_ms) * rate - 1).max() < 1e-3:
        return emg, start
    wanted = start + np.arange(math.floor((times_ms[-1] - start) * rate + 1e-6) + 1) / rate
    return scipy.interpolate.CubicSpline(times_ms, emg)(wanted), start


def _resampled(emg: Floats, rate: float, wanted: float) -> Floats:
    """Resamples the EMG at the instants 0, 1 / wanted, ... before its end, filtered against aliasing."""
    ratio = Fraction(wanted / rate).limit_denominator(_FINEST_RATIO)
    up, down = ratio.as_integer_ratio()
    if not math.isclose(ratio, wanted / rate, rel_tol=1e-9) or up > min(_FINEST_RATIO, 10 * down):
        raise InputError("recording.rate: choose a whole number of Hz, of at most ten times electrodes.rate")
    count = max(1, math.ceil((len(emg) - 1) * ratio))
    if up == down:
        return emg[:count].astype(float)
    edge = 1 / max(up, down)
    taps, beta = scipy.signal.kaiserord(_DAMPING, (1 - _PASSED) * edge)
    window = scipy.signal.firwin(taps | 1, (1 + _PASSED) / 2 * edge, window=("kaiser", beta))
    channels = [
        scipy.signal.resample_poly(np.array(own, float), up, down, window=window, padtype="edge")
        for own in emg.T
    ]
    return np.column_stack(channels)[:count]
