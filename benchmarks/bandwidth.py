"""Products and smoothers against the memory bandwidth, and Python's share of a step. About 2 minutes.

Bytes are the least that each has to move. The meshes are so fine that no cache holds their matrices.
"""

import hpcsim  # before numpy, whose BLAS would take every core

# isort: split
import numpy as np
from common import BICEPS, BICEPS_FILES, JOBS, NO_FIELDS, TETRAHEDRA, header, row, run, spacing, step_seconds
from mpi4py import MPI
from stream import bandwidth, median_seconds

from hpcsim.job.loading import parse_changes
from hpcsim.linalg.krylov import Krylov
from hpcsim.linalg.matrices import in_blocks
from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.linalg.native.products import product_of
from hpcsim.linalg.preconditioners.multilevel import incomplete
from hpcsim.models.catalogue import mesh_for
from hpcsim.models.tissue.anatomy.anatomy import lay_out
from hpcsim.models.tissue.discretisation import choose_discretisation
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.solvers.system import BlockSystem

SELF = MPI.COMM_SELF


def system_of(path: object, *changes: str) -> tuple[BlockSystem, list[int]]:
    """The job's matrices, and the sizes of their dense blocks."""
    job = hpcsim.load_job(path, parse_changes(changes))
    anatomy = lay_out(job, mesh_for(SELF, job))
    return Equations(
        job, anatomy, choose_discretisation(job, anatomy)
    ).assemble(), anatomy.spaces.inner.block_sizes


def show(name: str, moved: float, action: object) -> None:
    speed = moved / median_seconds(action) / 1e9
    row(name, f"{moved / 1e6:.0f}", f"{speed:.1f}", f"{speed / (limit := bandwidth()):.0%} of {limit:.1f}")


header("one core", "MB", "GB/s", "of the streaming loop's GB/s")
system, _ = system_of(BICEPS, *BICEPS_FILES, spacing(0.2, 2.5), "pool.units=25")
product, (x, y) = product_of(SELF, system.K_phi), np.ones((2, system.K_phi.shape[0]))
show("biceps: product with phi's matrix", product.nbytes + 4 * x.nbytes, lambda: product(x, y))
D, K_own, _ = system.compartments.matrices()
pivots, lower = (D + K_own).diagonal(), np.append(K_own.diagonal(1), 0)
pivots, lower = np.tile(pivots, 8), np.tile(lower, 8)  # beyond the cache
kernels.factorise(pivots, lower)
u = np.zeros(len(pivots))
show("biceps: solves along lines", 7 * u.nbytes, lambda: kernels.substitute(pivots, lower, u))


def show_slab(name: str, *changes: str) -> None:
    system, sizes = system_of(JOBS / "niederer.toml", TETRAHEDRA, *changes)
    D, K_own, _ = system.compartments.matrices()
    summed = D + K_own
    matrix = in_blocks(SELF, summed, sizes)
    product, (b, y) = product_of(SELF, summed, sizes, matrix), matrix.createVecs()
    b.set(1.0)
    vectors = 4 * b.array_r.nbytes
    show(f"Niederer, {name}: product", product.nbytes + vectors, lambda: product(b.array_r, y.array_w))
    factors = incomplete(matrix, is_nonsymmetric=False)
    smoother = Krylov(name, matrix, matrix, factors.defaults, factors.prepare).ksp.getPC()
    # PETSc's factors are one triangle, which is read twice.
    stored = smoother.getPythonContext().nbytes if factors.prepare else 12 * summed.nnz
    show(f"Niederer, {name}: incomplete factors", stored + vectors, lambda: smoother.apply(b, y))


show_slab("CG", "mesh.spacing=0.1mm")
show_slab("DG", "mesh.spacing=0.5mm", 'space={family="dg",degree=2}')

# On a tiny mesh a step makes the same calls, and little else.
header("job", "ms a step", "on a tiny mesh", "Python's share, at most")
for job, end, tiny in (
    ("arm", "3ms", spacing(3, 10)),
    (BICEPS, "3ms", spacing(5, 10)),
    ("niederer", "10ms", "mesh.spacing=3mm"),
):
    wider = ('pool.territory_radius=["12 mm","12 mm"]',) * (job != "niederer")
    cells = (TETRAHEDRA,) * (job == "niederer")
    usual, least = (
        step_seconds(run(job, f"time.end={end}", NO_FIELDS, *cells, *more)) for more in ((), (tiny, *wider))
    )
    row(getattr(job, "stem", job), f"{1e3 * usual:.1f}", f"{1e3 * least:.2f}", f"{least / usual:.1%}")
