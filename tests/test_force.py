"""Force, force targets, fatigue and common input, without a mesh."""

import numpy as np
import pytest
from helpers import ROOT, pool_job

import hpcsim
from hpcsim.job.tissue.pools.force import summed_twitches

HUMAN = {"lowest_rate": "7 Hz", "peak_rate": ["35 Hz", "25 Hz"]}


def job_of(drive, end="6 s", units=20, **pool):
    changes = {"pool.drive": drive, "time.end": end, "pool.units": units}
    return hpcsim.build_job(pool_job(changes | {f"pool.{key}": value for key, value in pool.items()}))


def force_of(job):
    trains = job.pool.fresh().follow(list(map(np.array, job.discharges())))
    return summed_twitches(trains, int(job.time.end) + 1)


def fuglevand(discharges, times):
    """The twitches one by one, over the mean force at the default peak rates."""

    def gain(x):
        return 1.0 if x <= 0.4 else (1 - np.exp(-2 * x**3)) / (0.3 * x)

    force, most, n = np.zeros(len(times)), 0.0, len(discharges)
    for i, own in enumerate(discharges, start=1):
        P = 100 ** (i / n)
        T = 90 * P ** -(np.log(3) / np.log(100))
        x = T * (0.04 - 0.01 * 50 ** ((i - n) / (n - 1)))
        most += np.e * P * x * gain(x)
        for time, interval in zip(own, np.diff(own, prepend=-np.inf), strict=True):
            age = np.maximum(0, times - time) / T
            force += gain(T / interval) * P * age * np.exp(1 - age)
    return force / most


def test_force_is_the_sum_of_fuglevands_twitches():
    job = job_of({"level": 1.0, "rise": "1 s"}, "2 s")
    force = force_of(job)
    assert force == pytest.approx(fuglevand(job.discharges(), np.arange(2001.0)), abs=5e-5)
    assert force[1300:].mean() == pytest.approx(1, abs=0.03)


def test_a_result_of_an_older_version_has_a_force():
    result = hpcsim.open_result(ROOT / "tests/stored/format-1-synthesized")
    expected = fuglevand(list(result.discharges.values()), result.force["time_ms"])
    assert expected.any() and result.force["muscle"] == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("units", "level", "recruitment"),
    [(20, 0.05, HUMAN), (20, 0.9, {"interval_cv": 0.25}), (50, 0.5, {"range": 1}), (2000, 0.26, HUMAN)],
)
def test_a_force_target_is_followed(units, level, recruitment):
    drive = {"target": "force", "level": level, "rise": "2 s", "hold": "2 s", "fall": "2 s"}
    job = job_of(drive, units=units, recruitment=recruitment)
    error = force_of(job) - job.pool.drive.at(np.arange(6001.0))
    assert np.abs(np.convolve(error, np.ones(500) / 500, "valid")).max() < min(0.02, level / 10)
    assert not job.missed_targets()


@pytest.mark.parametrize("pool", [{"fatigue": True}, {}])
@pytest.mark.parametrize("target", ["force", "excitation"])
def test_a_later_end_only_adds_discharges(target, pool):
    drive = {"target": target, "level": 0.6, "rise": "1 s", "common_input": 0.1, "start": "3.3 ms"}
    early, late = (job_of(drive, end, **pool).discharges() for end in ("777 ms", "2 s"))
    assert any(early) and early == [[time for time in own if time < 777] for own in late]


def test_an_exhausted_pool_says_when():
    job = job_of({"target": "force", "level": 0.95}, "10 s", 50, fatigue=True)
    seconds = float(job.missed_targets()[0].split(" at ")[1].split()[0])
    force = force_of(job)
    assert force[500 : int(1e3 * seconds)].mean() == pytest.approx(0.95, abs=0.005)
    assert force[int(1e3 * seconds) + 2000 :].mean() < 0.94


@pytest.mark.parametrize("target", ["force", "excitation"])
def test_common_input_correlates_the_units(target):
    def correlation(size):
        times = job_of({"target": target, "level": 0.2, "common_input": size}, "15 s").discharges()
        rates = [np.interp(np.arange(1e3, 14e3, 20), own[1:], 1 / np.diff(own)) for own in times[:8]]
        return np.corrcoef(rates)[np.triu_indices(8, 1)].mean()

    assert abs(correlation(0.0)) < 0.1 < 0.3 < correlation(0.2)
