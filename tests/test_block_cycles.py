"""The DG bidomain without inner solves: its answers, its counts and its restarts."""

import gc

import numpy as np
import pytest
from helpers import cm, difference, sheet_job, small_job

import hpcsim
from hpcsim.linalg.krylov import Krylov

BIDOMAIN = {"model": "bidomain", "space.potential": "dg", "time.end": "0.5 ms", "output": {}}
DIRECT = {"method": "monolithic", "petsc_options": "-pc_type lu -pc_factor_mat_solver_type mumps"}
GROUND = {"boundaries.xmax.type": "ground"}


def counted(result):
    return sum(count for key, count in result.summary["iterations"].items() if key.endswith("mean"))


@pytest.mark.parametrize(
    "changes",
    [
        GROUND,
        GROUND | {"space.potential": "cg", "time.scheme": "godunov", "time.theta": 0.5},
        GROUND | {"space.form": "nipg"},
        {"mesh.cells": "quadrilaterals", "tissue.fibres": [1, 0], "space.degree": 3},
    ],
    ids=str,
)
def test_block_cycles_find_what_a_factorisation_finds(run, changes):
    cycled = run(sheet_job(BIDOMAIN | changes | {"solver.rtol": 1e-8}))
    direct = run(sheet_job(BIDOMAIN | changes | {"solver": DIRECT | {"rtol": 1e-10}}))
    assert cycled.summary["iterations"]["inner_max"] == 0 < cycled.summary["iterations"]["max"]
    assert np.ptp(direct.field("Vm")) > 20
    assert difference(cycled.field("Vm"), direct.field("Vm")) < 1e-7
    assert difference(cycled.field("phi"), direct.field("phi")) < 1e-6


@pytest.mark.long
def test_block_cycles_serve_motor_units_that_conduct_across_their_fibres(run):
    muscle = {"space.family": "dg", "mesh.spacing.1": "1 mm", "tissue.sigma_i.across": "0.9 mS/cm"}
    muscle |= {"time.end": "0.5 ms", "output.fields": [], "solver.rtol": 1e-8, "weighting": "source"}
    cycled, whole = (run(small_job(muscle | {"solver.method": name})) for name in ("schur", "monolithic"))
    assert cycled.summary["iterations"]["inner_max"] == 0
    assert difference(cycled.emg, whole.emg) < 1e-5


@pytest.mark.parametrize(
    ("cells", "degree"),
    [("triangles", 1), ("quadrilaterals", 2), pytest.param("triangles", 5, marks=pytest.mark.long)],
)
def test_all_iterations_together_stay_level_over_two_halvings(run, cells, degree):
    changes = BIDOMAIN | {"mesh.cells": cells, "mesh.size": cm(0.8, 0.8), "tissue.fibres": [1, 0]}
    changes |= {"space.degree": degree, "time.end": "0.3 ms", "output.fields": []}
    changes |= {"solver": {"first_guess": "last", "rtol": 1e-6}}
    coarse, fine = (counted(run(sheet_job(changes | {"mesh.spacing": h}))) for h in ("2 mm", "0.5 mm"))
    assert 3 < fine <= min(1.3 * coarse, 12)


def test_a_restart_repeats_the_run_to_the_last_bit(run, tmp_path):
    whole = run(sheet_job(BIDOMAIN | {"time.end": "1 ms"}))
    run(sheet_job(BIDOMAIN), tmp_path / "parts")
    parts = run(sheet_job(BIDOMAIN | {"time.end": "1 ms"}), tmp_path / "parts", restart=True)
    assert np.array_equal(parts.field("Vm"), whole.field("Vm"))


def test_rest_needs_no_iterations_and_a_failed_solve_says_where(run):
    assert counted(run(sheet_job(BIDOMAIN | {"stimuli": []}))) == 0
    with pytest.raises(hpcsim.RunError, match=r"step 1, t = 0.1 ms: the schur solver failed"):
        run(sheet_job(BIDOMAIN | {"solver": {"max_iterations": 1, "rtol": 1e-9}}))


def test_petsc_options_reach_each_block(run):
    def with_options(words):
        solver = {"petsc_options": words, "rtol": 1e-8, "first_guess": "last"}
        result = run(sheet_job(BIDOMAIN | {"solver": solver, "output.fields": []}))
        assert not [warning for warning in result.summary["warnings"] if "PETSc" in warning]
        return counted(result)

    usual = with_options("")
    assert with_options("-mg_levels_pc_type jacobi") > usual
    assert with_options("-compartments_mg_levels_pc_type jacobi") > usual
    assert with_options("-pc_type lu -compartments_pc_type lu") < usual


def test_a_finished_run_leaves_no_solver_behind(run):
    def solvers():
        gc.collect()
        return sum(type(own) is Krylov for own in gc.get_objects())

    before = solvers()
    run(small_job({"time.end": "0.1 ms"}))
    assert solvers() <= before
