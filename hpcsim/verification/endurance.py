"""Potvin and Fuglevand's (2017) maximal force and endurance times, from the pool that jobs use."""

from collections.abc import Iterator

from hpcsim.job.tissue.drive import Drive, Recruitment
from hpcsim.job.tissue.pools.control import ForceCurve, stepped_discharges
from hpcsim.job.tissue.pools.force import Twitch, normalised_force
from hpcsim.job.tissue.pools.state import PoolState
from hpcsim.verification.bench import Bench
from hpcsim.verification.findings import Finding, near

_UNITS, _STEP_MS = 120, 100.0
_MAXIMAL_FORCE, _ENDURANCE_S = 2215.98, {0.2: 511.5, 0.5: 95.5, 0.8: 14.8}
# Their excitation ends at 67, and their rates are 35 Hz at the threshold 1 and 25 Hz at 50.
_RECRUITMENT = {"range": 50, "complete_at": 50 / 67, "lowest_rate": "8 Hz", "gain": "67 Hz"}
_RECRUITMENT |= {"peak_rate": [f"{35 + 10 / 49} Hz", "25 Hz"]}
# Their exponents are (i - 1) / 119, where Fuglevand's are i / 120.
_TWITCH = {
    "range": 100 ** (120 / 119),
    "longest_time": f"{90 * 3 ** (1 / 119)} ms",
    "time_range": 3 ** (120 / 119),
}


def _fresh() -> PoolState:
    return PoolState(_UNITS, Recruitment.model_validate(_RECRUITMENT), Twitch.model_validate(_TWITCH), True)


def _held_for(target: float) -> float:
    """The seconds until full drive misses the target, when the units give their mean forces."""
    pool, steps = _fresh(), 0
    while (curve := ForceCurve(pool)).highest >= target:
        drive, steps = curve.drive_for(target), steps + 1
        pool.tire(slice(None), _STEP_MS * normalised_force(pool.contraction_times * pool.rates(drive)))
        pool.adapt(drive, _STEP_MS)
    return steps * _STEP_MS / 1e3


def endurance(bench: Bench) -> Iterator[Finding]:
    """Holds three forces with mean rates, as the authors did, and one with single discharges too."""
    first_twitch = Twitch.model_validate(_TWITCH).peaks(_UNITS)[0]
    yield near("maximal force", _fresh().maximal_force / first_twitch, _MAXIMAL_FORCE, 0.01)
    for target, seconds in _ENDURANCE_S.items():
        yield near(f"endurance at {target:.0%} (s)", _held_for(target), seconds, 0.01)
    missed = stepped_discharges(_fresh(), Drive(target="force", level=0.5), 0, 1e5).missed_from
    yield near("endurance at 50%, with discharges (s)", (missed or 0.0) / 1e3, _ENDURANCE_S[0.5], 0.01)
