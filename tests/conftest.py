import os
from pathlib import Path

import pytest
from helpers import ROOT, run_command, small_job, write_job

import hpcsim

collect_ignore = [] if "PMI_SIZE" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ else ["mpi"]


@pytest.fixture
def run(tmp_path):
    """Runs a job's settings in this process."""
    names = iter(range(1000))

    def run_settings(settings, out=None, **options):
        job = hpcsim.build_job(settings, tmp_path)
        return hpcsim.run_job(job, out or tmp_path / f"run-{next(names)}", quiet=True, **options)

    return run_settings


@pytest.fixture
def cli(tmp_path):
    return lambda *arguments, **options: run_command(*arguments, cwd=tmp_path, **options)


@pytest.fixture
def job_file(tmp_path):
    return write_job(tmp_path / "small.toml", small_job())


@pytest.fixture(scope="session")
def opendihu_files():
    folder = Path(os.environ.get("HPCSIM_TEST_DATA", ROOT.parent / "shared" / "data")) / "opendihu"
    fibres = folder / "left_biceps_brachii_9x9fibers.bin"
    if not fibres.exists():
        pytest.skip("OpenDiHu's biceps is not there; set HPCSIM_TEST_DATA to the folder that holds opendihu/")
    return fibres, fibres.with_name(fibres.name + "_fat.bin")
