"""hpcsim replaces only the files that it has written, and notices those that are not as it left them."""

import errno
import fcntl
import shutil
import signal
import sys

import numpy as np
import pytest
from helpers import ROOT, cell_job, cm, difference, pool_job, small_job, snapshot, write_job

import hpcsim
from hpcsim.results.export.bids import task_label

BRIEF = {"time.end": "0.1 ms"}
FLAGS = [{}, {"restart": True}, {"overwrite": True}]


def place(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my own {name}")
    return snapshot(folder)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """41 samples of EMG."""
    job = hpcsim.build_job(small_job({"time.end": "4 ms", "checkpoint.every": "2 ms", "name": "Müller"}))
    return job, hpcsim.run_job(job, tmp_path_factory.mktemp("finished"), quiet=True)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[1].directory, tmp_path / "copy")


def test_a_users_job_mesh_and_log_are_no_run(cli, tmp_path):
    place(tmp_path / "d", "mesh.h5", "run.log")
    write_job(tmp_path / "d/job.toml", small_job(BRIEF))
    before = snapshot(tmp_path)
    done = cli("run", "d/job.toml", "--out", "d", "--restart")
    assert (done.returncode, "no record of writing it" in done.stderr) == (2, True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    "name",
    [
        *("job.toml", "summary.json", "run.log", "mesh.h5", "emg.csv", "emg.png", "fields.xdmf", "fields"),
        *("fields/2024.h5", "checkpoints/1.h5", "emg.until-4.csv", ".lock", "hpcsim-manifest.txt"),
    ],
)
def test_a_file_of_a_users_is_refused_with_any_flag(run, tmp_path, name):
    before = place(tmp_path / "d", name, "fields/fibres.h5" if name == "emg.csv" else "notes.txt")
    for flags in FLAGS:
        with pytest.raises(hpcsim.InputError, match=name) as refusal:
            run(small_job(BRIEF), tmp_path / "d", **flags)
        assert "--restart" not in str(refusal.value)
    assert snapshot(tmp_path / "d") == before


def test_a_copy_of_a_runs_job_makes_no_run(run, copy, tmp_path):
    place(tmp_path / "d", "run.log", "emg.csv")
    shutil.copy(copy / "job.toml", tmp_path / "d")
    with pytest.raises(hpcsim.InputError, match="no record"):
        run(small_job(BRIEF), tmp_path / "d", overwrite=True)


@pytest.mark.parametrize("source", ["new", "tests/stored/format-1"])
def test_files_added_to_a_run_outlive_it(run, copy, tmp_path, source):
    out = copy if source == "new" else shutil.copytree(ROOT / source, tmp_path / "old")
    mine = ["fields/fibres.h5", "checkpoints/notes.h5", "probes.csv", "report.html", "job.sbatch"]
    place(out, *mine)
    run(small_job(BRIEF), out, overwrite=True)
    run(small_job({"time.end": "0.2 ms"}), out, restart=True)
    with pytest.raises(hpcsim.InputError, match=r"probes\.csv would be replaced"):
        run(small_job({"probes.a": cm(1, 0.3, 0.3)}), out, restart=True)
    assert all((out / name).read_text() == f"my own {name}" for name in mine)
    assert [path.name for path in sorted(out.glob("fields/0*"))] == ["000000.h5", "000004.h5", "000008.h5"]


def test_no_output_may_be_an_input(run, copy, tmp_path):
    recording = shutil.copytree(ROOT / "tests/stored/format-1-synthesized", tmp_path / "sum")
    (tmp_path / "link").symlink_to(recording / "synthesized.h5")
    (tmp_path / "mesh.h5").hardlink_to(copy / "mesh.h5")
    before = snapshot(tmp_path)
    for result, out in (
        (recording, "sum/synthesized.h5"),
        (recording, "link"),
        (copy, "copy/fields/000000.h5"),
    ):
        for format in ("openhdemg", "bids"):
            with pytest.raises(hpcsim.InputError, match="which it also reads"):
                hpcsim.export(result, format, tmp_path / out, overwrite=True)
    with pytest.raises(hpcsim.InputError, match="which it also reads"):
        run(small_job({"mesh": {"file": "mesh.h5"}}), copy, overwrite=True)
    assert snapshot(tmp_path) == before


def test_cell_and_mesh_convert_keep_their_inputs(cli, fault, copy):
    model = fault("singularity-sinh") / "m.mmt"
    before = snapshot(model.parent) | snapshot(copy)
    for command in (["cell", model, "--out", model], ["mesh", "convert", copy / "mesh.h5", "copy/mesh.h5"]):
        done = cli(*command, "--overwrite")
        assert (done.returncode, "which it also reads" in done.stderr) == (2, True)
    assert snapshot(model.parent) | snapshot(copy) == before


def test_muaps_and_synthesize_spare_a_users_files(tmp_path):
    library = shutil.copytree(ROOT / "tests/stored/format-1-muaps", tmp_path / "library")
    job = hpcsim.load_job(library / "job.toml", {"pool.units": 1})
    for name in ("muaps.png", "units/0001.h5", "job.toml"):
        place(folder := tmp_path / name.replace("/", "-"), name)
        with pytest.raises(hpcsim.InputError, match="no record"):
            hpcsim.compute_muaps(job, folder, overwrite=True)
    for name in ("synthesized.h5", "summary.json"):
        place(tmp_path / name, name)
        with pytest.raises(hpcsim.InputError, match="no record"):
            hpcsim.synthesize(library, tmp_path / name, overwrite=True)
    with pytest.raises(hpcsim.InputError, match="holds the action potentials"):
        hpcsim.synthesize(library, library, overwrite=True)
    with pytest.raises(hpcsim.InputError, match=r"action potentials of `hpcsim muaps`, and no run"):
        hpcsim.open_result(library)
    place(library, "units/measured.h5")
    hpcsim.compute_muaps(job, library, overwrite=True, quiet=True)
    assert sorted(path.name for path in library.glob("units/*")) == ["0001.h5", "measured.h5"]


def test_submit_and_scale_spare_a_users_files(cli, job_file, tmp_path):
    before = place(tmp_path / "d", "job.sbatch", "scaling.csv")
    place(tmp_path / "bin", "sbatch")
    (tmp_path / "bin/sbatch").chmod(0o755)
    for command in (["submit", job_file], ["scale", "strong", job_file, "--ranks=1"]):
        done = cli(*command, "--out=d", "--overwrite", env={"PATH": str(tmp_path / "bin")})
        assert (done.returncode, "no record" in done.stderr) == (2, True)
    assert snapshot(tmp_path / "d") == before


def test_an_edited_export_stays(finished, tmp_path):
    hpcsim.export(finished[1], "bids", tmp_path / "b")
    assert (tmp_path / "b/sub-01/emg/sub-01_task-Muller_emg.bdf").is_file()
    before = place(tmp_path / "b", "README")
    with pytest.raises(hpcsim.InputError, match="README was added or edited"):
        hpcsim.export(finished[1], "bids", tmp_path / "b", overwrite=True)
    assert snapshot(tmp_path / "b") == before
    place(shutil.copytree(ROOT / "tests/stored/format-1-bids", tmp_path / "c"), "README")
    assert "kept as" in hpcsim.export(finished[1], "bids", tmp_path / "c", overwrite=True)[-1]
    assert (tmp_path / "c.old/README").read_text() == "my own README"


@pytest.mark.parametrize(
    ("name", "label"),
    [("Müller", "Muller"), ("Straße Łódź", "StrasseLodz"), ("Søren Æ", "SorenAe"), ("筋", "simulation")],
)
def test_a_name_keeps_its_letters_as_a_task(name, label):
    assert task_label(name) == label


TERMINATED = """
import os, signal, sys, hpcsim, hpcsim.results.export.bids as bids
bids._write_events = lambda *_: os.kill(os.getpid(), signal.SIGTERM)
hpcsim.export(sys.argv[1], "bids", "exports/b")
"""


def test_a_terminated_export_leaves_no_litter(cli, finished, tmp_path):
    assert (
        cli("-c", TERMINATED, finished[1].directory, command=[sys.executable]).returncode == -signal.SIGTERM
    )
    assert list((tmp_path / "exports").iterdir()) == []


def cut(path, rows=19):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[: 1 + rows]))


def test_a_cut_table_is_noticed(finished, copy, tmp_path):
    cut(copy / "emg.csv")
    for action in (hpcsim.write_report, lambda run: hpcsim.export(run, "bids", tmp_path / "b")):
        with pytest.raises(hpcsim.InputError, match=r"emg\.csv .* 19 of its 41 rows"):
            action(copy)
    with pytest.raises(hpcsim.InputError, match="none of the checkpoints"):
        hpcsim.run_job(finished[0], copy, restart=True)
    shutil.copy(finished[1].directory / "emg.csv", copy)
    cut(copy / "emg.csv", 30)
    mended = hpcsim.run_job(finished[0], copy, restart=True, quiet=True)
    assert "30 of its 41 rows" in mended.summary["warnings"][0]
    assert np.array_equal(mended.emg, finished[1].emg)


@pytest.mark.parametrize(("stored", "table"), [("format-1", "emg"), ("format-1-ions", "currents")])
def test_a_cut_table_of_a_released_run_is_noticed(tmp_path, stored, table):
    out = shutil.copytree(ROOT / "tests/stored" / stored, tmp_path / "old")
    cut(out / f"{table}.csv", 5)
    with pytest.raises(hpcsim.InputError, match=rf"{table}\.csv is not as the run wrote it"):
        hpcsim.write_report(out)
    with pytest.raises(hpcsim.InputError, match="none of the checkpoints"):
        hpcsim.run_job(out / "job.toml", out, restart=True)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("emg.csv", lambda data: b""),
        ("emg.csv", lambda data: data.replace(b",", b";").replace(b".", b",")),
        ("emg.csv", lambda data: data.replace(b"\n0.1,", b"\n#N/A,")),
        ("summary.json", lambda data: data[:300]),
        ("summary.json", lambda data: b"{}"),
        ("job.toml", lambda data: data[: data.index(b"[time]")]),
        ("fields/000080.h5", lambda data: data[:3000]),
        ("mesh.h5", lambda data: data[:3000]),
    ],
)
def test_a_damaged_file_is_named(copy, name, damage):
    (copy / name).write_bytes(damage((copy / name).read_bytes()))
    with pytest.raises(hpcsim.InputError, match=name):
        hpcsim.write_report(copy)


def test_a_run_that_has_been_on_windows_opens(finished, copy):
    for name in ("emg.csv", "job.toml", "summary.json", "hpcsim-manifest.txt"):
        (copy / name).write_bytes((copy / name).read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert np.array_equal(hpcsim.open_result(copy).emg, finished[1].emg)
    assert hpcsim.run_job(finished[0], copy, restart=True, quiet=True).summary["resumed_from_step"] == 0


def test_a_later_end_in_the_runs_own_job_continues_it(copy):
    job = copy / "job.toml"
    job.write_text(job.read_text().replace('end = "4 ms"', 'end = "4.1 ms"'))
    assert hpcsim.run_job(job, copy, restart=True, quiet=True).summary["steps"] == 164


@pytest.mark.long
@pytest.mark.parametrize("rate", ["5 kHz", "20 kHz"])
def test_a_run_exports_after_its_rate_has_changed(run, tmp_path, rate):
    settings = pool_job({"pool.fires_at": [0], "time.end": "8 ms", "electrodes.rate": rate})
    out = run(pool_job({"pool.fires_at": [0]})).directory
    continued = run(settings, out, restart=True)
    assert "interpolated" in hpcsim.export(continued, "bids", tmp_path / "b")[0]
    assert difference(continued.recording().samples, run(settings).recording().samples) < 0.01


def test_a_run_exports_after_its_electrodes_have_changed(run, tmp_path):
    fires = {"motor_units.2.fires_at": ["0.2 ms", "2.5 ms"]}
    out = run(small_job(fires | {"time.end": "1 ms"})).directory
    moved = run(small_job(fires | {"electrodes.points": [cm(1.5, 0.4, 0.3)]}), out, restart=True)
    assert "begins at 1 ms" in hpcsim.export(moved, "bids", tmp_path / "b")[0]
    events = next(tmp_path.glob("b/sub-01/emg/*events.tsv")).read_text().splitlines()[1:]
    assert [row.split("\t")[:3] for row in events] == [["0.0015", "0", "3"]]


@pytest.mark.parametrize("number", [524, errno.ENOLCK])
def test_a_file_system_without_locks_runs_with_a_warning(run, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    summary = run(cell_job({"time.end": "0.2 s"})).summary
    assert (summary["status"], "has no locks" in summary["warnings"][0]) == ("finished", True)


def test_without_fallocate_no_block_is_written_twice(run, monkeypatch, finished):
    monkeypatch.setattr("hpcsim.parallel.hdf5._fallocate", lambda *_: errno.EOPNOTSUPP)
    monkeypatch.delattr("os.posix_fallocate")
    assert np.array_equal(run(small_job(BRIEF)).emg, finished[1].emg[:2])
