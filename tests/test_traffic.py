"""The counts of MPI traffic, and the projection that is made from them."""

import json
import subprocess
import sys

import pytest
from helpers import small_job, write_job

from hpcsim.batch.launch import mpi_command, mpi_environment
from hpcsim.results.projection import in_words, modelled_step, project

KNOWN_TRAFFIC = """
import json
from hpcsim.parallel import counter
counter.install()
import numpy as np
from mpi4py import MPI
from hpcsim.parallel.petsc import PETSc

world, found = MPI.COMM_WORLD, {}
pair, x = world.Split(world.rank // 2), np.zeros(5)
others = [rank for rank in range(3) if rank != world.rank]
vector = PETSc.Vec().createMPI(30)
vector.array_w[:] = 1.0


def persistent():
    requests = [world.Send_init(x, rank) for rank in others]
    requests += [world.Recv_init(np.empty(5), rank) for rank in others]
    for _ in range(3):
        MPI.Prequest.Startall(requests)
        MPI.Request.Waitall(requests)
    for request in requests:
        request.Free()


for name, action in {
    "reduction": lambda: world.Allreduce(MPI.IN_PLACE, x),
    "gathering": lambda: world.Allgather(x, np.empty(15)),
    "alone": lambda: MPI.COMM_SELF.Allreduce(MPI.IN_PLACE, x),
    "among two": lambda: pair.Allreduce(MPI.IN_PLACE, x),
    "persistent": persistent,
    "petsc": lambda: vector.dot(vector),
}.items():
    before = counter.counts()
    action()
    found[name] = [now - then for now, then in zip(counter.counts(), before)]
if world.rank == 0:
    print(json.dumps(found))
"""


def test_the_counter_counts_known_traffic():
    command = [*mpi_command(3), sys.executable, "-c", KNOWN_TRAFFIC]
    done = subprocess.run(command, env=mpi_environment(3), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {  # reductions, exchanges, messages, bytes
        "reduction": [1, 0, 0, 40],
        "gathering": [1, 0, 0, 120],
        "alone": [0, 0, 0, 0],
        "among two": [0, 1, 1, 40],
        "persistent": [0, 3, 6, 240],
        "petsc": [1, 0, 0, 8],
    }


def test_a_step_makes_at_most_three_reductions_besides_one_for_each_iteration(cli, tmp_path):
    job = write_job(tmp_path / "job.toml", small_job({"electrodes": None, "output.fields": []}))
    assert cli("run", job, "-n", 2, "--out", "out").returncode == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    step, iterations = summary["communication"]["step"], summary["iterations"]["mean"]
    assert iterations + 2 <= step["reductions"] <= min(6, iterations + 3.1)
    assert step["exchanges"] == step["messages"] > 5 * iterations  # a product, and two on each level
    # An option of hypre's brings its own cycle, whose calls are counted too.
    assert cli("run", job, "-n", 2, "--out", "hypre", "--", "-pc_hypre_boomeramg_P_max", 4).returncode == 0
    other = json.loads((tmp_path / "hypre/summary.json").read_text())
    assert other["iterations"]["mean"] == pytest.approx(iterations, rel=0.02)
    theirs = other["communication"]["step"]
    assert theirs["exchanges"] == theirs["messages"] > 10 * iterations
    assert theirs["exchanges"] > 1.2 * step["exchanges"]


def test_a_run_without_the_counter_says_why(cli, tmp_path):
    job = write_job(tmp_path / "job.toml", small_job({"time.end": "0.1 ms"}))
    assert cli("run", job, "-n", 2, "--out", "out", env={"HPCSIM_COUNT_MESSAGES": "0"}).returncode == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["communication"] == {"counted": False, "reason": "HPCSIM_COUNT_MESSAGES is 0"}


def row(ranks, exchanges, iterations=2.0):
    return {
        "ranks": ranks,
        "unknowns": 1000 * ranks,
        "imbalance": 1.0,
        "oversubscribed": ranks > 2,
        "seconds_per_step": 0.01 if ranks <= 2 else 99.0,
        "seconds_stepping": 1.0,
        "seconds_solver": 0.5,
        "iterations_mean": iterations,
        "reductions_per_step": 5.0,
        "exchanges_per_step": exchanges,
    }


def test_the_projection_agrees_with_a_calculation_by_hand():
    # Four more exchanges at each doubling, and 1,000 ranks are three doublings beyond 125.
    rows = [row(2, 40.0), row(125, 40 + 4 * 5.965784, iterations=2.4)]
    weak, latency = project(rows, is_weak=True), 5 * 20e-6 + 75.863 * 50e-6
    assert weak["efficiency"] == pytest.approx(0.01 / (0.011 + latency), rel=1e-4)
    assert in_words(weak).startswith("projection, not a measurement")
    assert modelled_step(rows[0], rows[0]) == pytest.approx(0.0121)
    rows[1]["unknowns"] = 2000
    strong = project(rows, is_weak=False)
    assert strong["efficiency"] == pytest.approx(2e-5 / (2.2e-5 + 5 * 20e-6 + 63.863 * 50e-6), rel=1e-4)


def test_there_is_no_projection_without_times_or_counts():
    for rows in ([row(4, 40.0), row(8, 44.0)], [row(1, 0.0), row(2, 40.0)], [row(2, float("nan"))] * 2):
        assert in_words(project(rows, is_weak=True)).startswith("no projection")
