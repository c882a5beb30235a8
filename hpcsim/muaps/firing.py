"""Fires motor units once in a muscle at rest, and keeps what the electrodes read until that has faded."""

from collections.abc import Callable, Iterator

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.interface import Trace
from hpcsim.models.tissue.model import TissueModel
from hpcsim.run.loop import time_steps
from hpcsim.run.outputs.sampling import Sampler
from hpcsim.support.arrays import Floats

LONGEST_MS = 500.0
# A potential is over once its unit has repolarised, and it has stayed below this share of its peak this long.
_FADED, _FADED_MS = 1e-3, 3.0


def fire(
    job: TissueJob, model: TissueModel, units: list[int], is_stopped: Callable[[], bool]
) -> list[tuple[Floats, list[str]]] | None:
    """Each unit's MUAP in mV with any warnings, or None if it was stopped. Collective.

    Several units at once need a model that tells them apart.
    """
    model.fire_only(units)
    samples, before, ends = [], 0.0, np.zeros(len(units), dtype=int)
    peaks, last_seen = np.zeros((2, len(units)))
    for now, sample in _samples(job, model, units):
        samples.append(sample.reshape(len(units), -1))
        sizes, are_excited = np.abs(samples[-1]).max(axis=1), model.are_excited(units)
        peaks = np.maximum(peaks, sizes)
        last_seen[are_excited | (sizes > _FADED * peaks)] = before
        before = now
        ends[(ends == 0) & (now >= last_seen + _FADED_MS)] = len(samples)
        if ends.all():
            break
        if is_stopped():
            return None
    found, have_fired = [], model.have_fired(units)
    for unit, own, end, has_fired in zip(units, np.stack(samples, axis=1), ends, have_fired, strict=True):
        doubts = {
            "its junction starts no action potential": not has_fired,
            f"its potential is cut off after {LONGEST_MS:g} ms": not end,
        }
        found.append(
            (
                own[: end or None],
                [f"motor unit {unit + 1}: {text}" for text, applies in doubts.items() if applies],
            )
        )
    return found


def _samples(job: TissueJob, model: TissueModel, units: list[int]) -> Iterator[tuple[float, Floats]]:
    """The electrodes' samples with their times, as a run would write them, for one unit after another."""
    group_of = np.full(job.unit_count, -1)
    group_of[units] = range(len(units))
    read = model.emg if len(units) == 1 else lambda _: model.emg_of(group_of).ravel()
    trace = Trace("emg", job.electrodes.channels * len(units), job.electrodes.rate, read)
    sampler = Sampler(trace, job.time.step, LONGEST_MS)
    yield from sampler.start(0)
    for done in time_steps(model):
        yield from sampler.after(done)
