"""Against a real one-node SLURM, which these tests start and stop themselves."""

import csv
import os
import re
import shutil
import subprocess
import sys
import tempfile

import pytest
from helpers import ROOT, lacking, log_says, pool_job, small_job, wait_for, write_job

import hpcsim

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("alone")]  # one group, so they share one SLURM


@pytest.fixture(scope="module")
def slurm():
    programs = ("sbatch", "slurmctld", "slurmd", "munged")
    missing = [name for name in programs if not shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")]
    if missing or os.geteuid() != 0:
        reason = f"needs root and Debian's slurm-wlm and munge; missing: {', '.join(missing) or 'root'}"
        lacking(reason)
    with tempfile.TemporaryDirectory(prefix="slurm") as folder:  # short, for the sockets in it
        subprocess.run([ROOT / "slurm/local-slurm", "start", folder], check=True, timeout=120)
        try:
            yield {"SLURM_CONF": f"{folder}/slurm.conf", "HPCSIM_SITE": "local"}
        finally:
            subprocess.run([ROOT / "slurm/local-slurm", "stop", folder], check=True, timeout=120)


def ask(slurm, *command):
    return subprocess.run(
        command, env=os.environ | slurm, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True
    ).stdout


def wait_until_idle(slurm):
    wait_for(lambda: not ask(slurm, "squeue", "--noheader"), seconds=240, pause=0.3)


def submit(cli, slurm, *arguments):
    done = cli(*arguments, env=slurm)
    assert done.returncode == 0, done.stderr
    return re.search(r"submitted jobs? (\d+)", done.stdout)[1]


@pytest.mark.alone
def test_a_signalled_job_is_requeued_and_finishes_with_the_right_result(cli, slurm, tmp_path):
    job = write_job(
        tmp_path / "my job's.toml",
        small_job(
            {
                "time.end": "150 ms",
                "motor_units.1.fires_at": [f"{15 * k} ms" for k in range(10)],
                "output.every": "10 ms",
            }
        ),
    )
    out = tmp_path / "runs" / "my job's"
    number = submit(cli, slurm, "submit", job, "-n", 2)
    wait_for(log_says(out, "of set-up"))
    ask(slurm, "scancel", "--batch", "--signal=USR1", number)
    wait_until_idle(slurm)
    log = next(out.glob("*.out")).read_text()
    assert re.search("stopped by SIGUSR1.*requeueing.*resuming from step.*finished", log, re.DOTALL), log
    assert re.search(
        "JobState=COMPLETED.*Restarts=1", ask(slurm, "scontrol", "show", "job", number), re.DOTALL
    )
    summary = hpcsim.open_result(out).summary
    assert (summary["status"], summary["ranks"]) == ("finished", 2)
    assert 0 < summary["resumed_from_step"] < summary["steps"]
    assert cli("run", job, "-n", 2, "--out", "whole").returncode == 0
    assert (out / "emg.csv").read_bytes() == (tmp_path / "whole/emg.csv").read_bytes()
    assert cli("submit", job, env=slurm).returncode == 2


@pytest.mark.alone
@pytest.mark.parametrize("launcher", ["srun --mpi=pmi2", "mpiexec -launcher fork -n {ranks}"])
def test_a_cancelled_job_checkpoints_and_stays_cancelled(cli, slurm, job_file, tmp_path, launcher):
    (tmp_path / "site.toml").write_text(f'launcher = "{launcher}"')
    number = submit(cli, slurm, "submit", job_file, "-n", 2, "--set=time.end=100s", "--site=site.toml")
    wait_for(log_says(tmp_path / "runs/small", "of set-up"))
    ask(slurm, "scancel", number)
    wait_until_idle(slurm)
    assert "JobState=CANCELLED" in ask(slurm, "scontrol", "show", "job", number)
    assert hpcsim.open_result(tmp_path / "runs/small").summary["status"] == "stopped"


def test_a_job_whose_set_up_takes_all_its_time_is_not_requeued(cli, slurm, job_file, tmp_path):
    (tmp_path / "site.toml").write_text('time = "5 min"\nmargin = "299 s"')
    number = submit(cli, slurm, "submit", job_file, "--site=site.toml")
    wait_until_idle(slurm)
    assert "no progress" in next(tmp_path.glob("runs/small/*.out")).read_text()
    assert re.search("JobState=FAILED.*Restarts=0", ask(slurm, "scontrol", "show", "job", number), re.DOTALL)


def test_a_split_launch_is_noticed_within_an_interactive_shell(slurm, tmp_path):
    asked = f"{sys.executable} -c 'from hpcsim.support.machine import *; print(launched_sizes())'"
    (tmp_path / "session.sh").write_text(f"{asked}\nsrun --overlap --mpi=none -n 2 {asked}")
    shown = ask(slurm, "script", "-qc", f"srun --mpi=none -n 2 --pty bash {tmp_path}/session.sh", "/dev/null")
    assert re.findall(r"\{.*\}", shown) == ["{}", *["{'SLURM_STEP_NUM_TASKS': 2}"] * 2]


def test_a_sweep_runs_as_an_array(cli, slurm, job_file, tmp_path):
    submit(cli, slurm, "submit", job_file, "--set=time.end=0.2ms", "--sweep=tissue.Am=450/cm,550 /cm")
    wait_until_idle(slurm)
    assert cli("submit", job_file, "--sweep=tissue.Am=550 /cm,450/cm", "--restart", env=slurm).returncode == 2
    results = [hpcsim.open_result(tmp_path / "runs/small" / name) for name in ("001", "002")]
    assert [(r.summary["status"], r.job["tissue"]["Am"]) for r in results] == [
        ("finished", "450 /cm"),
        ("finished", "550 /cm"),
    ]
    assert (tmp_path / "runs/small/sweep.csv").read_text().splitlines()[:2] == ["run,tissue.Am", "001,450/cm"]


def test_action_potentials_come_from_an_array(cli, slurm, tmp_path):
    changes = {"electrodes": {"points": [["1 cm", "5 mm", "8 mm"]]}, "pool.units": 3}
    submit(cli, slurm, "submit", write_job(tmp_path / "pool.toml", pool_job(changes)), "--muaps", 2)
    wait_until_idle(slurm)
    added = hpcsim.synthesize(tmp_path / "runs/pool-muaps", tmp_path / "sum", {"pool.fires_at": [0]})
    assert [len(times) for times in added.discharges.values()] == [1, 1, 1]
    assert abs(added.emg).max() > 0.001


def test_overwrite_clears_nothing_until_the_job_runs(cli, slurm, job_file, tmp_path):
    assert cli("run", job_file, "--set=time.end=0.1ms").returncode == 0
    (tmp_path / "site.toml").write_text('partition = "absent"')
    refused = cli("submit", job_file, "--overwrite", "--site=site.toml", env=slurm)
    assert (refused.returncode, "invalid partition" in refused.stderr) == (1, True)
    assert hpcsim.open_result(tmp_path / "runs/small").summary["steps"] == 4
    submit(cli, slurm, "submit", job_file, "--overwrite", "--set=time.end=0.05ms")
    wait_until_idle(slurm)
    assert hpcsim.open_result(tmp_path / "runs/small").summary["steps"] == 2


@pytest.mark.alone
def test_a_scaling_study_runs_through_the_queue(cli, slurm, job_file, tmp_path):
    submit(cli, slurm, "scale", "weak", job_file, "--ranks=1,2", "--slurm", "--set=time.end=0.2ms")
    wait_until_idle(slurm)
    rows = list(csv.DictReader((tmp_path / "runs/small-weak/scaling.csv").read_text().splitlines()))
    assert [row["ranks"] for row in rows] == ["1", "2"]
