"""Different routes to one solution agree, and failures are loud."""

import numpy as np
import pytest
from helpers import cm, difference, small_job
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array, kron

import hpcsim
from hpcsim.linalg import options
from hpcsim.linalg.matrices import in_blocks
from hpcsim.linalg.native.products import BlockSparseMatrix, DiagonalStorageMatrix, product_of
from hpcsim.linalg.preconditioners.blocks import BlockIlu

TIGHT = {"solver.rtol": 1e-8, "time.end": "1.5 ms", "output.fields": []}
ACROSS = {"tissue.sigma_i.across": "0.9 mS/cm"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        ACROSS,
        ACROSS | {"weighting": "source"},
        {"space.mass": "consistent", "time.scheme": "godunov"},
        {"mesh.cells": "tetrahedra", "boundaries.xmin.type": "ground"},
        {"motor_units.2.membrane": "fitzhugh-nagumo", "motor_units.2.sigma_i": "3 mS/cm"},
    ],
    ids=str,
)
def test_schur_and_monolithic_agree(run, changes):
    schur = run(small_job(TIGHT | changes))
    monolithic = run(small_job(TIGHT | changes | {"solver.method": "monolithic"}))
    assert np.abs(schur.emg).max() > 1
    assert difference(monolithic.emg, schur.emg) < 1e-5


def test_the_default_tolerance_costs_little_accuracy(run):
    loose = run(small_job(TIGHT | {"solver.rtol": None}))
    assert loose.summary["solver"]["compartments"] == "tridiagonal"
    assert difference(loose.emg, run(small_job(TIGHT)).emg) < 5e-4


def test_lead_fields_and_the_steps_potential_converge_to_one_emg(run):
    gaps = []
    for step in ("0.025 ms", "0.0125 ms"):
        routes = [
            small_job(TIGHT | {"time.step": step, "solver.lead_fields": flag}) for flag in (True, False)
        ]
        gaps.append(difference(*(run(settings).emg for settings in routes)))
    assert 3.5 * gaps[1] < gaps[0] < 5e-3


def test_the_weightings_agree_only_where_current_stays_on_its_fibre(run):
    source = {"weighting": "source"}
    assert difference(run(small_job(TIGHT | source)).emg, run(small_job(TIGHT)).emg) < 1e-6
    assert difference(run(small_job(TIGHT | ACROSS | source)).emg, run(small_job(TIGHT | ACROSS)).emg) > 1e-4


def test_the_baseline_gives_the_same_emg(run):
    baseline = {
        "weighting": "source",
        "tissue.min_fraction": 0,
        "solver": {"method": "monolithic", "first_guess": "last", "petsc_options": "-pc_type bjacobi"},
    }
    slow, fast = run(small_job(TIGHT | baseline)), run(small_job(TIGHT))
    assert slow.summary["compartment_unknowns"] == 2 * 51 * 9 * 4
    assert difference(slow.emg, fast.emg) < 1e-3


def test_two_halves_of_a_unit_act_as_one(run):
    whole = small_job(TIGHT | ACROSS)
    half = small_job({"motor_units.1.territory.peak": 0.25})["motor_units"][0]
    halves = whole | {"motor_units": [half, half, whole["motor_units"][1]], "tissue": whole["tissue"]}
    assert difference(run(halves).emg, run(whole).emg) < 1e-4


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("schur", "-pc_type cholesky -pc_factor_mat_solver_type mumps"),
        ("monolithic", "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps"),
        ("monolithic", "-pc_fieldsplit_type schur -pc_fieldsplit_schur_precondition a11 -ksp_type fgmres"),
    ],
)
def test_petsc_options_reach_the_solver(run, method, words):
    brief = TIGHT | {"time.end": "0.5 ms", "solver.method": method}
    tuned, plain = run(small_job(brief | {"solver.petsc_options": words})), run(small_job(brief))
    assert tuned.summary["warnings"] == []
    assert tuned.summary["iterations"]["mean"] < plain.summary["iterations"]["mean"]
    assert difference(tuned.emg, plain.emg) < 1e-4


def test_unused_and_wrong_petsc_options_are_named(run):
    result = run(small_job(TIGHT | {"solver.petsc_options": "-ksp_rtoll 1e-4"}))
    assert result.summary["warnings"] == ["nothing used the PETSc option -schur_ksp_rtoll"]
    with pytest.raises(hpcsim.InputError, match="nonesuch"):
        run(small_job({"solver.petsc_options": "-pc_type nonesuch"}))


def test_without_hypre_gamg_takes_over(run, monkeypatch):
    expected = run(small_job(TIGHT)).emg
    monkeypatch.setattr(options, "has_package", lambda name: False)
    result = run(small_job(TIGHT))
    assert "no hypre" in result.summary["warnings"][0]
    assert difference(result.emg, expected) < 1e-5


def test_tissue_at_rest_needs_no_iterations(run):
    result = run(small_job({"motor_units": [{}]}))
    assert result.summary["iterations"]["max"] == 0
    assert np.abs(result.emg).max() < 1e-8
    assert "stays at rest" in result.summary["warnings"][0]


def test_a_failed_solve_stops_the_run_and_says_where(run, tmp_path):
    solver = {"max_iterations": 1, "rtol": 1e-9}
    with pytest.raises(hpcsim.RunError, match="lead field of channel 1: the static solver failed"):
        run(small_job({"solver": solver}))
    with pytest.raises(hpcsim.RunError, match=r"step 1, t = 0.025 ms: the schur solver failed with DIVERGED"):
        run(small_job({"solver": solver | {"lead_fields": False}}), tmp_path / "out")
    assert hpcsim.open_result(tmp_path / "out").summary["status"] == "failed"


def test_a_runaway_membrane_stops_the_run_and_says_where(run):
    unstable = {"time": {"end": "20 ms", "step": "0.5 ms", "scheme": "godunov"}}
    with pytest.raises(hpcsim.RunError, match=r"step \d+, t = .* motor unit \d became .* at \(.*\) cm"):
        run(small_job(unstable))


def test_firings_that_start_nothing_are_reported(run):
    changes = {
        "motor_units.1.fires_at": ["0 ms", "1.5 ms"],  # the second falls in the refractory period
        "motor_units.2.junction.current": "5 uA/cm^2",
        "time.end": "8 ms",
    }
    assert run(small_job(changes)).summary["warnings"] == [
        "motor unit 1: the firing at 1.5 ms started no action potential",
        "motor unit 2: the firing at 0.7 ms started no action potential",
    ]


def test_samples_between_steps_are_interpolated(run):
    fine = run(small_job(TIGHT | {"electrodes.rate": "40 kHz"}))
    odd = run(small_job(TIGHT | {"electrodes.rate": "2048 Hz", "electrodes.points.1": cm(0.5, 0.4, 0.8)}))
    assert odd.time_ms == pytest.approx(np.arange(4) / 2.048)
    assert odd.emg[:, 0] == pytest.approx(np.interp(odd.time_ms, fine.time_ms, fine.emg[:, 0]), abs=1e-6)


@pytest.mark.parametrize(
    ("size", "kind"),
    [(1, DiagonalStorageMatrix), (8, BlockSparseMatrix), (10, BlockSparseMatrix), (35, BlockSparseMatrix)],
)
def test_products_and_factors_of_a_chain_of_cells_are_exact(size, kind):
    generator = np.random.default_rng(size)
    matrix = csr_array(
        kron(diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(37, 37)), np.ones((size, size)))
    )
    matrix.data[:] = generator.normal(size=matrix.nnz)
    matrix.setdiag(4.0 * size)
    x = generator.normal(size=37 * size)
    product = product_of(MPI.COMM_SELF, matrix, [size] * (size > 1))
    assert isinstance(product, kind)
    assert product(x) == pytest.approx(matrix @ x, abs=1e-12)
    built = in_blocks(MPI.COMM_SELF, matrix, [size])
    factors, (b, found) = BlockIlu(built), built.createVecs()
    factors.setUp(None)
    b.array[:] = matrix @ x
    factors.apply(None, b, found)
    assert found.array == pytest.approx(x, abs=1e-12)
