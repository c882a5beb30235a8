"""The force of a result's pools, from the discharges that fired."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.job.loading import checked_table
from hpcsim.job.tissue.drive import Recruitment
from hpcsim.job.tissue.electrodes import ElectrodesSection
from hpcsim.job.tissue.pools.force import Twitch, summed_twitches
from hpcsim.job.tissue.pools.state import PoolState
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError


def _pools(job: dict[str, Any], summary: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], range]]:
    """Each pool's muscle, its table, and the numbers of its units from 1."""
    first = len(job.get("motor_units", []))
    for holder in (job, *job.get("muscles", {}).values()):
        if (pool := holder.get("pool")) is not None:
            name = summary["motor_units"][first].get("muscle", "muscle")
            yield name, pool, range(first + 1, first + 1 + pool["units"])
            first += pool["units"]


def muscle_forces(
    job: dict[str, Any], summary: dict[str, Any], discharges: dict[int, Floats]
) -> dict[str, Floats]:
    """`time_ms` in steps of 1 ms, and each pool's force as a share of its maximum, by its muscle's name."""
    count = math.ceil(summary["time_ms"] - 1e-6) + 1
    found = {"time_ms": np.arange(count, dtype=float)}
    for name, pool, units in _pools(job, summary):
        recruitment = checked_table(Recruitment, "pool.recruitment", pool.get("recruitment", {}))
        twitch = checked_table(Twitch, "pool.twitch", pool.get("twitch", {}))
        state = PoolState(len(units), recruitment, twitch, pool.get("fatigue", False))
        found[name] = summed_twitches(state.follow([discharges[unit] for unit in units]), count)
    if len(found) == 1:
        raise InputError("only a pool has a force, and this job has no [pool] or [muscles.NAME.pool]")
    return found


def force_targets(job: dict[str, Any], summary: dict[str, Any], times_ms: Floats) -> dict[str, Floats]:
    """The target at these times, for each muscle whose drive aims at a force."""
    return {
        name: np.interp(times_ms, drive["time_ms"], drive["level"], left=0.0)
        for name, pool, _ in _pools(job, summary)
        if pool.get("drive", {}).get("target") == "force"
        for drive in [summary.get("drives", {}).get(name, summary["drive"])]
    }


def has_pools(job: dict[str, Any]) -> bool:
    """Whether the job has a pool, and so a force."""
    return any("pool" in holder for holder in (job, *job.get("muscles", {}).values()))


def reference_muscle(
    job: dict[str, Any], summary: dict[str, Any], electrodes: ElectrodesSection
) -> str | None:
    """The muscle whose force an export carries, or None if no drive aims at a force.

    It is the one that the first grid is `over`, or whose territories lie nearest to it, or else the first.
    """
    if not force_targets(job, summary, np.zeros(0)):
        return None
    pools = {name: units for name, _, units in _pools(job, summary)}
    if len(pools) == 1 or not electrodes.grids_by_key:
        return next(iter(pools))
    key, grid = next(iter(electrodes.grids_by_key.items()))
    if grid.over is not None:
        named = (name for name in pools if grid.over in (name, *summary["muscles"][name]["regions"]))
        return next(named, next(iter(pools)))
    centre = np.array(summary["electrodes_cm"])[np.setdiff1d(electrodes.layouts[key], -1)].mean(axis=0)

    def distance(name: str) -> float:
        places = filter(None, (summary["motor_units"][unit - 1]["through_cm"] for unit in pools[name]))
        return min((math.dist(place, centre) for place in places), default=math.inf)

    return min(pools, key=distance)
