import fcntl
import os
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, run_command, small_job, write_job
from mpi4py import MPI

import hpcsim
from hpcsim.verification.bench import Bench

collect_ignore = [] if "PMI_SIZE" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ else ["mpi"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("alone"):
            item.add_marker(pytest.mark.xdist_group("alone"))


@pytest.fixture(autouse=True)
def cores(request, tmp_path_factory):
    """Two tests run at a time, unless one is marked `alone`. That one holds the queue while it waits."""
    if not hasattr(request.config, "workerinput"):
        yield
        return
    shared = tmp_path_factory.getbasetemp().parent
    with (shared / "queue").open("w") as queue, (shared / "cores").open("w") as lock:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(lock, fcntl.LOCK_EX if request.node.get_closest_marker("alone") else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        yield


@pytest.fixture
def run(tmp_path):
    """Runs a job's settings in this process."""
    names = iter(range(1000))

    def run_settings(settings, out=None, **options):
        job = hpcsim.build_job(settings, tmp_path)
        return hpcsim.run_job(job, out or tmp_path / f"run-{next(names)}", quiet=True, **options)

    return run_settings


@pytest.fixture
def bench(tmp_path):
    return Bench(MPI.COMM_SELF, tmp_path)


@pytest.fixture
def cli(tmp_path):
    return lambda *arguments, **options: run_command(*arguments, cwd=tmp_path, **options)


@pytest.fixture
def job_file(tmp_path):
    return write_job(tmp_path / "small.toml", small_job())


@pytest.fixture(scope="session")
def data_file():
    def find(name):
        path = Path(os.environ.get("HPCSIM_TEST_DATA", ROOT.parent / "shared" / "data")) / name
        if not path.exists():
            pytest.skip(f"{name} is not there; set HPCSIM_TEST_DATA to the folder that holds it")
        return path

    return find


@pytest.fixture(scope="session")
def opendihu_files(data_file):
    fibres = data_file("opendihu/left_biceps_brachii_9x9fibers.bin")
    return fibres, fibres.with_name(fibres.name + "_fat.bin")


@pytest.fixture
def fault(tmp_path):
    """A copy of a folder of tests/faults, which holds inputs that a release got wrong."""
    return lambda name: shutil.copytree(ROOT / "tests/faults" / name, tmp_path / name)
