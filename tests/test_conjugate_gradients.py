"""Conjugate gradients with one reduction in an iteration, against PETSc's and against direct solves."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array

from hpcsim.linalg.guess import Projection
from hpcsim.linalg.krylov import FLEXIBLE_CG, Krylov
from hpcsim.linalg.matrices import set_null_space, to_petsc
from hpcsim.linalg.native.products import DiagonalStorageMatrix
from hpcsim.linalg.options import users_options
from hpcsim.support.errors import RunError

SIZE = 200
B = np.sin(np.arange(SIZE) ** 1.3)


def chain(mass):
    band = -np.random.default_rng(1).uniform(0.5, 2, SIZE - 1)
    diagonal = mass - np.append(band, 0) - np.append(0, band)
    return csr_array(diags_array([band, diagonal, band], offsets=[-1, 0, 1]))


def solved(matrix, b, options, guess=0.0, is_floating=False):
    """The solution, the iterations and the solver, of a second solve, which tests its guess later."""
    operator = to_petsc(MPI.COMM_SELF, matrix)
    if is_floating:
        set_null_space(operator, np.ones(SIZE))
    defaults = {"ksp_type": FLEXIBLE_CG, "ksp_norm_type": "unpreconditioned", "pc_type": "jacobi"}
    with users_options({f"test_{name}": value for name, value in ({"ksp_rtol": "1e-9"} | options).items()}):
        krylov, results = Krylov("test", operator, operator, defaults), []
        for _ in range(2):
            x = guess + np.zeros(SIZE)
            results.append((krylov.solve(b, x), x))
    assert results[0][0] == results[1][0] and np.array_equal(results[0][1], results[1][1])
    return x, results[0][0], krylov


@pytest.mark.parametrize("preconditioner", ["jacobi", "sor", "lu"])
def test_it_takes_the_iterations_of_petscs_method(preconditioner):
    matrix, options = chain(0.3), {"pc_type": preconditioner}
    x, count, krylov = solved(matrix, B, options, guess=1.0)
    _, petscs, other = solved(matrix, B, options | {"ksp_type": "cg"}, guess=1.0)
    assert (krylov.ksp.getType(), other.ksp.getType(), count) == ("python", "cg", petscs)
    assert x == pytest.approx(np.linalg.solve(matrix.toarray(), B), abs=1e-7)
    assert krylov.image() == pytest.approx(matrix @ x, abs=1e-12)


def test_it_converges_with_a_preconditioner_that_is_not_symmetric():
    x, _, _ = solved(chain(3.0), B, {"pc_type": "sor", "pc_sor_forward": None})
    assert x == pytest.approx(np.linalg.solve(chain(3.0).toarray(), B), abs=1e-8)


def test_it_keeps_out_of_the_null_space():
    x, _, _ = solved(chain(0.0), B - B.mean(), {}, is_floating=True)
    assert x == pytest.approx(np.linalg.pinv(chain(0.0).toarray(), 1e-10) @ B, abs=1e-5)


def test_a_zero_right_hand_side_needs_no_iteration():
    x, count, _ = solved(chain(0.3), 0 * B, {})
    assert count == 0 and not x.any()


@pytest.mark.parametrize(
    ("mass", "b", "options", "reason"),
    [
        (0.3, B, {"ksp_max_it": "3"}, "DIVERGED_MAX_IT after 3"),
        (-0.9, B, {}, "DIVERGED_INDEFINITE_MAT"),
        (0.3, np.nan * B, {}, "DIVERGED_NANORINF"),
    ],
)
def test_a_failure_is_named(mass, b, options, reason):
    with pytest.raises(RunError, match=reason):
        solved(chain(mass), b, options)


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_guess_is_exact_within_the_span_of_earlier_solutions(is_symmetric):
    matrix = chain(0.3).toarray() + (0 if is_symmetric else 0.2) * np.eye(SIZE, k=1)
    guesses, x = Projection(MPI.COMM_SELF, SIZE, 3, is_symmetric), np.zeros(SIZE)
    solutions = np.random.default_rng(2).normal(size=(5, SIZE))
    for own in solutions:
        guesses.guess(matrix @ own, x)
        guesses.remember(own, lambda own=own: matrix @ own)
    wanted = [1.0, -2.0, 3.0] @ solutions[2:]
    assert guesses.guess(matrix @ wanted, x) and x == pytest.approx(wanted, abs=1e-10)


def test_a_stiffness_in_single_precision_still_conserves_current():
    matrix = chain(0.0)
    product = DiagonalStorageMatrix(MPI.COMM_SELF, matrix, single=True)
    assert (
        product.pays and product.nbytes < 0.8 * DiagonalStorageMatrix(MPI.COMM_SELF, matrix).nbytes + 8 * SIZE
    )
    assert np.abs(product(np.ones(SIZE))).max() < 1e-14 and abs(product(B).sum()) < 1e-12
    assert product(B) == pytest.approx(matrix @ B, abs=1e-6)
