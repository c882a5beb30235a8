"""From action potentials to recordings, their analyses, other tools' formats and the report."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ROOT, cell_job, changed, cm, difference, lacking, pool_job, sheet_job, write_job

import hpcsim
from hpcsim.job.tissue.electrodes import ElectrodesSection, RecordingSection
from hpcsim.results.recording import record

NAME = "<script>alert(1)<\\script> $x^$ =1"
DRIVEN = {"name": NAME, "pool.drive": {"level": 0.3, "rise": "1 s"}, "time.end": "20 s"}
DRIVEN |= {"electrodes.needles.=a\tb<i>.tip": cm(1, 0.5, 0.3)}


@pytest.fixture(scope="module")
def muaps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("muaps")
    assert hpcsim.compute_muaps(hpcsim.build_job(pool_job(DRIVEN)), folder, quiet=True)
    return folder


@pytest.fixture(scope="module")
def contraction(muaps, tmp_path_factory):
    return hpcsim.synthesize(muaps, tmp_path_factory.mktemp("contraction"))


def potential(muaps, unit):
    with h5py.File(muaps / f"units/{unit:04}.h5") as file:
        return file["emg"][...]


def test_synthesis_equals_a_run_with_the_same_discharges(muaps, run, tmp_path):
    (tmp_path / "f.csv").write_text("unit,time_ms\n1,0\n3,1.025\n4,2.35\n2,4.575\n")
    changes = {"firing.file": str(tmp_path / "f.csv"), "time.end": "35 ms"}
    added = hpcsim.synthesize(muaps, tmp_path / "sum", changes)
    whole = run(pool_job(DRIVEN | changes | {"pool.drive": None}))
    assert difference(added.emg, whole.emg) < 5e-3
    assert added.time_ms == pytest.approx(whole.time_ms)
    assert {k: times.tolist() for k, times in added.discharges.items()} == {
        1: [0],
        2: [4.575],
        3: [1.025],
        4: [2.35],
    }


def test_shortcuts_warn_outside_their_range(muaps, contraction, run, tmp_path):
    (warning,) = contraction.summary["warnings"]
    assert warning.startswith("electrodes.needles: a contact in the muscle")
    hasty = hpcsim.synthesize(
        muaps, tmp_path / "sum", {"pool.fires_at": ["0 ms", "9 ms"], "time.end": "20 ms"}
    )
    assert "discharges come within 15 ms" in hasty.summary["warnings"][1]
    dense = run(pool_job({"pool.peak": 0.3, "time.end": "0.025 ms", "solver.lead_fields": False}))
    assert "f sigma_i / sigma_e reaches 0.4" in " ".join(dense.summary["warnings"])


def test_a_coupled_potential_is_the_run_in_which_that_unit_fires(run, tmp_path):
    (tmp_path / "f.csv").write_text("unit,time_ms\n2,0\n")
    settings = pool_job(
        {"coupling": "two-way", "pool.peak": 0.4, "pool.units": 2, "electrodes.rate": "7 kHz"}
    )
    settings = changed(settings, {"mesh.spacing.2": "3.4 mm", "time.step": "0.05 ms"})
    assert hpcsim.compute_muaps(hpcsim.build_job(settings), tmp_path / "m", part=(2, 2), quiet=True)
    whole = run(changed(settings, {"firing.file": "f.csv", "time.end": "9 ms"}))
    assert difference(potential(tmp_path / "m", 2)[: len(whole.emg)], whole.emg) < 1e-3
    with pytest.raises(hpcsim.InputError, match="lacks 1 of 2 units, such as unit 1"):
        hpcsim.synthesize(tmp_path / "m", tmp_path / "sum")


def test_a_restart_adds_only_what_is_missing_and_refuses_another_job(muaps, tmp_path):
    folder, job = (
        shutil.copytree(muaps, tmp_path / "m"),
        hpcsim.build_job(pool_job(DRIVEN | {"time.end": "1 s"})),
    )
    (folder / "units/0003.h5").unlink()
    kept = (folder / "units/0001.h5").stat().st_ino
    with pytest.raises(hpcsim.InputError, match="already holds"):
        hpcsim.compute_muaps(job, folder)
    with pytest.raises(hpcsim.InputError, match=r"pool\.seed was 0"):
        hpcsim.compute_muaps(hpcsim.build_job(pool_job(DRIVEN | {"pool.seed": 3})), folder, restart=True)
    assert hpcsim.compute_muaps(job, folder, restart=True, quiet=True)
    assert np.array_equal(potential(folder, 3), potential(muaps, 3))
    assert (folder / "units/0001.h5").stat().st_ino == kept
    with pytest.raises(hpcsim.InputError, match=r"tissue\.Cm was"):
        hpcsim.synthesize(folder, tmp_path / "sum", {"tissue.Cm": "1 uF/cm^2"})
    (folder / "units/0002.h5").write_bytes(b"no")
    with pytest.raises(hpcsim.InputError, match=r"0002\.h5 is damaged"):
        hpcsim.synthesize(folder, tmp_path / "sum")


def recorded(signal, **settings):
    """Of one second on a 3 x 3 grid."""
    grid = {"rows": 3, "columns": 3, "spacing": "1 cm", "centre": cm(0, 0, 0)}
    emg = np.broadcast_to(signal(np.arange(10001)[:, None] / 1e4), (10001, 9))
    return record(
        emg, ElectrodesSection.model_validate({"grid": grid}), RecordingSection.model_validate(settings)
    )


def test_sampling_keeps_the_band_and_folds_nothing_into_it():
    found = recorded(lambda t: np.sin(2 * np.pi * 700 * t) + np.sin(2 * np.pi * 1100 * t))
    assert found.samples.shape == (2048, 9)
    assert found.samples[50:-50, 0] == pytest.approx(
        np.sin(2 * np.pi * 0.7 * found.time_ms[50:-50]), abs=3e-4
    )


def test_noise_band_and_montages():
    noise = recorded(lambda t: 0 * t, noise="5 uV", seed=1).samples
    assert noise.std() == pytest.approx(0.005, rel=0.02)
    assert np.array_equal(noise, recorded(lambda t: 0 * t, noise="5 uV", seed=1).samples)
    edge = recorded(lambda t: 3 + np.sin(2 * np.pi * 500 * t), band=["10 Hz", "500 Hz"]).samples
    assert np.sqrt((edge[500:-500] ** 2).mean()) == pytest.approx(0.5 / np.sqrt(2), rel=0.01)
    column, row = np.divmod(np.arange(9), 3)
    for montage, names, values in (
        ("single-differential", ["e2-e1", "e3-e2"], [1, 3] * 3),
        ("double-differential", ["dd_e2", "dd_e5"], [2] * 3),
        ("laplacian", ["lap_e5"], [12]),
    ):
        found = recorded(lambda t: 0 * t + row**2 + 5 * column**2, montage=montage)
        assert (found.channels[:2], found.samples[99].tolist()) == (names, pytest.approx(values, rel=1e-3))


def test_a_triggered_average_recovers_a_units_potential(muaps, contraction):
    times, average = contraction.spike_triggered_average(3, 20.0)
    own = potential(muaps, 3)
    expected = np.column_stack([np.interp(times, np.arange(len(own)) / 10, channel) for channel in own.T])
    assert difference(average[:, :64], expected[:, :64]) < 0.15


@pytest.mark.parametrize("rotation", ["0 deg", "15 deg"])
def test_the_grid_sees_the_fibres_velocity(run, rotation):
    grid = {"rows": 8, "columns": 2, "spacing": "4 mm", "centre": cm(4.5, 0.6, 0.8), "rotation": rotation}
    changes = {"mesh.size": cm(9, 1.2, 0.6), "pool.units": 1, "pool.fires_at": ["0 ms"], "time.end": "28 ms"}
    changes |= {"electrodes.grid": grid, "probes": {"a": cm(3, 0.6, 0.3), "b": cm(6, 0.6, 0.3)}}
    result = run(
        pool_job(changes | {"pool": None, "motor_units": [{"junction": {"at": 0}, "fires_at": [0]}]})
    )
    inside = 30 / (result.activation["b"][0] - result.activation["a"][0])
    assert result.conduction_velocity() == pytest.approx(inside, rel=0.02)


def test_fat_lowers_amplitude_and_median_frequency(run):
    found = []
    for fat in (0.1, 0.4, 0.8):
        grid = {"rows": 2, "columns": 1, "spacing": "5 mm", "centre": cm(1.8, 0.5, 0.6 + fat)}
        changes = {"mesh.layers.1.thickness": f"{fat} cm", "electrodes.grid": grid, "pool.fires_at": [0]}
        result = run(pool_job(changes | {"time.end": "15 ms", "recording.montage": "single-differential"}))
        found.append((result.amplitude_map()[0, 0], result.median_frequency()[0]))
    assert (np.diff(found, axis=0) < 0).all()


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def validated(root):
    import mne_bids

    command = [Path(sys.executable).with_name("bids-validator-deno"), root, "--json"]
    issues = json.loads(subprocess.run(command, capture_output=True, timeout=120).stdout)["issues"]["issues"]
    assert not [issue for issue in issues if issue["severity"] == "error"]
    return mne_bids.read_raw_bids(
        mne_bids.get_bids_path_from_fname(next(root.rglob("*.bdf"))), verbose="error"
    )


def test_bids_is_valid_and_reads_back(contraction, tmp_path):
    settings = {"montage": "single-differential", "noise": "1 uV"}
    assert hpcsim.export(contraction, "bids", tmp_path / "b", **settings) == []
    raw, own = validated(tmp_path / "b"), contraction.recording(**settings)
    assert (raw.info["sfreq"], raw.ch_names, set(raw.get_channel_types())) == (2048, own.channels, {"emg"})
    assert np.abs(1e3 * raw.get_data().T - own.samples).max() < 1e-6 * max(1e-3, np.abs(own.samples).max())
    events = [row for row in table(next(tmp_path.rglob("*events.tsv"))) if row["unit_id"] == "2"]
    assert [1e3 * float(row["onset"]) for row in events] == pytest.approx(contraction.discharges[2])
    assert table(next(tmp_path.rglob("*electrodes.tsv")))[-1]["group"] == "needles.=a b<i>"
    assert float(table(next(tmp_path.rglob("motor_units.tsv")))[3]["fibre_radius"]) == pytest.approx(55)
    hpcsim.export(contraction, "bids", tmp_path / "b", overwrite=True, rate="500 Hz")
    (tmp_path / "b/sub-01/notes.txt").write_text("mine")
    with pytest.raises(hpcsim.InputError, match="holds more than an earlier export"):
        hpcsim.export(contraction, "bids", tmp_path / "b", overwrite=True)


def test_three_milliseconds_export_and_so_does_a_stored_run(run, tmp_path):
    result = run(pool_job({"pool.fires_at": [0], "solver.lead_fields": False}))
    hpcsim.export(result, "bids", tmp_path / "b")
    raw = validated(tmp_path / "b")
    assert raw.info["sfreq"] == 2048
    assert 1e3 * raw.get_data().T[:7] == pytest.approx(result.recording().samples, abs=1e-7)  # 24 bits
    stored = shutil.copytree(
        next((ROOT / "tests/stored/format-1").rglob("summary.json")).parent, tmp_path / "old"
    )
    hpcsim.export(stored, "bids", tmp_path / "c")
    assert hpcsim.write_report(stored).stat().st_size > 10_000


OPENHDEMG = """
import json, sys, numpy as np, openhdemg.library as emg
file = emg.emg_from_customcsv(sys.argv[1], fsamp=2048)
file["RAW_SIGNAL"] = file["RAW_SIGNAL"].iloc[:, :64]
columns = emg.sort_rawemg(file, code="GR04MM1305", orientation=180)
rms = [np.sqrt((column**2).mean()).tolist() for column in columns.values()]
print(json.dumps([[own.tolist() for own in file["MUPULSES"]], rms, file["REF_SIGNAL"][0].max()]))
"""


def test_openhdemg_reads_the_same_discharges_and_grid(contraction, tmp_path):
    python = ROOT / ".env/openhdemg/bin/python"
    if not python.exists():
        lacking("needs openhdemg in .env/openhdemg, as .ci/run installs it")
    hpcsim.export(contraction, "openhdemg", tmp_path / "o.csv")
    done = subprocess.run(
        [python, "-c", OPENHDEMG, tmp_path / "o.csv"], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    pulses, rms, drive = json.loads(done.stdout.splitlines()[-1])
    for found, times in zip(pulses, contraction.discharges.values(), strict=True):
        assert found == pytest.approx(2.048 * times, abs=1)
    assert np.array(rms) == pytest.approx(1e3 * contraction.amplitude_map(), rel=1e-5, nan_ok=True)
    assert drive == 30


def test_openhdemg_sorts_the_grid_that_it_does_not_know_as_the_manual_says():
    python = ROOT / ".env/openhdemg/bin/python"
    if not python.exists():
        lacking("needs openhdemg in .env/openhdemg, as .ci/run installs it")
    recipe = re.search(r"```python\n(order = .*?)```", (ROOT / "docs/emg.md").read_text(), re.DOTALL)[1]
    script = (
        "import openhdemg.library as emg, pandas\nfile = {'RAW_SIGNAL': pandas.DataFrame([range(32)])}\n"
        f"{recipe}\nprint([column.iloc[0].astype(int).tolist() for column in columns.values()])"
    )
    done = subprocess.run([python, "-c", script], capture_output=True, text=True, timeout=200)
    grid = ElectrodesSection.model_validate({"grid": {"model": "GR10MM0804", "centre": cm(0, 0, 0)}}).grid
    assert done.stdout.splitlines()[-1:] == [str(grid.layout.tolist())], done.stderr


@pytest.mark.long
def test_the_report_opens_offline_and_keeps_text_as_text(contraction, tmp_path):
    page = hpcsim.write_report(contraction)
    text = page.read_text()
    assert "<script" not in text and "<i>" not in text and "&lt;script&gt;" in text
    assert set(re.findall(r'(?:src|href)="(\w+)', text)) == {"data"}
    assert len(re.findall("<img", text)) == 6 and "image/gif" in text
    if not shutil.which("chromium"):
        lacking("needs Chromium")
    flags = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking --dump-dom"
    command = ["chromium", *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND", "--enable-logging=stderr"]
    command += [f"--user-data-dir={tmp_path}", page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout.count("<img"), "CONSOLE" in done.stderr) == (0, 6, False)


@pytest.mark.parametrize("settings", [sheet_job({"space": {}}), cell_job()], ids=lambda job: job["model"])
def test_any_model_has_a_report(run, settings):
    result = run(settings)
    assert hpcsim.write_report(result).read_text().count("<img") == 2
    run(settings, result.directory, overwrite=True)
    assert not (result.directory / "report.html").exists()


@pytest.mark.long
@pytest.mark.alone
def test_the_limb_tutorial(cli, tmp_path):
    """Its commands and its job as they stand, with fewer and coarser parts."""
    text = (ROOT / "docs/limb-tutorial.md").read_text()
    small = {
        "mesh.size_factor": 2.5,
        "space.cables": 16,
        "time.end": "0.5 s",
        "electrodes.grid.model": "GR10MM0804",
    }
    small |= {f"muscles.{name}.pool.units": 3 for name in ("flexor", "extensor")}
    write_job(
        tmp_path / "mri.toml",
        changed(tomllib.loads(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1]), small),
    )
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for words in map(shlex.split, block.splitlines()):
            done = cli(*words[1:], command=[Path(sys.executable).with_name(words[0])])
            assert done.returncode == 0, done.stderr
    done = cli("-c", re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], command=[sys.executable])
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["flexor", "extensor"]
    assert "Crosstalk" in (tmp_path / "runs/mri/report.html").read_text() and (tmp_path / "mri.png").is_file()


@pytest.mark.long
def test_the_tutorial(cli, tmp_path):
    """Its commands as they stand, on a smaller muscle."""
    text = (ROOT / "docs/tutorial.md").read_text()
    lines = [line for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) for line in block.splitlines()]
    for words in (shlex.split(line, comments=True) for line in lines):
        done = cli(*words[1:], command=[Path(sys.executable).with_name(words[0])])
        assert done.returncode == 0, done.stderr
        if words[1] == "example":
            small = {
                "pool.units": 3,
                "mesh.spacing": {"along": "0.8 mm", "across": "6 mm"},
                "time.step": "0.1 ms",
            }
            small |= {"time.end": "2 s", "pool.territory_radius": cm(0.7, 0.9), "electrodes.grid.diameter": 0}
            settings = tomllib.loads((tmp_path / "contraction.toml").read_text())
            write_job(tmp_path / "contraction.toml", changed(settings, small))
    script = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    assert cli("-c", script, command=[sys.executable]).returncode == 0
    assert len(lines) > 4 and list(tmp_path.glob("*/sub-01/emg/*.bdf"))
