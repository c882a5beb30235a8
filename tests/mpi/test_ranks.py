"""Runs on several ranks, against the same run on one. tests/test_parallel.py starts these under mpiexec."""

import numpy as np
import pytest
from helpers import (
    ROOT,
    box,
    cable_job,
    cell_job,
    cm,
    difference,
    nerve_job,
    pool_job,
    sheet_job,
    shipped_job,
    small_job,
    two_muscles_job,
)
from mpi4py import MPI
from test_line_cells import tree_job

import hpcsim
from hpcsim.mesh import partition
from hpcsim.mesh.distributed import distribute
from hpcsim.mesh.generate.slab import slab
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.models.catalogue import mesh_for, plan_for
from hpcsim.models.ions import plan
from hpcsim.models.tissue.anatomy import anatomy
from hpcsim.parallel import hdf5
from hpcsim.run import preflight

# A rank that fails leaves the others waiting, and only the thread method ends a wait inside MPI.
pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120, method="thread")]
WORLD = MPI.COMM_WORLD
BRIEF = {"time.end": "1 ms", "output.every": "0.5 ms"}
BEND = {"mesh.file": str(ROOT / "meshes/bend.msh")}
CASES = {
    "lines": small_job(BRIEF),
    "a rank without muscle": small_job(
        BRIEF
        | {
            "mesh.size.2": "4 mm",
            "mesh.layers.1.thickness": "4 cm",
            "solver.partitioner": "scotch",
            "motor_units.2.territory.through.2": "4 mm",
            "electrodes.points": [cm(1, 0.2, 0.8), cm(0.5, 0, 2)],
        }
    ),
    "lines cut between ranks": small_job(
        BRIEF
        | {"mesh": {"shape": "slab", "size": cm(2, 0.04), "spacing": "0.4 mm"}, "body": None}
        | {"motor_units": [{"fires_at": ["0 ms"]}], "electrodes.points": [cm(1, 0), cm(0.5, 0)]}
    ),
    "monolithic with a ground": small_job(
        BRIEF | {"solver.method": "monolithic", "boundaries.zmax.type": "ground"}
    ),
    "the source's scheme": small_job(
        BRIEF | {"weighting": "source", "time.scheme": "godunov", "space.mass": "consistent"}
    ),
    "one-way": small_job(BRIEF | {"coupling": "one-way", "solver.partitioner": "blocks"}),
    "embedded cables that share solutions": cable_job(BRIEF),
    "embedded cables, coupled": cable_job(
        BRIEF | {"coupling": "two-way", "tissue.fibres": {"pennation": "20 deg"}}
    ),
    "needles among single fibres": cable_job(
        BRIEF
        | {"space.cables": "fibres", "space.degree": 2, "tissue.fibres": [1, 0, 0.1]}
        | {
            "motor_units": [
                {
                    "territory": {"through": cm(1.5, 0.5, 0.4), "radius": "4 mm", "peak": 0.02},
                    "fires_at": ["0 ms"],
                    "scatter": {"velocity": 0.1},
                }
            ]
        }
        | {"electrodes.needles.a": {"type": "concentric", "tip": cm(1.5, 0.5, 0.3), "towards": cm(2, 0.5, 1)}}
    ),
    "pads over a nerve, and a needle among the fibres": nerve_job(
        {"time.end": "2.5 ms", "output": {"fields": ["phi", "Vm"]}, "pool.units": 2}
        | {"stimulators.needle": {"cathode": {"tip": cm(6, 1, 0.6)}, "anode": {"tip": cm(6, 0.3, 0.3)}}}
        | {"stimulators.needle.current": {"pulse": "20 uA", "width": "0.2 ms"}}
    ),
    "a driven pool under discs": pool_job(
        BRIEF
        | {"pool.drive.level": 1, "pool.units": 30, "time.end": "4 ms", "output.fields": ["phi", "Vm"]}
        | {
            "electrodes.grid": {
                "rows": 2,
                "columns": 2,
                "spacing": "3 mm",
                "diameter": "2 mm",
                "centre": cm(0.6, 0.5, 0.8),
            }
        }
    ),
    "a pool on a mesh file": shipped_job(
        "bend",
        BRIEF
        | BEND
        | {"pool": {"units": 3, "territory_radius": cm(0.25, 0.35), "fires_at": ["0.2 ms"]}}
        | {
            "space": None,
            "coupling": None,
            "motor_units.1.scatter": None,
            "tissue.sigma_i.across": "0.9 mS/cm",
        },
    ),
    "discontinuous units": small_job(BRIEF | {"space.family": "dg", "mesh.spacing": cm(0.1, 0.2, 0.2)}),
    "a grid on a spindle": shipped_job(
        "arm",
        BRIEF
        | {
            "mesh.spacing": {"along": "1.5 mm", "across": "6 mm"},
            "pool.stagger": "0.05 ms",
            "electrodes.grid.rows": 2,
        },
    ),
}

SHORT = {"time.end": "2 ms", "output.every": "1 ms", "probes.on a vertex": cm(0.3, 0.3)}
BATH = SHORT | {
    "model": "bidomain",
    "mesh.layers": [{"name": "bath", "thickness": "2 mm"}],
    "body.bath.sigma": "9 mS/cm",
}
BATH |= {"ecg.electrodes": {"a": cm(0.2, 0.7), "b": cm(1, 0.6)}}
SOLID = {"mesh.size": cm(0.5, 0.4, 0.2), "stimuli.1.box": None, "probes": {"near": cm(0.1, 0.1, 0.1)}}
SOLID |= {"stimuli.1.sphere": {"centre": cm(0.1, 0.1, 0), "radius": "2 mm"}}
HEARTS = {
    "monodomain on tetrahedra": sheet_job(
        SHORT | SOLID | {"mesh.cells": "tetrahedra", "ecg.electrodes.a": cm(1, 1, 1), "space.form": "nipg"}
    ),
    "all DG, degrees by region": sheet_job(
        BATH
        | {
            "space.potential": "dg",
            "space.degree": {"muscle": 3, "bath": 1},
            "boundaries.ymax.type": "ground",
        }
    ),
    "DG with a CG potential": sheet_job(BATH | {"time.scheme": "quasi-implicit"}),
    "CG of degree 3": sheet_job(BATH | {"space": {"degree": 3}, "boundaries.xmax.type": "ground"}),
    "a shock, with activation times": sheet_job(
        BATH
        | {
            "space.potential": "dg",
            "stimuli.1.activation_times": {"formula": "x", "unit": "ms"},
            "output.beats": 2,
        }
        | {"boundaries.ymax": {"type": "potential", "potential": {"formula": "20 * x * t", "unit": "mV"}}}
    ),
    "a cable with a contact electrode": sheet_job(
        SHORT
        | {
            "mesh": {"shape": "slab", "size": cm(1), "spacing": "0.5 mm"},
            "tissue.fibres": None,
            "space": {"degree": 2},
        }
        | {
            "stimuli.1.box": None,
            "stimuli.1.nodes": [0, 1, 2, 3, 4, 5],
            "probes": {"near": cm(0.1)},
            "ecg.electrodes.a": cm(0.3),
        }
    ),
}


def on_all_ranks(settings, folder, **options):
    return hpcsim.run_job(hpcsim.build_job(settings), folder / "all", quiet=True, **options)


def on_one_rank(settings, folder):
    if WORLD.rank == 0:
        hpcsim.run_job(hpcsim.build_job(settings), folder / "one", quiet=True, comm=MPI.COMM_SELF)
    WORLD.Barrier()
    return hpcsim.open_result(folder / "one")


@pytest.mark.parametrize("case", CASES)
def test_any_rank_count_gives_the_same_result(mpi_tmp_path, case):
    many, one = on_all_ranks(CASES[case], mpi_tmp_path), on_one_rank(CASES[case], mpi_tmp_path)
    assert (many.summary["ranks"], many.summary["unknowns"]) == (WORLD.size, one.summary["unknowns"])
    assert difference(many.emg, one.emg) < 1e-3
    assert np.array_equal(many.points, one.points)
    assert difference(many.field("phi"), one.field("phi")) < 1e-3
    assert difference(many.field("Vm"), one.field("Vm")) < 1e-3


@pytest.mark.parametrize("together", [False, True])
def test_action_potentials_agree_however_ranks_share_them(mpi_tmp_path, together):
    changes = {"electrodes": {"points": [cm(1, 0.5, 0.8)]}, "pool.units": 2, "pool.fires_at": [0]}
    settings = pool_job(changes | {"time.step": "0.1 ms", "time.end": "6 ms"})
    options = {"quiet": True, "ranks_per_unit": WORLD.size if together else 1}
    assert hpcsim.compute_muaps(hpcsim.build_job(settings), mpi_tmp_path / "muaps", **options)
    added = hpcsim.synthesize(mpi_tmp_path / "muaps", mpi_tmp_path / f"sum-{WORLD.rank}")
    assert difference(added.emg, on_one_rank(settings, mpi_tmp_path).emg) < 1e-4


@pytest.mark.long
def test_several_muscles_agree_on_any_rank_count_and_restart_on_another(mpi_tmp_path):
    changes = {"probes": {"a": cm(2.4, 0.4, 0.3)}, "muscles.right.pool.units": 1, "time.step": "0.05 ms"}
    settings = two_muscles_job(mpi_tmp_path, changes)
    one = on_one_rank(settings, mpi_tmp_path)
    on_one_rank(settings | {"time": settings["time"] | {"end": "1 ms"}}, mpi_tmp_path / "parts")
    job = hpcsim.build_job(settings)
    continued = hpcsim.run_job(job, mpi_tmp_path / "parts" / "one", quiet=True, restart=True)
    assert hpcsim.compute_muaps(job, mpi_tmp_path / "muaps", quiet=True)
    added = hpcsim.synthesize(mpi_tmp_path / "muaps", mpi_tmp_path / f"sum-{WORLD.rank}")
    for result in (continued, added):
        for name, part in one.emg_by_muscle.items():
            assert difference(result.emg_by_muscle[name], part) < 1e-4
    assert continued.probes["a"] == pytest.approx(one.probes["a"], abs=1e-6)
    assert continued.field("fibres/Vm") == pytest.approx(one.field("fibres/Vm"), abs=1e-4)


def assert_same_heart(found, expected):
    assert np.array_equal(found.points, expected.points)
    for name in found.job["output"]["fields"]:
        assert np.nan_to_num(found.field(name)) == pytest.approx(
            np.nan_to_num(expected.field(name)), abs=0.02
        )
    for name, times in expected.activation.items():
        assert found.activation[name] == pytest.approx(times, abs=1e-3)
    assert len(expected.activation["near"]) == 1
    assert difference(found.ecg["a"], expected.ecg["a"]) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("case", HEARTS)
def test_higher_degrees_agree_on_any_rank_count_and_restart_on_another(mpi_tmp_path, case):
    settings = HEARTS[case]
    one = on_one_rank(settings, mpi_tmp_path)
    assert_same_heart(on_all_ranks(settings, mpi_tmp_path), one)
    on_one_rank(settings | {"time": settings["time"] | {"end": "0.4 ms"}}, mpi_tmp_path / "parts")
    job = hpcsim.build_job(settings)
    continued = hpcsim.run_job(job, mpi_tmp_path / "parts" / "one", quiet=True, restart=True)
    assert continued.summary["resumed_from_step"] == 4
    assert_same_heart(continued, one)
    assert continued.field("Vm", 0) == pytest.approx(one.field("Vm", 0))


@pytest.mark.long
def test_a_tree_joins_the_same_nodes_on_any_rank_count(mpi_tmp_path):
    settings = tree_job(mpi_tmp_path, {"time.step": "0.05 ms", "solver.rtol": 1e-8})
    many, one = on_all_ranks(settings, mpi_tmp_path), on_one_rank(settings, mpi_tmp_path)
    assert np.array_equal(many.points, one.points)
    assert many.field("activation") == pytest.approx(one.field("activation"), abs=1e-3)


SWEEP = {"time": {"steady": True}, "boundaries.xmax.current": ["-20 A/m^2", "-60 A/m^2", "-99 A/m^2"]}
FLOW = {
    "electrolyte.velocity": [0, "0.1 mm/s"],
    "boundaries.ymin.type": "inlet",
    "boundaries.ymax.type": "outlet",
}
STEPS = {
    "time": {"end": "0.2 s", "step": "0.05 s", "adaptive": False},
    "boundaries.xmax.capacitance": "0.2 F/m^2",
}
CELLS = {
    "in time": cell_job(STEPS),
    "a sweep in a flow": cell_job(
        SWEEP | FLOW | {"impedance": {"electrode": "xmax", "frequencies": ["1 Hz"]}}
    ),
}
ADSORBING = {
    "species.S": {"z": 2, "adsorption": {"of": "Cu", "K": "10 /M"}},
    "boundaries.xmin.sites": "1e-5 mol/m^2",
}
CELLS["a sphere that adsorbs, behind a resistance"] = cell_job(
    STEPS
    | ADSORBING
    | {
        "mesh": {
            "shape": "slab",
            "size": ["100 um"],
            "spacing": "5 um",
            "geometry": "spherical",
            "radius": "1 mm",
        }
    }
    | {
        "boundaries.xmin.resistance": "20 ohm",
        "species.Cu.D": {"formula": "0.7 + c", "unit": "um^2/ms", "concentration_unit": "M"},
    }
)
# Ranks that share a core wait long for each message, and these send many.
if WORLD.size == 2:
    CELLS["adaptive steps"] = cell_job({"time.end": "0.2 s", "time.tolerance": 0.01})
    CELLS["a closed sweep by field split"] = cell_job(SWEEP | {"solver.method": "fieldsplit"})


@pytest.mark.long
@pytest.mark.parametrize("case", CELLS)
def test_ions_agree_on_any_rank_count_and_restart_on_another(mpi_tmp_path, case):
    settings = CELLS[case] | {"output": {}}
    one, many = on_one_rank(settings, mpi_tmp_path), on_all_ranks(settings, mpi_tmp_path)
    job, parts = hpcsim.build_job(settings), mpi_tmp_path / "parts"
    for _ in range(2 * (WORLD.rank == 0)):  # a step each
        hpcsim.run_job(job, parts, quiet=True, comm=MPI.COMM_SELF, restart=True, max_wall="1 ms")
    WORLD.Barrier()
    continued = hpcsim.run_job(job, parts, quiet=True, restart=True)
    assert continued.summary["resumed_from_step"] == 2 < continued.summary["steps"]
    for result in (many, continued):
        for table in ("currents", "totals", *["impedance"] * ("impedance" in settings)):
            for name, column in getattr(one, table).items():
                assert getattr(result, table)[name] == pytest.approx(column, rel=1e-5, abs=1e-12)
        assert difference(result.field("U"), one.field("U")) < 1e-6


def test_that_case_does_leave_a_rank_without_muscle():
    job = hpcsim.build_job(CASES["a rank without muscle"])
    mesh = plan_for(job, mesh_for(WORLD, job)).mesh
    assert min(WORLD.allgather((mesh.points[: mesh.owned, 2] < 0.61).sum())) == 0


def all_on_the_last_rank(source, *_):
    return partition.Partition(np.full(len(source.points), source.comm.size - 1), "blocks", "a test")


def test_ranks_may_own_nothing(mpi_tmp_path, monkeypatch):
    for module in (anatomy, plan):
        monkeypatch.setattr(module, "partition", all_on_the_last_rank)
    many, one = on_all_ranks(CASES["lines"], mpi_tmp_path), on_one_rank(CASES["lines"], mpi_tmp_path)
    assert difference(many.emg, one.emg) < 1e-3
    settings, folder = CASES["embedded cables that share solutions"], mpi_tmp_path / "cables"
    assert difference(on_all_ranks(settings, folder).emg, on_one_rank(settings, folder).emg) < 1e-3
    many, one = (run(CELLS["in time"], mpi_tmp_path / "cell") for run in (on_all_ranks, on_one_rank))
    assert difference(many.currents["xmax_V"], one.currents["xmax_V"]) < 1e-6
    settings, folder = HEARTS["DG with a CG potential"], mpi_tmp_path / "heart"
    assert_same_heart(on_all_ranks(settings, folder), on_one_rank(settings, folder))


@pytest.mark.parametrize("partitioner", ["metis", "scotch", "blocks"])
@pytest.mark.parametrize("has_lines", [True, False])
def test_the_partition_is_balanced_by_work_and_repeats(partitioner, has_lines, monkeypatch):
    source = build_slice(WORLD, slab(WORLD, (1, 3, 3), [], (0.25, 0.1, 0.1), 0))
    if not has_lines:
        source.nodes_per_line = 1
        monkeypatch.setattr(partition, "_GROUPS", 1000)
    work = np.where(source.points[:, 1] < 1, 5.0, 1.0)
    owners, *again = (partition.partition(source, work, partitioner).owners for _ in range(12))
    assert WORLD.allreduce(all(np.array_equal(owners, other) for other in again), MPI.LAND)
    shares = WORLD.allreduce(np.bincount(owners, work, WORLD.size))
    assert shares.max() < 1.1 * shares.mean()
    mesh = distribute(source, owners)
    assert max(WORLD.allgather(len(mesh.points))) < 0.85 * mesh.node_count
    assert np.array_equal(mesh.points, box((1, 3, 3), (0.25, 0.1, 0.1)).points[mesh.node_ids])


def test_without_partitioners_or_parallel_hdf5_it_falls_back_and_says_so(mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(partition, "has_package", lambda name: False)
    for module in (hdf5, preflight):
        monkeypatch.setattr(module, "has_parallel_hdf5", lambda: False)
    many, one = on_all_ranks(CASES["lines"], mpi_tmp_path), on_one_rank(CASES["lines"], mpi_tmp_path)
    partitioners, files = many.summary["warnings"]
    assert "neither PT-Scotch nor METIS" in partitioners
    assert "built without MPI" in files
    assert difference(many.field("phi"), one.field("phi")) < 1e-3


def test_a_petsc_that_hides_scotchs_seed_still_cuts_and_says_so(mpi_tmp_path, monkeypatch):
    monkeypatch.setattr("hpcsim.mesh.graph_cuts.is_exported", lambda name: False)
    job = hpcsim.build_job(small_job({"time.end": "0.1 ms", "mesh.spacing": cm(0.04, 0.05, 0.1)}))
    summary = hpcsim.run_job(job, mpi_tmp_path / "out", quiet=True).summary
    assert summary["partition"]["partitioner"] == "scotch"
    assert "hides Scotch's random seed" in summary["warnings"][0]


def test_the_summary_names_the_partitioner_that_was_used(mpi_tmp_path, monkeypatch):
    few = small_job({"time.end": "0.1 ms", "mesh.spacing.2": "2 mm", "solver.partitioner": "scotch"})
    found = on_all_ranks(few, mpi_tmp_path).summary["partition"]
    assert (found["partitioner"], found["imbalance"] < 1.2) == ("scotch", True)
    monkeypatch.setattr(
        "hpcsim.mesh.partition._cut_graph", lambda edges, weights, *_: 0 * weights.astype(int)
    )
    found = on_all_ranks(few, mpi_tmp_path / "again").summary["partition"]
    assert found["partitioner"] == "blocks"
    assert found["reason"] == "scotch cannot balance only 25 lines or groups of nodes"
