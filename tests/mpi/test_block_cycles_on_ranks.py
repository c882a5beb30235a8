"""The DG bidomain's multigrid cycles on several ranks, against the same run on one."""

import pytest
from helpers import cm, difference, sheet_job
from mpi4py import MPI

import hpcsim

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120, method="thread")]
WORLD = MPI.COMM_WORLD
BIDOMAIN = {"model": "bidomain", "space.potential": "dg", "space.degree": 3, "probes": {}}
BIDOMAIN |= {"time.end": "0.3 ms", "solver.rtol": 1e-7, "output": {"fields": ["Vm", "phi"]}}
CASES = {
    "a rank without cells": {"mesh.size": cm(0.4, 0.4), "mesh.spacing": "4 mm"},
    "a rank in the bath, and blocks that are parts of cells": {
        "mesh.cells": "quadrilaterals",
        "mesh.spacing": "2 mm",
        "mesh.layers": [{"name": "bath", "thickness": "2 cm"}],
        "body.bath.sigma": "9 mS/cm",
        "tissue.fibres": [1, 0],
        "solver.partitioner": "blocks",
    },
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_block_cycles_give_one_result_in_about_as_many_iterations(mpi_tmp_path, case):
    job = hpcsim.build_job(sheet_job(BIDOMAIN | CASES[case]))
    shared = hpcsim.run_job(job, mpi_tmp_path / "shared", quiet=True)
    alone = hpcsim.run_job(job, mpi_tmp_path / f"alone-{WORLD.rank}", quiet=True, comm=MPI.COMM_SELF)
    for name in ("Vm", "phi"):
        assert difference(shared.field(name), alone.field(name)) < 1e-5
    assert shared.summary["iterations"]["mean"] <= 2 * alone.summary["iterations"]["mean"]
