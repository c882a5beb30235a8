"""The cycle that smooths only upwards, against hypre's own on the same levels."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array, kronsum

from hpcsim.linalg.krylov import in_python, preconditioner_of
from hpcsim.linalg.matrices import to_petsc
from hpcsim.linalg.options import UPWARDS_ONLY, multigrid, users_options
from hpcsim.linalg.preconditioners.upward import UpwardCycle

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120, method="thread")]


def laplacian(side, is_floating):
    """A square of uneven conductances, which is grounded at a corner or else barely regular."""
    joints = np.random.default_rng(side).uniform(0.5, 2, side - 1)
    line = diags_array([np.append(joints, 0) + np.append(0, joints), -joints, -joints], offsets=[0, 1, -1])
    extra = np.full(side * side, 1e-10) if is_floating else np.eye(1, side * side)[0]
    return csr_array(kronsum(line, line) + diags_array(extra))


@pytest.mark.parametrize("is_floating", [False, True])
@pytest.mark.parametrize("sharing", ["alone", "evenly", "the first rank has none"])
def test_it_gives_what_hypre_gives(sharing, is_floating):
    comm, whole = MPI.COMM_SELF if sharing == "alone" else MPI.COMM_WORLD, laplacian(40, is_floating)
    idle = [np.arange(0)] if sharing == "the first rank has none" else []
    own = [*idle, *np.array_split(np.arange(whole.shape[0]), comm.size - len(idle))][comm.rank]
    matrix, options = to_petsc(comm, whole[own]), multigrid(0.25, is_floating) | UPWARDS_ONLY
    (b, ours), theirs = matrix.createVecs(), matrix.createVecLeft()
    b.array_w[:] = np.cos(own**1.5)
    with users_options({}):
        cycle = in_python(UpwardCycle(comm, options, is_floating))
        preconditioner_of("ours", matrix, matrix, {}, cycle).apply(b, ours)
        preconditioner_of("theirs", matrix, matrix, options, None).apply(b, theirs)
    assert (ours - theirs).norm() < 1e-5 * theirs.norm()


@pytest.mark.parametrize("size", [1, 400])
def test_a_diagonal_matrix_has_nothing_to_coarsen_and_is_solved(size):
    comm, diagonal = MPI.COMM_WORLD, np.arange(size) + 2.0
    own = np.array_split(np.arange(size), comm.size)[comm.rank]
    matrix = to_petsc(comm, csr_array(diags_array(diagonal))[own])
    b, x = matrix.createVecs()
    b.set(1.0)
    with users_options({}):
        cycle = in_python(UpwardCycle(comm, multigrid(0.25), is_floating=False))
        preconditioner_of("diagonal", matrix, matrix, {}, cycle).apply(b, x)
    assert x.array_r == pytest.approx(1 / diagonal[own])
