"""Stopping and continuing."""

import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
from helpers import (
    box,
    cm,
    difference,
    log_says,
    small_job,
    snapshot,
    start_command,
    wait_for,
    write_gmsh,
    write_job,
)
from mpi4py import MPI

import hpcsim
from hpcsim.parallel.seal import seal

OFTEN = {"checkpoint.every": "0.5 ms"}
LONG = {"time.end": "25 ms", "motor_units.1.fires_at": ["0 ms", "14 ms"], "output.every": "5 ms"}


def emg_bytes(result):
    return (result.directory / "emg.csv").read_bytes()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"electrodes.rate": "2048 Hz"},
        {"electrodes.rate": "100 kHz"},
        {"time.scheme": "godunov", "space.mass": "consistent"},
        {"solver.method": "monolithic", "solver.first_guess": "last"},
        {"coupling": "one-way", "motor_units.2.membrane": "fitzhugh-nagumo"},
    ],
    ids=str,
)
def test_a_run_in_pieces_gives_the_same_bytes(run, tmp_path, changes):
    whole = run(small_job(changes | {"time.end": "1.5 ms"}))
    for end in (0.025, 0.488, 0.5, 0.91, 1.5):
        pieces = run(small_job(changes | {"time.end": f"{end} ms"}), tmp_path / "pieces", restart=True)
    assert pieces.summary["resumed_from_step"] == 37
    assert emg_bytes(pieces) == emg_bytes(whole)
    assert np.array_equal(pieces.field("Vm"), whole.field("Vm"))
    assert len(list(pieces.directory.glob("checkpoints/*"))) == 2


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    process = start_command("run", write_job(folder / "long.toml", small_job(LONG)), "-n", 2, cwd=folder)
    assert process.communicate()[0].count("finished") == 1
    return folder / "long.toml", hpcsim.open_result(folder / "runs/long")


@pytest.mark.alone
@pytest.mark.long
def test_signals_stop_two_ranks_with_a_checkpoint(cli, tmp_path, long_run):
    job, whole = long_run
    out, reached = tmp_path / "out", 0
    for turn, number in enumerate([signal.SIGUSR1, signal.SIGTERM, signal.SIGINT], start=1):
        process = start_command("run", job, "-n", 2, "--out", out, "--restart", cwd=tmp_path)
        wait_for(log_says(out, "of set-up", turn))
        process.send_signal(number)
        said = process.communicate(timeout=60)[0]
        assert process.returncode == 75, said
        assert f"stopped by {number.name}" in said
        summary = hpcsim.open_result(out).summary
        assert (summary["status"], summary["resumed_from_step"]) == ("stopped", reached)
        reached = summary["steps"]
    for ranks in (1, 3):
        shutil.copytree(out, tmp_path / f"on-{ranks}")
        assert (
            cli(
                "run", job, "-n", ranks, "--out", f"on-{ranks}", "--restart", "--set=time.end=16ms"
            ).returncode
            == 0
        )
        assert difference(hpcsim.open_result(tmp_path / f"on-{ranks}").emg, whole.emg[:161]) < 1e-3
    assert cli("run", job, "-n", 2, "--out", out, "--restart").returncode == 0
    assert (out / "emg.csv").read_bytes() == emg_bytes(whole)


def test_the_wall_clock_checkpoints_and_stops(run):
    result = run(small_job({"time.end": "100 s", "checkpoint.every_wall": "0.2 s"}), max_wall="4 s")
    assert result.summary["status"] == "stopped"
    assert result.summary["checkpoints"] > 1 or result.summary["steps"] == 1
    assert result.time_ms[-1] == pytest.approx(result.summary["steps"] // 4 / 10)


@pytest.mark.long
def test_a_second_job_is_refused_and_a_dead_one_blocks_nothing(cli, tmp_path, job_file):
    first = start_command(
        "run", job_file, "--set=time.end=100s", "--set=checkpoint.every=0.5ms", cwd=tmp_path
    )
    try:
        wait_for(log_says(tmp_path / "runs/small", "checkpoint"))
        second = cli("run", job_file, "--overwrite")
        assert first.poll() is None
    finally:
        first.kill()
        first.communicate()
    assert second.returncode == 2
    assert f"in use by another job (process {first.pid}" in second.stderr
    assert cli("run", job_file, "--restart", "--set=time.end=100s", "--max-wall=1s").returncode == 75


def truncate(path):
    path.write_bytes(path.read_bytes()[:-1000])


def flip(place):
    def damage(path):
        content = bytearray(path.read_bytes())
        content[place if isinstance(place, int) else int(place * len(content))] ^= 4
        path.write_bytes(content)

    return damage


@pytest.mark.parametrize(
    "damage", [truncate, lambda path: path.write_bytes(b""), *map(flip, (20, 300, 530, 0.5, -1))]
)
def test_a_damaged_checkpoint_is_passed_over(run, tmp_path, damage):
    out = run(small_job(OFTEN | {"time.end": "1 ms"})).directory
    damage(out / "checkpoints/0000000040.h5")
    job = small_job(OFTEN | {"time.end": "1.5 ms"})
    result = run(job, out, restart=True)
    assert result.summary["resumed_from_step"] == 20
    assert "0000000040.h5: it is damaged" in result.summary["warnings"][0]
    assert emg_bytes(result) == emg_bytes(run(job))
    assert result.field_times_ms == pytest.approx([0, 1, 1.5])


def test_with_no_sound_checkpoint_nothing_is_touched(run):
    out = run(small_job(OFTEN | {"time.end": "1 ms"})).directory
    for path in out.glob("checkpoints/*.h5"):
        truncate(path)
    before = snapshot(out)
    with pytest.raises(hpcsim.InputError, match="none of the checkpoints"):
        run(small_job(), out, restart=True)
    assert snapshot(out) == before


def test_results_whose_checkpoints_were_deleted_are_kept(run):
    out = run(small_job({"time.end": "0.1 ms"})).directory
    shutil.rmtree(out / "checkpoints")
    before = snapshot(out)
    with pytest.raises(hpcsim.InputError, match="are gone"):
        run(small_job(), out, restart=True)
    assert snapshot(out) == before


def test_reordered_grids_are_other_electrodes(run):
    grids = {
        name: {"rows": 1, "columns": 1, "spacing": "2 mm", "centre": cm(x, 0.4, 0.8)}
        for name, x in (("a", 1), ("b", 1.5))
    }
    out = run(small_job({"electrodes.grids": grids, "time.end": "0.1 ms"})).directory
    run(
        small_job({"electrodes.grids": dict(reversed(grids.items())), "time.end": "0.2 ms"}),
        out,
        restart=True,
    )
    assert (out / "emg.until-4.csv").exists()


def test_rows_that_were_lost_are_computed_again(run):
    out = run(small_job(OFTEN | {"time.end": "1 ms"})).directory
    (out / "emg.csv").write_bytes((out / "emg.csv").read_bytes()[:-50])
    assert emg_bytes(run(small_job(), out, restart=True)) == emg_bytes(run(small_job()))


def test_a_newer_checkpoint_format_is_refused(run):
    out = run(small_job({"time.end": "0.1 ms"})).directory
    with h5py.File(out / "checkpoints/0000000004.h5", "r+") as file:
        file.attrs["version"] = 2
    seal(MPI.COMM_SELF, out / "checkpoints/0000000004.h5")
    with pytest.raises(hpcsim.InputError, match="checkpoint format 2"):
        run(small_job(), out, restart=True)


def test_a_finished_run_is_left_alone_and_other_physics_is_refused(run):
    out = run(small_job({"time.end": "0.5 ms"})).directory
    before = snapshot(out)
    for end in ("0.5 ms", "500 us", "0.2 ms"):
        assert run(small_job({"time.end": end}), out, restart=True).summary["steps"] == 20
    for key, value in {"motor_units.2.Am": "300 /cm", "time.step": "0.02 ms", "mesh.spacing": "1 mm"}.items():
        with pytest.raises(hpcsim.InputError, match=f"{key} was"):
            run(small_job({key: value}), out, restart=True)
    assert snapshot(out) == before


def test_a_mesh_file_may_move_but_not_change(run, tmp_path):
    source = box((2, 0.8, 0.6), (0.1, 0.2, 0.2), [("fat", 0.2)])
    out = run(small_job({"mesh": write_gmsh(tmp_path / "a.msh", source), "time.end": "0.1 ms"})).directory
    (tmp_path / "a.msh").unlink()
    run(small_job({"mesh": write_gmsh(tmp_path / "b.msh", source), "time.end": "0.2 ms"}), out, restart=True)
    source.points[30, 0] += 1e-4
    for end in ("0.2 ms", "1 ms"):
        with pytest.raises(hpcsim.InputError, match=r"mesh\.file: this is not the mesh"):
            run(
                small_job({"mesh": write_gmsh(tmp_path / "b.msh", source), "time.end": end}),
                out,
                restart=True,
            )


def test_output_and_solver_settings_may_change(run):
    whole, out = run(small_job()), run(small_job({"time.end": "1 ms"})).directory
    changes = {"electrodes.rate": "5 kHz", "output.fields": ["Vm_1"], "solver.method": "monolithic"}
    slower = run(small_job(changes | {"time.end": "2 ms"}), out, restart=True)
    assert difference(slower.emg, whole.emg[[*range(11), *range(12, 21, 2)]]) < 1e-3
    kept = emg_bytes(slower)
    moved = run(small_job({"electrodes.points": [cm(1.5, 0.4, 0.3)]}), out, restart=True)
    assert (out / "emg.until-80.csv").read_bytes() == kept
    assert difference(moved.emg[:, 0], whole.emg[20:, 2]) < 1e-3


def test_a_new_job_starts_from_another_runs_state(run):
    whole, first = run(small_job()), run(small_job({"time.end": "1 ms"}))
    quiet = {"start_from": str(first.directory), "motor_units.1.fires_at": [], "motor_units.2.fires_at": []}
    assert difference(run(small_job(quiet | {"time.end": "2 ms"})).emg, whole.emg[10:]) < 1e-3
    with pytest.raises(hpcsim.InputError, match=r"the motor units, .* differ"):
        run(small_job(quiet | {"motor_units.1.territory.radius": "1.5 mm"}))
    with pytest.raises(hpcsim.InputError, match="would replace"):
        run(small_job(quiet), first.directory, overwrite=True)


@pytest.mark.parametrize(("room", "victim"), [(300_000, "checkpoints/0000000120.h5"), (50_000, "mesh.h5")])
def test_a_write_that_finds_no_room_leaves_the_last_checkpoint_sound(run, room, victim):
    """A limit on the size of files stands in for a full disk, which only root could make."""
    changes = {} if victim == "mesh.h5" else {"output.fields": []}
    out = run(small_job(changes | {"time.end": "1 ms"})).directory
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(hpcsim.RunError, match=f"cannot write .*{victim}: File too large"):
            run(small_job(changes), out, restart=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in out.glob("checkpoints/*")] == ["0000000040.h5"]
    assert emg_bytes(run(small_job(changes), out, restart=True)) == emg_bytes(run(small_job(changes)))
