"""A seeded pool of motor units that covers its whole muscle. The draw does not depend on the mesh."""

import numpy as np

from hpcsim.job.tissue.sections import MotorUnitSection, PoolSection, Territory
from hpcsim.models.tissue.anatomy.cables.fibres import Paths
from hpcsim.models.tissue.anatomy.units.pool import pool_units

_TRIALS = 2_000  # for a whole pool
_FEWEST_TRIALS, _MOST_TRIALS = 2, 24  # for one unit
# A fibre that one more territory holds already counts this much less.
_CROWDING = 0.1


def draw_pool(pool: PoolSection, paths: Paths) -> list[MotorUnitSection]:
    """The pool's units, with territories of the peak 1 about the middles of some of the muscle's fibres.

    The units take their places in a random order, so that their size says nothing of their depth. Each
    tries a few of the fibres that lie in the fewest territories, and takes the one around which it adds most.
    """
    # PCG64's raw stream is the part of numpy's generators that never changes between versions.
    stream, count = np.random.PCG64(pool.seed), len(paths.middles)
    uniform = stream.random_raw(2 * pool.units).reshape(2, -1) / 2.0**64
    assert pool.territory_radius is not None
    radii = np.geomspace(pool.territory_radius[0], pool.territory_radius[1], pool.units)
    trials = int(np.clip(_TRIALS // pool.units, _FEWEST_TRIALS, _MOST_TRIALS))
    cover, territories = np.zeros(count), {}
    for unit in np.argsort(uniform[0]).tolist():
        need = _CROWDING ** (cover - cover.min())
        summed = np.cumsum(need)
        tried = [
            Territory.model_construct(through=paths.middles[fibre].tolist(), radius=float(radii[unit]))
            for fibre in np.searchsorted(summed, summed[-1] * (stream.random_raw(trials) / 2.0**64))
        ]
        held = [paths.heights(territory) > 0 for territory in tried]
        best = int(np.argmax([need[own].sum().round(9) for own in held]))
        cover, territories[unit] = cover + held[best], tried[best]
    return pool_units(pool, [territories[unit] for unit in range(pool.units)], uniform[1])
