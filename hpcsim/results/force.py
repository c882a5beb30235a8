"""The force of a result's pools, from the discharges that fired."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.job.loading import checked_table
from hpcsim.job.tissue.drive import Recruitment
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
