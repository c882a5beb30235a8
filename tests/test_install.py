"""The package works away from the checkout."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT, run_command


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_an_installed_copy_runs_its_example(tmp_path, source):
    offline = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    pip = [sys.executable, "-m", "pip"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, ROOT], check=True)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", *offline, "--target", site, package], check=True)
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": os.fspath(site)}}
    home = run_command("-c", "import hpcsim; print(hpcsim.__file__)", command=[sys.executable], **options)
    assert home.stdout.startswith(str(site))
    options["command"] = [site / "bin/hpcsim"]
    assert run_command("example", "arm", **options).returncode == 0
    assert "#SBATCH" in run_command("submit", "arm.toml", "--site=conda", "--dry-run", **options).stdout
    done = run_command(
        "run", "arm.toml", "-n", 2, "--set=time.end=0.1ms", "--set=mesh.spacing.across=4mm", **options
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "runs/arm/emg.png").exists()
