"""Every motor unit's cables. A cable c stands for the cross-section w_c = f_c a_c of its unit's fibres.

a_c is the area of its tube, and f_c the unit's fraction there. Lengths are in cm.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.geometry.fibres.field import FibreField
from hpcsim.job.tissue.job import Pool, TissueJob
from hpcsim.job.tissue.sections import MotorUnitSection
from hpcsim.models.tissue.anatomy.cables import fibres
from hpcsim.models.tissue.anatomy.cables.fibres import Paths, Sample
from hpcsim.models.tissue.anatomy.cables.pools import draw_pool
from hpcsim.models.tissue.anatomy.cables.scatter import Spans, Stream, evenly, scattered
from hpcsim.models.tissue.anatomy.muscles import Muscle
from hpcsim.models.tissue.anatomy.units.motor_units import MotorUnit, motor_units
from hpcsim.models.tissue.anatomy.units.territories import divisor_of, refuse_excess
from hpcsim.models.tissue.anatomy.units.velocities import with_radii
from hpcsim.parallel.collective import Comm, on_root, together
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.errors import InputError, format_point
from hpcsim.support.limits import CABLES

DEFAULT_CABLE_SPACING = 0.02  # cm
_CENSUS = 4_000  # fibres of a muscle, on which its territories are laid out and their fractions summed
# A territory's point may lie so far outside, where a surface has been smoothed.
_STRAY = 0.1


@dataclass
class CableUnits:
    """The motor units with their cables, the same on all ranks."""

    units: list[MotorUnit]
    fields: list[FibreField]  # of each unit's muscle
    samples: list[Sample]
    fractions: list[Floats]
    spans: list[Spans]
    peaks: list[float]
    coverage: dict[str, float]  # the share of each active muscle's volume that lies in a territory

    def cross_section(self, unit: int) -> float:
        """The summed cross-section of a unit's fibres, in cm^2."""
        return float(self.fractions[unit] @ self.samples[unit].areas)

    def mean_length(self, unit: int) -> float:
        """The mean length of a unit's fibres, in cm."""
        spans, weights = self.spans[unit], self.fractions[unit] * self.samples[unit].areas
        return float(np.average(spans.ends - spans.starts, weights=weights))


def cable_units(comm: Comm, job: TissueJob, muscles: list[Muscle]) -> CableUnits:
    """Draws the pools, and traces each unit's cables. Collective."""
    count = job.cables_per_unit
    CABLES.enforce(count * job.unit_count, "space.cables")
    by_name = dict(zip(job.tissues, muscles, strict=True))
    field_of = {name: muscle.field for name, muscle in by_name.items() if muscle.field is not None}
    census = functools.cache(lambda name: _census(by_name[name].key, field_of[name]))
    spacing = job.space.cable_spacing or DEFAULT_CABLE_SPACING

    def draw() -> list[MotorUnit]:
        homes = [_muscle_of(f"motor_units.{k}", unit, field_of) for k, unit in enumerate(job.motor_units, 1)]
        return motor_units(
            job,
            homes,
            [draw_pool(with_radii(job, pool, spacing), census(pool.muscle)) for pool in job.pools],
        )

    units = on_root(comm, draw)
    fields, mine = [field_of[unit.muscle] for unit in units], range(comm.rank, len(units), comm.size)
    samples = _of_all(comm, together(comm, lambda: [_sample(units[k], fields[k], count) for k in mine]))

    def fit() -> tuple[list[float], dict[str, float]]:
        peaks, coverage = [unit.territory.peak for unit in units], {}
        for name in dict.fromkeys(unit.muscle for unit in units):
            pool = next((pool for pool in job.pools if pool.muscle == name), None)
            summed = _fit_peaks(peaks, units, samples, name, pool, census(name))
            coverage[by_name[name].name] = float((summed > 0).mean())
            if by_name[name].tissue.fractions == "as-given":
                key = "motor_units" if pool is None else pool.key
                refuse_excess(key, by_name[name].key, summed.max(), census(name).middles[summed.argmax()])
        return peaks, coverage

    peaks, coverage = on_root(comm, fit)

    def fractions(k: int) -> Floats:
        given, rescaling = peaks[k] * samples[k].heights, by_name[units[k].muscle].tissue.fractions
        if rescaling == "as-given":
            return given
        others = [other for other, unit in enumerate(units) if unit.muscle == units[k].muscle and other != k]
        return given / divisor_of(
            rescaling, given + _summed(Paths(fields[k], samples[k]), units, peaks, others)
        )

    shares, streams = _of_all(comm, list(map(fractions, mine))), _streams(job)
    is_one_by_one = job.space.cables == "fibres"
    if is_one_by_one:
        counts = [
            max(1, round(f @ s.areas / u.fibre_area)) for f, s, u in zip(shares, samples, units, strict=True)
        ]
        CABLES.enforce(sum(counts), "space.cables")
        drawn = [fibres.at_random(fields[k], units[k].territory, counts[k], streams[k]) for k in mine]
        shares = [np.full(count, share.max()) for count, share in zip(counts, shares, strict=True)]
        samples = [
            replace(sample, areas=unit.fibre_area / share)
            for sample, unit, share in zip(_of_all(comm, drawn), units, shares, strict=True)
        ]
    spans = []
    for unit, sample, stream in zip(units, samples, _streams(job, 1), strict=True):
        uniform = stream(len(sample), 4) if is_one_by_one else evenly(len(sample), stream(4))
        spans.append(scattered(sample.lengths, unit.junction.at, unit.section.scatter, uniform))
    return CableUnits(units, fields, samples, shares, spans, peaks, coverage)


def _streams(job: TissueJob, purpose: int = 0) -> list[Stream]:
    """Each unit's random numbers. They do not change when another pool does."""
    found = [Stream(purpose, number) for number in range(len(job.motor_units))]
    for muscle, pool, _ in job.pools:
        found += [Stream(2 + purpose, number, pool.seed, *muscle.encode()) for number in range(pool.units)]
    return found


def _of_all(comm: Comm, mine: list) -> list:
    """The items of all units in their order, where rank r has those of the units r, r + ranks, and so on."""
    every = comm.allgather(mine)
    return [every[k % comm.size][k // comm.size] for k in range(sum(map(len, every)))]


def _census(key: str, field: FibreField) -> Paths:
    sample = fibres.of_muscle(field, _CENSUS)
    if not len(sample):
        raise InputError(
            f"{key}: no fibre is {10 * fibres.SHORTEST:g} mm long; check the fibres and mesh.unit"
        )
    return Paths(field, sample)


def _muscle_of(key: str, unit: MotorUnitSection, fields: dict[str, FibreField]) -> str:
    """The name of a written unit's muscle: the one that it names, or else the one that holds its point."""
    names = list(fields) if unit.muscle is None else [unit.muscle]
    if unit.territory.through is None:
        return names[0]
    point = in_3d(unit.territory.through)
    gap, name = min((float(fields[name].solid.distance(point[None])[0]), name) for name in names)
    if gap > _STRAY:
        nearest = f"the muscle {name}".strip()
        raise InputError(
            f"{key}.territory.through: {format_point(point)} lies {gap:.3g} cm outside {nearest}"
        )
    return name


def _sample(unit: MotorUnit, field: FibreField, count: int) -> Sample:
    sample = fibres.of_territory(field, unit.territory, count)
    if not sample.heights @ sample.areas > 0:
        raise InputError(f"{unit.key}: the territory holds no fibre of the muscle; move it, or widen it")
    return sample


def _summed(paths: Paths, units: list[MotorUnit], peaks: list[float], which: list[int]) -> Floats:
    parts = (peaks[k] * paths.heights(units[k].territory) for k in which)
    return functools.reduce(np.add, parts, np.zeros(len(paths.middles)))


def _fit_peaks(
    peaks: list[float],
    units: list[MotorUnit],
    samples: list[Sample],
    muscle: str,
    pool: Pool | None,
    paths: Paths,
) -> Floats:
    """Sets the peaks of a muscle's pool, and returns the sum of all its units' fractions on the paths."""
    written = _summed(
        paths, units, peaks, [k for k, u in enumerate(units) if u.muscle == muscle and not u.in_pool]
    )
    if pool is None:
        return written
    for k, count in zip(pool.units, pool.section.fibre_counts or [], strict=False):
        peaks[k] = count * units[k].fibre_area / float(samples[k].heights @ samples[k].areas)
    taken, factor = _summed(paths, units, peaks, list(pool.units)), pool.section.peak or 1.0
    if pool.section.innervation is None and pool.section.peak is None:
        room = float(np.min((1 - written)[taken > 0] / taken[taken > 0], initial=1.0))
        factor = room if room > 0 else 1.0
    peaks[pool.units.start : pool.units.stop] = [factor * peaks[k] for k in pool.units]
    return written + factor * taken
