"""Adds up MUAPs block by block, each stretched in time as far as its fibres have slowed."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.tissue.job import TissueJob
from hpcsim.muaps import kernels
from hpcsim.muaps.library import Muap
from hpcsim.support.arrays import Floats

_BLOCK_MS = 500.0  # that are summed at once; within them a unit keeps the velocity of its first discharge


def _cubic_weights(d: Floats) -> NDArray[np.float32]:
    """Lagrange weights of the samples 2 and 1 before, at, and 1 after a place, to read it `d` earlier."""
    outer, inner = -d * (1 - d) / 6, (1 + d) * (2 - d) / 2
    return np.column_stack([outer * (1 + d), inner * d, inner * (1 - d), outer * (2 - d)]).astype(np.float32)


def _stretched(padded: NDArray[np.float32], speed: float) -> NDArray[np.float32]:
    """MUAP(speed t). Both are (channels, samples), with two zeros before the samples and one after."""
    if speed == 1:
        return padded
    places = speed * np.arange(math.ceil((padded.shape[1] - 4) / speed))
    firsts = np.minimum(np.ceil(places).astype(int), padded.shape[1] - 4)
    out = np.zeros((len(padded), len(places) + 3), np.float32)
    kernels.stretch(padded, firsts, _cubic_weights(firsts - places), out)
    return out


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
    firsts = [own.astype(int) for own in places]
    weights = [_cubic_weights(own % 1) for own in places]
    padded = [np.ascontiguousarray(np.pad(p.samples.T, ((0, 0), (2, 1))), np.float32) for p in potentials]
    longest = max(math.ceil(p.shape[1] / own.min(initial=1.0)) for p, own in zip(padded, speeds, strict=True))
    block = math.ceil(_BLOCK_MS * job.electrodes.rate)
    pending = np.zeros((parts, channels, block + longest), np.float32)
    for start in range(0, count, block):
        for unit, own in enumerate(firsts):
            due = slice(*own.searchsorted((start, start + block)))
            if due.start < due.stop:
                potential = _stretched(padded[unit], speeds[unit][due.start])
                kernels.add_discharges(
                    pending[muscles[unit]], potential, own[due] - start, weights[unit][due]
                )
        yield slice(start, start + block), pending[..., : min(block, count - start)].transpose(0, 2, 1)
        pending = np.roll(pending, -block, axis=2)
        pending[..., -block:] = 0
