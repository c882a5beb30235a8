"""Varying parameters, pre-pacing and tuning on several ranks, against the same run on one."""

import pytest
from helpers import sheet_job
from mpi4py import MPI

import hpcsim
from hpcsim.membrane import pacing
from hpcsim.support import cache

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120, method="thread")]
WORLD = MPI.COMM_WORLD


@pytest.mark.long
def test_a_region_is_paced_once_and_tuned_alike_on_any_rank_count(mpi_tmp_path, monkeypatch):
    """The top layer is so thin that some rank has none of it."""
    changes = {"space": None, "mesh.size.2": "2 cm", "mesh.layers": [{"name": "top", "thickness": "1 mm"}]}
    changes |= {"tissue.fibres": [1, 0], "tissue.conduction_velocity": "0.9 m/s", "mesh.cells": None}
    changes["tissue.regions"] = ["muscle", "top"]
    changes |= {"tissue.Am": {"formula": "100 + 10 * y", "unit": "%"}, "output.fields": ["Vm", "w"]}
    changes |= {"tissue.membrane.parameters.epsilon": {"formula": "0.1 + x * y / 100"}, "time.end": "2 ms"}
    changes |= {"tissue.membrane.parameters.k": {"muscle": 4, "top": 5}, "solver.rtol": 1e-8}
    job = hpcsim.build_job(sheet_job(changes | {"tissue.membrane.prepace": {"beats": 2, "period": "40 ms"}}))
    paced, pace, results, counts = [], pacing.pace, [], []
    monkeypatch.setattr(pacing, "pace", lambda *given: paced.append(1) or pace(*given))
    for name, comm in (("all", WORLD), (f"one-{WORLD.rank}", MPI.COMM_SELF)):
        (folder := mpi_tmp_path / f"cache-{name}").mkdir(exist_ok=True)
        monkeypatch.setattr(cache, "cache_directory", lambda folder=folder: folder)
        results.append(hpcsim.run_job(job, mpi_tmp_path / name, quiet=True, comm=comm))
        counts.append(comm.allreduce(len(paced)))
        paced.clear()
    many, one = results
    assert counts[0] == counts[1]
    for key in ("prepacing", "tuned_conductivities"):
        assert many.summary[key] == one.summary[key]
    for name in ("Vm", "w"):
        assert many.field(name) == pytest.approx(one.field(name), abs=1e-4)
