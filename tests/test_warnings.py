"""Jobs that run, but would give a number that misleads without a word."""

import re

import numpy as np
import pytest
from helpers import cell_job, cm, shipped_job, small_job
from mpi4py import MPI

import hpcsim
from hpcsim.models.catalogue import mesh_for, plan_for
from hpcsim.run.check import check_job


def warnings_of(job):
    return "\n".join(check_job(MPI.COMM_SELF, job)[1])


def test_transfer_coefficients_that_do_not_add_up(fault, run):
    path = fault("one-alpha") / "job.toml"
    assert "alpha_ox = 0.5 and alpha_red = 0.3 do not add up to 1" in warnings_of(hpcsim.load_job(path))
    mended = hpcsim.load_job(path, {"boundaries.xmin.reactions.1.alpha_ox": 0.7})
    result = hpcsim.run_job(mended, path.parent / "out", quiet=True)
    assert (result.currents["xmin_V"][0], result.summary["warnings"]) == (
        pytest.approx(0.05916, abs=1e-5),
        [],
    )


def test_a_reaction_layer_that_the_mesh_misses(fault):
    path = fault("fast-chemistry") / "job.toml"
    assert "Red's reaction layer, sqrt(D / k), of 3.16 nm" in warnings_of(hpcsim.load_job(path))
    finer = hpcsim.load_job(path, {"mesh.refine.1.spacing": "1 nm"})
    result = hpcsim.run_job(finer, path.parent / "out", quiet=True)
    peak = result.currents["xmin_V"][result.currents["xmin_A_per_m2"].argmin()]
    assert (peak, result.summary["warnings"]) == (pytest.approx(0.1991, abs=0.002), [])


def test_a_diffusion_layer_that_the_mesh_misses():
    assert "a diffusion layer" in warnings_of(hpcsim.build_job(cell_job({"time": {"end": "1 ms"}})))


@pytest.mark.parametrize("name", ["binary-cell", "channel", "disc-pulse", "randles", "voltammogram"])
def test_the_shipped_cells_get_no_warning(name):
    assert warnings_of(hpcsim.build_job(shipped_job(name))) == ""


def test_a_concentration_is_negative_only_beyond_the_tolerance(run):
    metal = {"type": "electrode", "reactions": cell_job()["boundaries"]["xmin"]["reactions"]}
    changes = {"electrolyte.charge": "supported", "boundaries": {"xmin": metal | {"potential": "-0.5 V"}}}
    rough = run(cell_job(changes | {"time": {"end": "10 ms"}, "mesh.cells": "triangles"})).summary
    assert rough["lowest_mol_per_m3"]["Cu"] < -0.05
    assert any("concentration of Cu fell" in warning for warning in rough["warnings"])


def test_an_upstroke_that_crosses_twice_is_one_beat(fault):
    folder = fault("double-beat")
    hpcsim.run_job(hpcsim.load_job(folder / "s1.toml", {"output.fields": []}), folder / "runs/s1", quiet=True)
    second = hpcsim.run_job(
        hpcsim.load_job(folder / "s2.toml", {"time.end": "30 ms"}), folder / "s2", quiet=True
    )
    V = second.probes["b"]
    assert np.count_nonzero((V[:-1] < 0) & (V[1:] >= 0)) == 2
    assert [len(second.activation[probe]) for probe in "ab"] == [1, 1]
    at_b = np.linalg.norm(second.points - (0.8, 0, 0), axis=1).argmin()
    assert second.field("activation")[at_b] == pytest.approx(second.activation["b"][0], abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"boundaries": {"zmax": {"type": "current", "current": "1 uA/cm^2"}, "zmin": {"type": "ground"}}},
            "stimulate",
        ),
        (
            {
                "stimuli": [{"type": "extracellular", "current": "1 uA/cm^3"}],
                "boundaries.zmin.type": "ground",
            },
            "stimulate",
        ),
        ({"electrodes.rate": "100 Hz"}, "electrodes.rate: samples are 10 ms apart, longer than the run"),
        ({"probes.a": cm(1, 0.3, 0.3), "output.probe_rate": "2 Hz"}, "output.probe_rate: samples"),
    ],
)
def test_what_cannot_act_or_is_never_sampled(changes, message):
    assert message in warnings_of(hpcsim.build_job(small_job(changes | {"coupling": "one-way"})))


def test_a_probe_cannot_be_named_as_the_first_column():
    with pytest.raises(hpcsim.InputError, match="'time_ms' is the heading of the table's first column"):
        hpcsim.build_job(small_job({"probes.time_ms": cm(1, 0.3, 0.3)}))


def test_units_unlike_a_persons_are_named():
    def warnings(settings):
        job = hpcsim.build_job(settings)
        return "\n".join(
            w for w in plan_for(job, mesh_for(MPI.COMM_SELF, job)).warnings() if "people have" in w
        )

    coarse = {"mesh.spacing": "5 mm", "electrodes.grid.rows": 3}
    assert re.search(r"has [\d,]+ fibres", warnings(shipped_job("arm", coarse)))
    lean = coarse | {"mesh.layers.1.thickness": "1 mm", "electrodes.grid.centre": cm(6, 0, 1.7)}
    assert 5 <= int(re.search(r"roughly (\d+) mV", warnings(shipped_job("arm", lean)))[1]) < 30
    assert not warnings(shipped_job("arm", coarse | {"pool.innervation": [40, 300]}))
    assert "fibres of 800 um" in warnings(small_job({"tissue.Am": "50 /cm"}))
