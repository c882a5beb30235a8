"""Coordinates, rule-based fibres and regions are the same on any rank count."""

import numpy as np
import pytest
from hearts import LAYERS, static_fields, ventricle_job
from helpers import cm
from mpi4py import MPI

import hpcsim
from hpcsim.support.errors import InputError

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
STUDY = {
    "mesh.spacing": {"along": "3 mm", "across": "1.5 mm"},
    "regions": LAYERS | {"scar": {"sphere": {"centre": cm(1, 0, 0), "radius": "4 mm"}}},
    "body.scar.sigma": "1 mS/cm",
    "tissue.sigma_i.normal": {"endo": "3 mS/cm", "mid": "2 mS/cm", "epi": "1 mS/cm"},
    "stimuli": [{"current": {"formula": "100 * apicobasal", "unit": "mA/cm^3"}, "regions": ["endo"]}],
    "solver.rtol": 1e-10,
    "time.end": "1 ms",
}


@pytest.mark.long
def test_a_ventricle_that_one_rank_began_ends_the_same_on_all(tmp_path):
    folder = WORLD.bcast(tmp_path)
    job, start = (hpcsim.build_job(ventricle_job(STUDY | more)) for more in ({}, {"time.end": "0.5 ms"}))
    if WORLD.rank == 0:
        hpcsim.run_job(job, folder / "alone", quiet=True, comm=MPI.COMM_SELF)
        hpcsim.run_job(start, folder / "shared", quiet=True, comm=MPI.COMM_SELF)
    WORLD.barrier()
    alone, shared = hpcsim.open_result(folder / "alone"), hpcsim.run_job(job, folder / "shared", restart=True)
    assert shared.summary["resumed_from_step"] == 5
    assert shared.summary["regions"] == alone.summary["regions"]
    assert np.ptp(alone.field("Vm")) > 20
    assert shared.field("Vm") == pytest.approx(alone.field("Vm"), abs=1e-5)
    for name, values in static_fields(alone).items():
        assert static_fields(shared)[name] == pytest.approx(values, abs=1e-6), name


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions.none.formula": "transmural > 1"}, "transmural runs from"),
        ({"tissue.fibres": {"formula": [0, 0, "z > -1.5"]}, "tissue.sheets": [1, 0, 0]}, "no direction"),
    ],
)
def test_all_ranks_refuse_together(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        hpcsim.run_job(hpcsim.build_job(ventricle_job(changes)), WORLD.bcast(tmp_path) / "run", quiet=True)
