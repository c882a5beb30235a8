"""One library of MUAPs, and the many recordings that come from it."""

import json
import re
import subprocess

import numpy as np
import pytest
from helpers import ROOT, changed, cm, difference, lacking, pool_job, two_muscles_job
from test_laboratory import validated

import hpcsim

GRID = {"rows": 3, "columns": 1, "spacing": "4 mm"}
PLACED = {"points": [cm(2.9, 0.5, 0.8)], "reference": "e1"}
PLACED["grids"] = {
    "proximal": GRID | {"centre": cm(1.2, 0.5, 0.8)},
    "distal": GRID | {"centre": cm(2, 0.4, 0.8)},
}
SETTINGS = pool_job({"electrodes": PLACED, "pool.units": 3, "time.end": "50 ms", "time.step": "0.05 ms"})
HELD = {"pool.drive": {"target": "force", "level": 0.3, "rise": "0.5 s"}, "time.end": "2 s"}


def library(settings, folder):
    assert hpcsim.compute_muaps(hpcsim.build_job(settings), folder, quiet=True)
    return hpcsim.open_muaps(folder)


@pytest.fixture(scope="module")
def muaps(tmp_path_factory):
    return library(SETTINGS, tmp_path_factory.mktemp("muaps"))


def test_arrays_of_discharges_give_the_librarys_potentials(muaps, tmp_path):
    hpcsim.synthesize(muaps, tmp_path, discharges={2: np.array([1.0, 70.0])})
    result, count = hpcsim.open_result(tmp_path), len(muaps.time_ms)
    assert result.emg[10 : 10 + count] == pytest.approx(muaps.potentials[1], abs=1e-7)
    assert [own.tolist() for own in result.discharges.values()] == [[], [1], []]
    assert "1 of the given discharges" in result.summary["warnings"][0]
    unstored = hpcsim.synthesize(muaps, discharges=[[], [1], []], store=False)
    assert np.array_equal(unstored.emg, result.emg)
    with pytest.raises(hpcsim.InputError, match="in memory only"):
        hpcsim.export(unstored, "bids", tmp_path / "b")


def test_an_old_library_opens():
    old = hpcsim.open_muaps(ROOT / "tests/stored/format-1-muaps")
    assert old.potentials.shape == (len(old.units), len(old.time_ms), len(old.electrodes_cm))


def test_a_grid_alone_with_another_reference_is_that_jobs_run(muaps, run):
    changes = {"pool.fires_at": ["0 ms"], "time.end": "10 ms", "electrodes.reference": "average"}
    alone = hpcsim.synthesize(muaps, changes=changes, grid="distal", store=False)
    whole = run(changed(changed(SETTINGS, {"electrodes": {"grid": PLACED["grids"]["distal"]}}), changes))
    assert difference(alone.emg, whole.emg) < 5e-3
    assert alone.summary["electrodes_cm"] == whole.summary["electrodes_cm"]
    assert alone.force["muscle"] == pytest.approx(whole.force["muscle"])


def test_a_reference_that_is_left_out_still_counts(muaps):
    both = hpcsim.synthesize(muaps, changes=HELD, store=False)
    alone = hpcsim.synthesize(muaps, changes=HELD, grid="distal", store=False)
    fewer = hpcsim.synthesize(muaps, changes=HELD | {"electrodes.grids.proximal": None}, store=False)
    assert np.allclose(alone.emg, both.emg[:, 4:]) and np.allclose(fewer.emg, both.emg[:, [0, 4, 5, 6]])
    assert alone.summary["reference"] == "the library's e1"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": "medial"}, r"\[electrodes.grids.medial\]"),
        ({"changes": {"electrodes.grids.distal.rotation": "5 deg"}}, "lacks this placement"),
        ({"changes": {"electrodes.reference": "none"}}, "differences from 'e1'"),
        ({"changes": {"recording.snr": 3, "recording.noise": "1 uV"}}, "takes the place"),
        ({"discharges": {0: [1]}}, "no motor unit 0"),
        ({"discharges": [[1]]}, "each of the 3 units"),
        ({"discharges": {1: [np.nan]}}, "unit 1 needs"),
    ],
)
def test_mistakes_are_named(muaps, arguments, message):
    with pytest.raises(hpcsim.InputError, match=message):
        hpcsim.synthesize(muaps, store=False, **arguments)


def test_the_signal_to_noise_ratio_is_that_of_the_recording(muaps):
    recording = {"noise": "1 uV", "montage": "single-differential", "band": ["20 Hz", "400 Hz"]}
    result = hpcsim.synthesize(muaps, changes=HELD | {"recording": recording}, store=False)
    noisy, clean = result.recording(snr="12 dB").samples, result.recording(noise=0).samples
    assert 20 * np.log10(difference(noisy, clean)) == pytest.approx(-12)


def test_a_fatigued_muap_is_the_fresh_one_stretched(muaps):
    """At 50 Hz the last unit has x = 1.5 or more, and so loses 2.25% of its strength a second."""
    changes, times = {"pool.fatigue": True, "time.end": "20.2 s"}, np.append(np.arange(0, 2e4, 20), 20100)
    last = hpcsim.synthesize(muaps, changes=changes, discharges={3: times}, store=False).emg[201000:, 3]
    speed = 1 - 0.6 * 0.0225 * 20
    expected = np.interp(speed * np.arange(len(last)) / 10, muaps.time_ms, muaps.potentials[2, :, 3], right=0)
    assert difference(last, expected) < 0.03


def test_the_manuals_training_set(muaps, tmp_path, monkeypatch):
    text = (ROOT / "docs/python.md").read_text().partition("## A training set")[2]
    script = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    exec(script.replace("runs/placements-muaps", str(muaps.directory)).replace('"10 s"', '"1.5 s"'), {})
    examples = [np.load(path) for path in tmp_path.glob("*.npz")]
    assert len(script.splitlines()) < 30 and len({own["emg"].tobytes() for own in examples}) == 24
    assert all(
        own["emg"].shape == (3072, 3) and own["force"].any() and own["spikes"].any() for own in examples
    )


@pytest.mark.long
def test_bids_carries_the_force_of_the_muscle_under_the_grid(tmp_path):
    both = library(two_muscles_job(tmp_path, {"electrodes.grid.over": "right"}), tmp_path / "m")
    changes = {f"muscles.{name}.pool.drive": HELD["pool.drive"] for name in ("left", "right")}
    result = hpcsim.synthesize(both, tmp_path / "r", changes | {"time.end": "6 s"})
    hpcsim.export(result, "bids", tmp_path / "b")
    raw = validated(tmp_path / "b")
    expected = 100 * np.interp(1e3 * raw.times, result.force["time_ms"], result.force["right"])
    assert raw.get_channel_types() == ["emg"] * 3 + ["misc"]
    assert raw.get_data("force")[0] == pytest.approx(expected, abs=1e-3)
    assert "Discharges and force" in hpcsim.write_report(result).read_text()


OPENHDEMG = """
import json, sys, openhdemg.library as emg
file = emg.emg_from_customcsv(sys.argv[1], fsamp=2048, ied=4)
columns = emg.sort_rawemg(file, code="GR04MM1305", orientation=180)
average = emg.sta(file, emg.double_diff(columns), firings="all", timewindow=80)[0]["col2"]
velocity = emg.estimate_cv_via_mle(file, average.iloc[:, 2:9])
print(json.dumps([velocity, file["REF_SIGNAL"][0].tolist()]))
"""


@pytest.mark.long
def test_openhdemg_finds_the_force_and_the_velocity(tmp_path):
    python = ROOT / ".env/openhdemg/bin/python"
    if not python.exists():
        lacking("needs openhdemg in .env/openhdemg, as .ci/run installs it")
    changes = {"mesh.size": cm(9, 2, 0.6), "mesh.spacing": cm(0.04, 0.4, 0.2), "pool.units": 1}
    changes |= {"electrodes.grid": {"model": "GR04MM1305", "centre": cm(5, 1, 0.8)}}
    changes |= {"pool.territory_radius": cm(0.8, 0.8), "time.step": "0.05 ms"}
    muaps = library(pool_job(changes), tmp_path / "m")
    result = hpcsim.synthesize(muaps, tmp_path / "r", HELD | {"time.end": "4 s", "recording.snr": 30})
    hpcsim.export(result, "openhdemg", tmp_path / "o.csv")
    done = subprocess.run([python, "-c", OPENHDEMG, tmp_path / "o.csv"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    velocity, force = json.loads(done.stdout.splitlines()[-1])
    print(velocity, result.conduction_velocity())
    assert velocity == pytest.approx(result.conduction_velocity(), rel=0.1)
    expected = np.interp(result.recording().time_ms, result.force["time_ms"], result.force["muscle"])
    assert force == pytest.approx(100 * expected, abs=1e-3)
