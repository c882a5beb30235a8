"""Starts the MPI tests, and jobs in which one rank fails."""

import re
import sys

import pytest
from helpers import ROOT, run_command

from hpcsim.batch.launch import mpi_command, mpi_environment

pytestmark = pytest.mark.alone
SABOTAGE = """
import sys
from mpi4py import MPI
import hpcsim
from hpcsim.models.tissue.model import TissueModel

step = TissueModel.step

def sabotaged(self, done):
    if done == 5 and MPI.COMM_WORLD.rank == 1:
        {}
    return step(self, done)

TissueModel.step = sabotaged
from hpcsim.cli.main import main
main()
"""


# Three ranks crawl on two cores, so they get one case or two of each kind.
ON_THREE = "lines or muscle or discontinuous or share or tetrahedra or region or (ions and time) or balanced"
# A whole suite runs as one command, and can take four minutes on an old processor.
SUITE_SECONDS = 900


@pytest.mark.parametrize(
    ("ranks", "marks", "chosen"),
    [
        pytest.param(2, "not long", "", id="2"),
        pytest.param(2, "long", "", id="2, long", marks=pytest.mark.long),
        pytest.param(3, "", ON_THREE, id="3", marks=pytest.mark.long),
    ],
)
@pytest.mark.timeout(SUITE_SECONDS + 60)
def test_the_mpi_tests(ranks, marks, chosen, tmp_path):
    command = [
        *mpi_command(ranks),
        sys.executable,
        "-m",
        "pytest",
        "--only-mpi",
        "-xq",
        "-n0",
        *("-m", marks, "-k", chosen),
        "-p",
        "no:cacheprovider",
    ]
    env = mpi_environment(ranks) | {"TMPDIR": str(tmp_path)}
    done = run_command("tests/mpi", cwd=ROOT, command=command, env=env, timeout=SUITE_SECONDS)
    assert done.returncode == 0, re.sub("MPICH .*\n", "", done.stdout + done.stderr)
    assert done.stdout.count(" passed") == ranks
    assert "skipped" not in done.stdout


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1 / 0", "rank 1 of 2 failed: ZeroDivisionError"),
        ("raise MemoryError('no room')", "rank 1 of 2 failed: MemoryError: no room"),
        ("self._membranes.V[0] = float('nan')", "step 6, t = 0.15 ms: the membrane potential of motor unit"),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(tmp_path, job_file, fault, message):
    command = [*mpi_command(2), sys.executable, "-c", SABOTAGE.format(fault)]
    done = run_command("run", job_file, cwd=tmp_path, command=command)
    assert done.returncode == 1
    assert done.stderr.count(message) == 1
