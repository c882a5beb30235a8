"""The commands as a user meets them."""

import json
import os
import pty
import signal
import subprocess
import sys

import h5py
import meshio
import numpy as np
import pytest
from helpers import (
    HPCSIM,
    ROOT,
    box,
    clean_environment,
    cm,
    difference,
    run_command,
    small_job,
    write_gmsh,
    write_job,
)

import hpcsim


def test_a_run_leaves_its_files_and_its_job_runs_again(cli, job_file, tmp_path):
    done = cli("run", job_file.name, "-n", 2, "--set", "time.end=2ms", "--", "-ksp_rtol", "1e-4")
    assert (done.returncode, done.stderr) == (0, "")
    assert "step 80/80" in done.stdout
    assert "\x1b" not in done.stdout
    out = tmp_path / "runs" / "small"
    result = hpcsim.open_result(out)
    summary = result.summary
    assert [summary[key] for key in ("status", "ranks", "steps", "resumed_from_step")] == [
        "finished",
        2,
        80,
        0,
    ]
    assert summary["seconds"]["total"] >= summary["seconds"]["setup"] + summary["seconds"]["stepping"]
    assert (out / "emg.csv").read_text().startswith("time_ms,e1,e2,e3\n0,")
    assert result.time_ms == pytest.approx(np.arange(21) / 10)
    assert (out / "emg.png").read_bytes().startswith(b"\x89PNG")
    for path in out.rglob("*.h5"):
        with h5py.File(path) as file:
            assert file.attrs["version"] == 1
            assert "multidomain" in file.attrs["job"]

    with meshio.xdmf.TimeSeriesReader(out / "fields.xdmf") as reader:
        points, cells = reader.read_points_cells()
        time, on_nodes, on_cells = reader.read_data(2)
    assert (reader.num_steps, time, cells[0].type) == (3, 2, "hexahedron")
    assert set(on_cells["region"][0]) == {0, 1}
    electrode = np.linalg.norm(points - [1.52, 0.4, 0.8], axis=1).argmin()
    assert on_nodes["phi"][electrode] == result.field("phi")[electrode]
    assert on_nodes["Vm"].max() > 0

    assert cli("run", out / "job.toml", "-n", 2, "--out", "again").returncode == 0
    assert (tmp_path / "again" / "emg.csv").read_bytes() == (out / "emg.csv").read_bytes()


@pytest.mark.parametrize("solver", [{"lead_fields": False}, {"rtol": 1e-10}], ids=str)
def test_fields_and_electrodes_agree(run, solver):
    changes = {"electrodes.points": [cm(1.2, 0.4, 0.8)], "output.fields": ["phi", "Vm_2"], "solver": solver}
    result = run(small_job(changes))
    node = np.linalg.norm(result.points - [1.2, 0.4, 0.8], axis=1).argmin()
    assert result.field_times_ms == pytest.approx([0, 1, 2, 3])
    assert [result.field("phi", k)[node] for k in range(4)] == pytest.approx(result.emg[::10, 0], abs=1e-7)
    assert (result.field("Vm_2", 0) == -75).all()


def test_cells_of_several_kinds_open_together(run, tmp_path):
    source = box((2, 0.8), (0.05, 0.2))
    quads = source.cells[0].nodes
    triangles = quads[40:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    meshio.write(
        tmp_path / "m.vtu", meshio.Mesh(source.points, [("quad", quads[:40]), ("triangle", triangles)])
    )
    changes = {"mesh": {"file": "m.vtu", "unit": "cm"}, "body": None, "electrodes": None, "time.end": "1 ms"}
    result = run(small_job(changes | {"motor_units": [{"fires_at": ["0 ms"]}]}))
    with meshio.xdmf.TimeSeriesReader(result.directory / "fields.xdmf") as reader:
        cells = reader.read_points_cells()[1]
    assert [(block.type, len(block)) for block in cells] == [("quad", 40), ("triangle", 240)]
    assert (result.directory / "fields.png").exists()


def test_a_terminal_gets_a_progress_bar(job_file, tmp_path):
    ours, theirs = pty.openpty()
    command, environment = [*HPCSIM, "run", job_file, "-n", "2"], clean_environment({"TERM": "xterm"})
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdin=subprocess.DEVNULL, stdout=theirs
    ) as process:
        os.close(theirs)
        shown = b""
        while b"finished" not in shown:
            shown += os.read(ours, 65536)
    os.close(ours)
    assert process.returncode == 0
    assert "━" in shown.decode()
    assert b" left" in shown
    assert "step 120/120" in (tmp_path / "runs/small/run.log").read_text()


def inverted_mesh(folder):
    source = box((2, 0.8, 0.6), (0.2,) * 3, [("fat", 0.2)], "tetrahedra")
    source.points[np.linalg.norm(source.points - (1, 0.4, 0.2), axis=1).argmin(), 0] += 0.25
    return write_gmsh(folder / "inverted.msh", source)


BAD_JOBS = {
    "unit": ({"tissue.sigma_e.along": "6.7 mS"}, "tissue.sigma_e: along: wrong unit 'mS'"),
    "key": ({"time.ende": "1 ms"}, "time.ende: unknown key; did you mean 'end'?"),
    "file": ({"mesh": {"file": "absent.msh", "unit": "mm"}}, "absent.msh does not exist"),
    "inverted": ({"mesh": inverted_mesh}, "cells are inverted"),
    "electrode": (
        {"electrodes.points.2": cm(1, 0.4, 5)},
        "electrodes.points.2: (1, 0.4, 5) cm lies 4.2 cm outside",
    ),
    "territory": ({"motor_units.2.territory.through": cm(1, 0.4, 0.79)}, "motor_units.2.territory.through"),
    "fractions": ({"motor_units.2.territory.peak": 1.0}, "above 1"),
}


@pytest.mark.long
@pytest.mark.alone
@pytest.mark.parametrize("case", BAD_JOBS)
def test_bad_input_exits_2_once_and_leaves_nothing(cli, tmp_path, case):
    changes, message = BAD_JOBS[case]
    changes = {key: value(tmp_path) if callable(value) else value for key, value in changes.items()}
    done = cli("run", write_job(tmp_path / "bad.toml", small_job(changes)), "-n", 2)
    assert done.returncode == 2
    assert done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "runs").exists()


GRID = {"rows": 3, "columns": 3, "spacing": "2 mm", "centre": cm(1, 0.4, 0.8)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"body": None}, "body.fat: the mesh has this region"),
        ({"body.fatt.sigma": "1 mS/cm"}, "did you mean 'fat'"),
        ({"boundaries.top.type": "ground"}, "no boundary 'top'"),
        ({"boundaries.zmax": {"type": "current", "current": "1 uA/cm^2"}}, "nowhere to go"),
        ({"electrodes.grid": GRID | {"centre": cm(1, 0.4, 1.2)}}, "further from the skin"),
        ({"electrodes.grid": GRID | {"columns": 7}}, "runs off the edge"),
        ({"motor_units.1.territory": {"through": cm(1, 0.35, 0.3), "radius": "0.1 mm"}}, "holds no node"),
        ({"body.fat.sigma": {"formula": "x - 1", "unit": "S/m"}}, "body.fat.sigma: must be positive"),
        ({"tissue.fibres": {"field": "f"}}, "no field 'f'"),
        ({"tissue.fibres": {"from": "xmin", "to": "ymin"}}, "touch each other"),
        ({"mesh.spacing": "0.1 um"}, "check the units"),
        ({"electrodes.points.2": cm(1, 0.4)}, "electrodes.points.2: a point in a 3D mesh needs three"),
        ({"start_from": "~no-such-user/run"}, "cannot follow the path"),
        ({"start_from": "nowhere"}, "no checkpoint there"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_jobs_that_do_not_fit_their_mesh(run, changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(small_job(changes))


def test_a_run_is_replaced_only_on_request(run, tmp_path):
    brief, out = small_job({"time.end": "0.2 ms"}), tmp_path / "out"
    run(brief, out)
    (out / "notes.txt").write_text("mine")
    before = (out / "emg.csv").read_bytes()
    with pytest.raises(hpcsim.InputError, match="already holds a run"):
        run(brief, out)
    with pytest.raises(hpcsim.InputError, match="outside the body"):
        run(small_job({"electrodes.points.1": cm(9, 9, 9)}), out, overwrite=True)
    assert (out / "emg.csv").read_bytes() == before
    assert len(run(small_job({"time.end": "0.1 ms"}), out, overwrite=True).time_ms) == 2
    assert [path.name for path in out.glob("checkpoints/*")] == ["0000000004.h5"]
    assert (out / "notes.txt").read_text() == "mine"


def test_ctrl_c_during_the_set_up_spares_the_old_run(run, monkeypatch):
    out = run(small_job({"time.end": "0.1 ms"})).directory
    monkeypatch.setattr("hpcsim.support.signals.received", lambda: signal.SIGINT)
    with pytest.raises(hpcsim.RunError, match="is as it was"):
        run(small_job(), out, overwrite=True)
    assert hpcsim.open_result(out).summary["steps"] == 4


def test_check_sizes_a_job_and_warns(cli, job_file, tmp_path):
    done = cli("check", job_file, "--set", "mesh.spacing=1mm")
    assert done.returncode == 0
    for text in ("time.step = 0.025 ms", "1,701 nodes", "memory: about", "too coarse for the wave"):
        assert text in done.stdout
    assert not (tmp_path / "runs").exists()


def test_an_example_comes_with_its_mesh(cli, tmp_path):
    assert "arm " in cli("example").stdout
    assert cli("example", "bend").returncode == 0
    assert cli("check", "bend.toml").returncode == 0
    (tmp_path / "bend.toml").write_text("# mine")
    assert cli("example", "bend").returncode == 2
    assert (tmp_path / "bend.toml").read_text() == "# mine"


@pytest.mark.long
def test_a_converted_mesh_gives_the_same_result(cli, run, tmp_path):
    info = json.loads(cli("mesh", "info", ROOT / "meshes/bend.msh", "--json").stdout)
    assert (info["nodes"], info["cells"], info["regions"]) == (1212, 3600, {"muscle": 2400, "fat": 1200})
    source = box((20, 8, 6), (0.4, 1, 2), [("fat", 2)])
    write_gmsh(tmp_path / "m.msh", source)
    assert cli("mesh", "convert", "m.msh", "m.h5", "--unit", "mm").returncode == 0
    assert cli("mesh", "convert", "m.msh", "m.h5").returncode == 2
    brief = {"time.end": "0.5 ms"}
    original = run(small_job(brief | {"mesh": {"file": "m.msh", "unit": "mm"}}))
    assert difference(run(small_job(brief | {"mesh": {"file": "m.h5"}})).emg, original.emg) < 1e-9


def test_a_launcher_that_does_not_match_mpi_is_noticed(cli, job_file):
    done = cli("run", job_file, env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"})
    assert done.returncode == 2
    assert "--mpi=pmi2" in done.stderr


def test_a_second_run_loads_no_library_that_it_can_do_without(tmp_path, job_file):
    command = [sys.executable, "-X", "importtime", "-m", "hpcsim", "run", job_file, "--overwrite"]
    for _ in range(2):
        done = run_command("--set", "output.picture=false", cwd=tmp_path, command=command)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "numba" in loaded
    assert not loaded & {"pint", "myokit", "matplotlib", "scipy.optimize", "scipy.ndimage", "scipy.integrate"}


def test_the_picture_is_drawn_here_if_the_second_process_has_died(job_file, tmp_path):
    script = (
        "import hpcsim.results.plots.painter as painter; painter._serve = lambda line: None;"
        "from hpcsim.cli.main import main; main()"
    )
    words = ["run", str(job_file), "--out=out", "--set=time.end=0.2ms"]
    subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, check=True, timeout=100)
    assert (tmp_path / "out/emg.png").read_bytes().startswith(b"\x89PNG")
