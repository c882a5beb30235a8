"""Files that a release wrote have to stay readable. Never regenerate what is in tests/stored."""

import shutil
import tomllib

import pytest
from helpers import ROOT, changed, difference

import hpcsim


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda path: path.name)
def test_a_stored_run_opens_and_continues(run, tmp_path, stored):
    out = shutil.copytree(stored, tmp_path / "stored")
    old, settings = hpcsim.open_result(out), tomllib.loads((out / "job.toml").read_text())
    again = run(changed(settings, {"mesh": {"file": str(out / "mesh.h5")}}))
    assert difference(again.emg, old.emg) < 1e-3
    assert difference(again.field("Vm"), old.field("Vm")) < 1e-3
    longer = changed(settings, {"time.end": "2 ms"})
    continued = run(longer, out, restart=True)
    assert continued.summary["resumed_from_step"] == 40
    assert difference(continued.emg, run(longer).emg) < 1e-3
