"""Scripts for SLURM, and scaling studies on this machine."""

import csv
import json
import re
import subprocess

import pytest
from helpers import ROOT, clean_environment, small_job, write_job

import hpcsim
from hpcsim.batch.site import load_site
from hpcsim.batch.slurm import USUAL_LONGEST_ARRAY, in_arrays
from hpcsim.batch.sweeps import combinations
from hpcsim.support.machine import allowed_cores


def test_a_dry_run_prints_the_script_and_writes_nothing(cli, job_file, tmp_path):
    done = cli("submit", job_file, "-n", 256, "--site", "modules", "--time", "90min", "--dry-run")
    lines = done.stdout.splitlines()
    for option in (
        "ntasks=256",
        "time=1:30:00",
        "signal=B:USR1@600",
        "account=my-project",
        "open-mode=append",
    ):
        assert f"#SBATCH --{option}" in lines
    assert "module load gcc openmpi petsc hdf5-parallel python || exit 1" in lines
    assert subprocess.run(["bash", "-n"], input=done.stdout, text=True).returncode == 0
    assert list(tmp_path.iterdir()) == [job_file]


def test_odd_names_reach_the_job_unchanged(cli, tmp_path):
    name = 'it\'s $HOME `date` "{{job}}" 100%; *'
    job = write_job(tmp_path / f"{name}.toml", small_job({"time.end": "0.1 ms"}))
    (tmp_path / "site.toml").write_text('launcher = "env"')
    script = cli("submit", job, "--site=site.toml", "--set=motor_units.1.Am=450 /cm", "--dry-run").stdout
    assert subprocess.run(["bash", "-c", script], cwd="/", env=clean_environment()).returncode == 0
    assert hpcsim.open_result(tmp_path / "runs" / name).job["motor_units"][0]["Am"] == "450 /cm"


@pytest.mark.parametrize("path", sorted((ROOT / "slurm/sites").glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_profiles_load(path):
    assert load_site(path.stem) == load_site(str(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('partiton = "a"', "did you mean 'partition'"),
        ('account = "a\\nb"', "account"),
        ('time = "12"', "needs a unit"),
    ],
)
def test_mistakes_in_a_profile_are_named(tmp_path, text, message):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(hpcsim.InputError, match=message):
        load_site(str(tmp_path / "site.toml"))


def test_sweeps_combine():
    assert combinations(["a=1, 2", 'b=["1,5", 2],x']) == [
        ["a=1", 'b=["1,5", 2]'],
        ["a=1", "b=x"],
        ["a=2", 'b=["1,5", 2]'],
        ["a=2", "b=x"],
    ]


def test_a_long_sweep_is_split_into_arrays_that_slurm_takes(cli, job_file, tmp_path):
    for name, line in (("scontrol", "echo 'MaxArraySize            = 3'"), ("sbatch", "echo 7")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    done = cli("submit", job_file, "--sweep=recording.seed=1,2,3,4,5", "--out=o", env={"PATH": str(tmp_path)})
    assert done.stdout.count("submitted job 7") == 3, done.stderr
    scripts = [(tmp_path / "o" / name).read_text() for name in ("job.sbatch", "job-2.sbatch", "job-3.sbatch")]
    assert [re.search(r"--array=(.*)", script)[1] for script in scripts] == ["1-2", "1-2", "1-1"]
    assert re.findall(r"o/00(\d).*seed=(\d)", "".join(scripts)) == [(k, k) for k in "12345"]
    assert [len(runs) for runs in in_arrays([None] * 2500, USUAL_LONGEST_ARRAY).values()] == [1000, 1000, 500]


def test_every_value_of_a_sweep_is_checked_before_submitting(cli, job_file):
    done = cli("submit", job_file, "--sweep", "tissue.Am=400/cm,500", "--dry-run")
    assert done.returncode == 2
    assert "tissue.Am: 500 needs a unit" in done.stderr


@pytest.mark.parametrize(("kind", "ranks"), [("strong", [1, 2]), ("weak", [1, 4])])
@pytest.mark.alone
@pytest.mark.long
def test_a_scaling_study(cli, job_file, tmp_path, kind, ranks):
    done = cli(
        "scale", kind, job_file, "--ranks", ",".join(map(str, ranks)), "--set=time.end=0.25ms", "--out=study"
    )
    assert done.returncode == 0, done.stderr
    first, last = csv.DictReader((tmp_path / "study/scaling.csv").read_text().splitlines())
    growth = int(last["unknowns"]) / int(first["unknowns"])
    assert growth == 1 if kind == "strong" else 3.2 < growth < 4.5
    times = [
        json.loads((tmp_path / f"study/ranks-{n}/summary.json").read_text())["seconds"]["stepping"]
        for n in ranks
    ]
    assert float(last["efficiency"]) == pytest.approx(times[0] / times[1] * growth / ranks[1], rel=1e-4)
    assert (first["efficiency"], last["oversubscribed"]) == (
        "1",
        str(ranks[1] > len(allowed_cores())).lower(),
    )
    assert (tmp_path / "study/scaling.png").exists()
