"""Adds up MUAPs block by block, each stretched in time as far as its fibres have slowed."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.tissue.job import TissueJob
from hpcsim.muaps.kernels import add_discharges
from hpcsim.muaps.library import Muap
from hpcsim.support.arrays import Floats

_BLOCK = 2**11  # samples that are summed at once, so that they stay in the processor's cache


def _speeds(job: TissueJob, discharges: list[Floats]) -> list[Floats]:
    """The conduction velocity at each discharge over the fresh one: 1 - slowing * share of strength lost."""
    found = [np.ones(len(times)) for times in discharges]
    for _, pool, units in job.pools:
        if pool.fatigue:
            trains = pool.fresh().follow(discharges[units.start : units.stop])
            found[units.start : units.stop] = [1 - pool.slowing * (1 - own.capacities) for own in trains]
    return found


def shape_of(job: TissueJob, potentials: list[Muap]) -> tuple[int, int, int]:
    """The numbers of muscles with motor units, of samples and of channels."""
    muscles = {potential.facts["unit"].get("muscle") for potential in potentials}
    return (
        len(muscles),
        math.floor(job.time.end * job.electrodes.rate + 1e-6) + 1,
        job.electrodes.channel_count,
    )


def summed_blocks(
    job: TissueJob, potentials: list[Muap], discharges: list[list[float]]
) -> Iterator[tuple[slice, NDArray[np.float32]]]:
    """Yields consecutive stretches of samples, with their EMG in mV as (muscles, samples, channels)."""
    (parts, count, channels), times = shape_of(job, potentials), [np.array(own, float) for own in discharges]
    names = [potential.facts["unit"].get("muscle") for potential in potentials]
    muscles, speeds = list(map(list(dict.fromkeys(names)).index, names)), _speeds(job, times)
    places = [np.round(job.electrodes.rate * own, 6) for own in times]
    padded = [np.pad(np.ascontiguousarray(p.samples, np.float32), ((2, 1), (0, 0))) for p in potentials]
    longest = max(math.ceil(len(p) / own.min(initial=1.0)) for p, own in zip(padded, speeds, strict=True))
    pending = np.zeros((parts, _BLOCK + longest, channels), np.float32)
    for start in range(0, count, _BLOCK):
        for muscle, potential, own, speed in zip(muscles, padded, places, speeds, strict=True):
            first, last = own.searchsorted((start, start + _BLOCK))
            if first < last:
                add_discharges(pending[muscle], potential, own[first:last] - start, speed[first:last])
        yield slice(start, start + _BLOCK), pending[:, : min(_BLOCK, count - start)]
        pending = np.roll(pending, -_BLOCK, axis=1)
        pending[:, -_BLOCK:] = 0
