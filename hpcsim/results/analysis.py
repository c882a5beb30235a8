"""The usual measures of a recording."""

from dataclasses import replace

import numpy as np
import scipy

from hpcsim.results.recording import Recording
from hpcsim.support.arrays import Floats, Ints
from hpcsim.support.errors import InputError, suggest

_SEGMENT_S = 0.5  # of Welch's method
_LONGEST_S = 4.0  # of what a velocity is estimated from
_FINER = 64  # correlations are interpolated this many times
_VELOCITIES = (0.5, 15.0)  # m/s, that can be a wave's
# Two channels see one wave if they correlate by this much, and by this share of the best pair.
_ALIKE, _OF_THE_BEST = 0.6, 0.9


def grid_key(layouts: dict[str, Ints], name: str | None) -> str:
    """The key of the grid or needle with this name, or for None of the first."""
    keys = [key for key in layouts if name in (None, key, key.partition(".")[2])]
    if not keys:
        known = [key.partition(".")[2] or key for key in layouts]
        raise InputError(
            f"there is no grid '{name}'; {suggest(name, known)}" if name else "the job has no grid"
        )
    return keys[0]


def loudest(samples: Floats, count: int) -> slice:
    """The stretch of this many samples that holds the most energy."""
    energy = np.append(0.0, np.cumsum(np.einsum("sc,sc->s", samples, samples), dtype=float))
    first = int((energy[count:] - energy[:-count]).argmax()) if count < len(samples) else 0
    return slice(first, first + count)


def amplitude_map(recording: Recording, key: str) -> Floats:
    return np.append(np.sqrt((recording.samples**2).mean(axis=0)), np.nan)[recording.layouts[key]]


def spectrum(recording: Recording) -> tuple[Floats, Floats]:
    """Frequencies in Hz, and each channel's power spectral density in mV^2/Hz by Welch's method.

    A recording shorter than one segment is taken whole, without a window.
    """
    length, count = round(_SEGMENT_S * recording.rate_hz), len(recording.samples)
    window = "hann" if count > length else "boxcar"
    return scipy.signal.welch(
        recording.samples, recording.rate_hz, window, min(length, count), nfft=length, axis=0
    )


def median_frequency(frequencies: Floats, densities: Floats) -> Floats:
    powers = scipy.integrate.cumulative_trapezoid(densities, frequencies, axis=0, initial=0).T
    return np.array(
        [np.interp(power[-1] / 2, power, frequencies) if power[-1] else np.nan for power in powers]
    )


def conduction_velocity(recording: Recording, key: str, advance_mm: float) -> float:
    """The conduction velocity in m/s, from the median delay between neighbours in a column that see one wave.

    It is NaN if no two do. `advance_mm` is how far a row lies beyond the last, along the fibres.
    """
    fft, layout = scipy.fft, recording.layouts[key]
    pairs = np.stack([layout[:, :-1].ravel(), layout[:, 1:].ravel()])
    first, second = pairs[:, (pairs >= 0).all(axis=0)]
    samples = recording.samples[loudest(recording.samples, round(_LONGEST_S * recording.rate_hz))]
    size = fft.next_fast_len(2 * len(samples))
    spectra, norms = fft.rfft(samples, size, axis=0), np.linalg.norm(samples, axis=0)
    lags = 1e3 * fft.fftfreq(size * _FINER, 1 / size) / recording.rate_hz
    likeness, delays = np.zeros(len(first)), np.zeros(len(first))
    for pair, (a, b) in enumerate(zip(first, second, strict=True)):
        if norms[a] * norms[b] > 0:
            correlation = _FINER * fft.irfft(spectra[:, a].conj() * spectra[:, b], len(lags))
            likeness[pair], delays[pair] = (
                correlation.max() / (norms[a] * norms[b]),
                lags[correlation.argmax()],
            )
    # What does not travel, from the junctions or the tendons, has no delay.
    likeness *= (advance_mm / _VELOCITIES[1] < np.abs(delays)) & (
        np.abs(delays) < advance_mm / _VELOCITIES[0]
    )
    chosen = likeness >= max(_ALIKE, _OF_THE_BEST * likeness.max(initial=0.0))
    return float(advance_mm / np.median(np.abs(delays[chosen]))) if chosen.any() else np.nan


def triggered_average(recording: Recording, times_ms: Floats, length_ms: float) -> tuple[Floats, Floats]:
    count = round(1e-3 * length_ms * recording.rate_hz)
    firsts = np.rint(1e-3 * recording.offsets_ms(times_ms) * recording.rate_hz).astype(int)
    firsts = firsts[firsts + count <= len(recording.samples)]
    if count < 1 or not len(firsts):
        raise InputError(f"the unit has no discharge that {length_ms:g} ms of recording follow")
    return recording.time_ms[:count] - recording.start_ms, recording.samples[
        firsts[:, None] + np.arange(count)
    ].mean(axis=0)


def time_course(recording: Recording, window_ms: float) -> dict[str, Floats]:
    """Consecutive windows' middles, their RMS over all channels, and their mean spectrum's median."""
    count = round(1e-3 * window_ms * recording.rate_hz)
    if not 2 <= count <= len(recording.samples):
        raise InputError(f"a window of {window_ms:g} ms does not fit the recording")
    firsts, sizes, medians = np.arange(0, len(recording.samples) - count + 1, count), [], []
    for first in firsts:
        window = replace(recording, samples=recording.samples[first : first + count])
        frequencies, densities = spectrum(window)
        sizes.append(np.sqrt((window.samples**2).mean()))
        medians.append(median_frequency(frequencies, densities.mean(axis=1, keepdims=True))[0])
    return {
        "time_ms": recording.time_ms[firsts + count // 2],
        "rms_mV": np.array(sizes),
        "median_frequency_hz": np.array(medians),
    }
