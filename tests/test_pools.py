"""Drives and innervation numbers, electrodes as they are sold, and the shortcuts of one-way runs."""

import h5py
import numpy as np
import pytest
from helpers import changed, cm, difference, pool_job, small_job

import hpcsim

SIMPLE = {"electrodes": {"points": [cm(1, 0.5, 0.8)]}}


def discharges(drive, end="60 s", units=20, directory=".", **pool):
    changes = {"pool.drive": drive, "time.end": end, "pool.units": units} | {
        f"pool.{k}": v for k, v in pool.items()
    }
    return list(map(np.array, hpcsim.build_job(pool_job(changes), directory).discharges()))


def test_rates_and_their_scatter_are_fuglevands():
    thresholds = np.geomspace(0.015, 0.75, 20)
    rates = np.minimum(10 + 80 * (0.5 - thresholds), 40 - 10 * thresholds / 0.75)
    for times, threshold, rate in zip(discharges({"level": 0.5}), thresholds, rates, strict=True):
        if threshold > 0.5:
            assert not len(times)
        else:
            assert 1e3 / np.diff(times).mean() == pytest.approx(rate, rel=0.012)
            assert np.diff(times).std() / np.diff(times).mean() == pytest.approx(0.1, rel=0.1)


def test_a_trapezoid_recruits_in_order_and_a_file_can_say_the_same(tmp_path):
    trapezoid = {"level": 0.8, "start": "1 s", "rise": "8 s", "hold": "2 s", "fall": "4 s"}
    found = discharges(trapezoid, "20 s")
    for times, threshold in zip(found, np.geomspace(0.015, 0.75, 20), strict=True):
        assert -1 < times[0] - (1000 + 1e4 * threshold) < 101
        assert -140 < times[-1] - (15000 - 5000 * threshold) < 1
    (tmp_path / "drive.csv").write_text("Time (s);Drive (%)\n1;0\n9;80\n11;80\n15;0\n")
    listed = discharges({"file": "drive.csv"}, "20 s", directory=tmp_path)
    assert np.concatenate(listed) == pytest.approx(np.concatenate(found), abs=1e-3)
    shorter = discharges(trapezoid, "7 s")
    assert all(np.array_equal(a, b[b < 7000]) for a, b in zip(shorter, found, strict=True))
    assert not np.array_equal(discharges(trapezoid | {"seed": 5}, "7 s")[0], shorter[0])


def test_innervation_numbers_give_the_fibres_area(run):
    changes = {"pool.peak": None, "pool.innervation": [20, 160], "mesh.spacing": cm(0.5, 0.02, 0.02)}
    changes |= {"time.end": "0.025 ms", "output.fields": ["Vm"]}
    result = run(pool_job(SIMPLE | changes))
    with h5py.File(result.directory / "mesh.h5") as mesh:
        fractions = mesh["static/fraction"][...]
    y, z = result.points[:, 1:].T.round(9)
    shares = (result.points[:, 0] == 0) * np.where(y % 1, 1, 0.5) * np.where(z % 0.6, 1, 0.5)
    area = (np.array([20, 40, 80, 160]) * np.pi * np.geomspace(40e-4, 55e-4, 4) ** 2).sum()
    assert 0.02**2 * fractions @ shares == pytest.approx(area, rel=0.005)
    assert [unit["fibres"] for unit in result.summary["motor_units"]] == [20, 40, 80, 160]


def test_a_commercial_grid_a_turned_one_and_a_needle_lie_where_they_should(run):
    turned = {"rows": 2, "columns": 1, "spacing": "4 mm", "centre": cm(1, 0.5, 0.8), "rotation": "30 deg"}
    needle = {"tip": cm(1, 0.5, 0.2), "towards": cm(1.3, 0.5, 0.6), "contacts": 2, "spacing": "1 mm"}
    changes = {"electrodes.grids.turned": turned, "electrodes.needles.a": needle, "time.end": "0.025 ms"}
    places = np.array(run(pool_job(changes | {"solver.lead_fields": False})).summary["electrodes_cm"])
    rows, columns = ((places[:64, :2] - (0.8, 0.2)) / 0.15).round(6).T
    assert [(columns[k - 1], rows[k - 1]) for k in (1, 12, 13, 25, 26, 39, 64)] == [
        (0, 1), (0, 12), (1, 12), (1, 0), (2, 0), (3, 12), (4, 12)
    ]  # fmt: skip
    assert places[65] - places[64] == pytest.approx([0.2 * np.sqrt(3), 0.2, 0])
    assert places[66:] == pytest.approx(np.array([[1, 0.5, 0.2], [1.06, 0.5, 0.28]]))


def test_a_disc_filters_a_wave_by_the_airy_function(run):
    from scipy.special import j1

    disc = {"rows": 1, "columns": 1, "spacing": "1 mm", "centre": cm(1.5, 0.5, 0.8)}
    changes = {"electrodes": {"grid": disc, "grids": {"wide": disc | {"diameter": "8 mm"}}}, "pool": None}
    changes |= {"motor_units": [{"initial_Vm": {"formula": "-75 + cos(4 * pi * x / 3)", "unit": "mV"}}]}
    point, wide = run(pool_job(changes | {"time.end": "0.025 ms"})).emg[0]
    assert wide / point == pytest.approx(2 * j1(0.4 * 4 * np.pi / 3) / (0.4 * 4 * np.pi / 3), rel=0.005)


ONE_WAY = {
    "lines": {"electrodes.reference": "e2"},
    "grounded, with currents": {
        "boundaries.xmin.type": "ground",
        "boundaries.xmax": {"type": "current", "current": "5 uA/cm^2", "start": "1 ms"},
    },
    "discontinuous": {"space.family": "dg", "mesh.spacing": cm(0.1, 0.4, 0.3), "weighting": "source"},
}


@pytest.mark.parametrize("name", ONE_WAY)
def test_lead_fields_equal_a_solve(run, name):
    settings = small_job({"coupling": "one-way", "output.fields": []} | ONE_WAY[name])
    solved = run(changed(settings, {"solver": {"lead_fields": False, "skip_rest": False, "rtol": 1e-8}}))
    led = run(settings)
    assert difference(led.emg, solved.emg) < 1e-5
    assert (led.summary["solver"]["lead_fields"], led.summary["iterations"]["max"]) == (True, 0)


def test_skipping_rest_changes_nothing_and_restarts_exactly(run):
    changes = {"pool.fires_at": ["5 ms", "130 ms"], "time.end": "140 ms", "probes.p": cm(2, 0.5, 0.3)}
    settings = pool_job(SIMPLE | changes | {"pool.units": 2, "pool.stagger": "2 ms", "time.step": "0.05 ms"})
    skipping, plain = run(settings), run(changed(settings, {"solver.skip_rest": False}))
    assert difference(skipping.emg, plain.emg) < 1e-4
    assert np.abs(skipping.probes["p"] - plain.probes["p"]).max() < 0.02
    assert not skipping.emg[1250:1300].any() and plain.emg[1250:1300].any()
    folder = run(changed(settings, {"time.end": "125.3 ms"})).directory
    run(settings, folder, restart=True)
    for name in ("emg.csv", "probes.csv"):
        assert (folder / name).read_bytes() == (skipping.directory / name).read_bytes()


def test_a_driven_run_continues_as_if_it_had_never_stopped(run):
    settings = pool_job(SIMPLE | {"pool.drive.level": 1, "time.end": "70 ms", "time.step": "0.05 ms"})
    whole, folder = run(settings), run(changed(settings, {"time.end": "41 ms"})).directory
    continued = run(settings, folder, restart=True)
    assert (folder / "emg.csv").read_bytes() == (whole.directory / "emg.csv").read_bytes()
    assert continued.summary["motor_units"] == whole.summary["motor_units"]
    assert not [warning for warning in continued.summary["warnings"] if "no action potential" in warning]


def test_a_firing_that_fails_is_no_discharge(run):
    result = run(pool_job(SIMPLE | {"pool.units": 1, "pool.fires_at": ["0 ms", "3 ms"], "time.end": "15 ms"}))
    assert result.discharges[1].tolist() == [0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pool.drive": {"shape": "ramp", "level": 0.5}}, "shape 'ramp' needs 'rise'"),
        ({"pool.drive.level": 30}, "pool.drive.level"),
        ({"pool.innervation": [5, 9]}, "takes no 'peak'"),
        ({"pool.innervation": [5000, 9000], "pool.peak": None}, "lower the peaks or the innervation"),
        ({"electrodes.grid.model": "GR08MM135"}, "did you mean 'GR08MM1305'"),
        ({"electrodes.grid.diameter": "2 mm"}, "would overlap"),
        ({"electrodes.needles.a.tip": cm(9, 0, 0)}, r"needles\.a, contact 1: .* outside the body"),
        ({"recording.band": ["10 Hz", "2 kHz"]}, "below half the 'rate'"),
        ({"space": {"family": "dg", "form": "nipg"}, "solver.lead_fields": True}, "symmetric form"),
    ],
)
def test_mistakes_are_named(run, changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(pool_job(changes))
