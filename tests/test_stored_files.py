"""Files that a release wrote have to stay readable. Never regenerate what is in tests/stored."""

import shutil
import tomllib

import edfio
import numpy as np
import pytest
from helpers import ROOT, changed, cm, difference, small_job

import hpcsim


@pytest.fixture
def stored(tmp_path):
    def copy(name):
        out = shutil.copytree(ROOT / "tests/stored" / name, tmp_path / name)
        job = out / "job.toml"
        return out, tomllib.loads(job.read_text()) if job.exists() else None

    return copy


def test_a_muscle_run_opens_and_continues(run, stored):
    out, settings = stored("format-1")
    old = hpcsim.open_result(out)
    again = run(changed(settings, {"mesh": {"file": str(out / "mesh.h5")}}))
    assert difference(again.emg, old.emg) < 1e-3
    assert difference(again.field("Vm"), old.field("Vm")) < 1e-3
    longer = changed(settings, {"time.end": "2 ms"})
    continued = run(longer, out, restart=True)
    assert continued.summary["resumed_from_step"] == 40
    assert difference(continued.emg, run(longer).emg) < 1e-3


def test_a_heart_run_in_dg_opens_and_continues(run, stored):
    out, settings = stored("format-1-heart-dg")
    old, again = hpcsim.open_result(out), run(settings)
    assert old.points == pytest.approx(again.points)
    assert difference(again.field("Vm"), old.field("Vm")) < 1e-3
    assert difference(again.ecg["A"], old.ecg["A"]) < 1e-2
    assert hpcsim.write_report(out).is_file()
    longer = changed(settings, {"time.end": "6 ms"})
    continued, whole = run(longer, out, restart=True), run(longer)
    assert continued.summary["resumed_from_step"] == 20
    assert difference(continued.probes["far"], whole.probes["far"]) < 1e-3
    assert len(whole.activation["near"]) == 1
    assert continued.activation["near"] == pytest.approx(whole.activation["near"], abs=1e-3)
    assert continued.field("activation") == pytest.approx(whole.field("activation"), abs=1e-2, nan_ok=True)


def test_an_ion_run_opens_and_continues(run, stored):
    out, settings = stored("format-1-ions")
    old = hpcsim.open_result(out)
    assert difference(run(settings).field("Cu"), old.field("Cu")) < 1e-6
    assert old.currents["xmax_A_per_m2"][-1] == pytest.approx(-60)
    assert hpcsim.write_report(out).is_file()
    longer = changed(settings, {"time.end": "2 s"})
    continued = run(longer, out, restart=True)
    assert continued.summary["resumed_from_step"] == 20
    assert difference(continued.field("Cu"), run(longer).field("Cu")) < 1e-3


def test_a_muap_library_opens_is_completed_and_gives_the_stored_recording(stored, tmp_path):
    (library, settings), (recording, _) = stored("format-1-muaps"), stored("format-1-synthesized")
    old = hpcsim.open_result(recording)
    assert difference(hpcsim.synthesize(library, tmp_path / "again").emg, old.emg) < 1e-6
    (library / "units/0002.h5").unlink()
    assert hpcsim.compute_muaps(hpcsim.build_job(settings), library, restart=True, quiet=True)
    assert difference(hpcsim.synthesize(library, tmp_path / "completed").emg, old.emg) < 1e-3


def test_a_synthesized_recording_opens_exports_and_can_be_replaced(stored, tmp_path):
    (recording, _), (library, _) = stored("format-1-synthesized"), stored("format-1-muaps")
    old = hpcsim.open_result(recording)
    assert old.emg.shape == (751, 4)
    assert sum(map(len, old.discharges.values())) == 9
    assert hpcsim.write_report(recording).is_file()
    hpcsim.export(recording, "bids", tmp_path / "bids")
    new, released = (root / "sub-01/emg" for root in (tmp_path / "bids", stored("format-1-bids")[0]))
    assert len({(folder / "sub-01_task-pool_events.tsv").read_bytes() for folder in (new, released)}) == 1
    signals = [edfio.read_bdf(folder / "sub-01_task-pool_emg.bdf").signals for folder in (new, released)]
    assert difference(*(np.array([signal.data for signal in own]) for own in signals)) < 1e-6
    assert len(hpcsim.synthesize(library, recording, {"time.end": "20 ms"}, overwrite=True).emg) == 101


def test_a_converted_mesh_gives_the_run_of_the_file_that_it_came_from(run, stored):
    folder, _ = stored("format-1-mesh")
    changes = {
        "tissue.fibres": {"field": "fibres"},
        "motor_units": [{"fires_at": ["0 ms"]}],
        "electrodes.points": [cm(0.1, 0.1, 0.3)],
        "time.end": "0.5 ms",
    }
    converted = run(small_job(changes | {"mesh": {"file": str(folder / "box.h5")}}))
    original = run(small_job(changes | {"mesh": {"file": str(folder / "box.msh"), "unit": "cm"}}))
    assert converted.summary["nodes"] == 84
    assert np.abs(original.emg).max() > 0.01
    assert difference(converted.emg, original.emg) < 1e-6


def test_a_run_on_a_gmsh_file_whose_groups_were_lost_continues(run, stored):
    out, settings = stored("format-1-gmsh")
    continued = run(
        changed(settings, {"time.end": "0.2 ms", "mesh.file": str(out / "m.msh")}), out, restart=True
    )
    assert continued.summary["resumed_from_step"] == 4
    assert "its boundaries differ" in continued.summary["warnings"][0]
