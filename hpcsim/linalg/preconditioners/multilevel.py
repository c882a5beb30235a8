"""Preconditioners whose iterations do not grow as the mesh is refined.

Linear continuous elements get algebraic multigrid. Any other space is smoothed by an incomplete
factorisation, and corrected in the linear continuous space, where algebraic multigrid takes over.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.krylov import in_python
from hpcsim.linalg.matrices import rows_of_petsc, to_petsc
from hpcsim.linalg.native.block_rows import LEAST_SIZE
from hpcsim.linalg.options import multigrid
from hpcsim.linalg.preconditioners.blocks import BlockIlu
from hpcsim.linalg.preconditioners.interface import Preconditioner
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.petsc import PETSc

# Between continuous functions the face terms cancel, to this share of the diagonal.
_CANCELLED = 1e-11
# One sweep, damped by an estimate of the largest eigenvalue.
_DAMPED = {"ksp_type": "chebyshev", "ksp_max_it": 1, "ksp_chebyshev_esteig": "0,0.2,0,1.1"}


@dataclass
class Levels:
    """What a preconditioner has to know of a space."""

    block_sizes: list[int] = field(default_factory=list)
    interpolation: csr_array | None = None  # from the linear space, unless this is that space
    linear_owned: int = 0
    line_length: int = 1  # if each rank's unknowns are whole lines of this many


def incomplete(matrix: PETSc.Mat, is_nonsymmetric: bool, may_fill: bool = False) -> Preconditioner:
    """An incomplete factorisation without fill on each rank: Cholesky's, or LU where that does not apply.

    Bad pivots are shifted; DG's cell blocks have none. PETSc shifts all rows alike, which spoils a smoother
    in the regions that conduct least. With `may_fill`, one level of fill is therefore tried first.
    """
    if "baij" in matrix.getType() and matrix.getBlockSize() >= LEAST_SIZE:
        return Preconditioner(prepare=in_python(BlockIlu(matrix)))
    is_plain = not is_nonsymmetric and "baij" not in matrix.getType()
    fill = {"sub_pc_factor_levels": 1} if is_plain and may_fill and _breaks_down(matrix) else {}
    return Preconditioner({"pc_type": "bjacobi", "sub_pc_type": "icc" if is_plain else "ilu", **fill})


def _breaks_down(matrix: PETSc.Mat) -> bool:
    """Whether the incomplete Cholesky factorisation of this rank's block meets a bad pivot."""
    if not matrix.getLocalSize()[0]:
        return False
    trial = PETSc.PC().create(PETSc.COMM_SELF)
    trial.setType("icc")
    trial.setOperators(matrix.getDiagonalBlock())
    trial.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
    trial.setUp()
    is_broken = bool(trial.getFailedReason() or trial.getFactorMatrix().getInertia()[0])
    trial.destroy()
    return is_broken


def multilevel(
    comm: Comm, matrix: PETSc.Mat, levels: Levels, threshold: float, is_nonsymmetric: bool
) -> Preconditioner:
    """The multigrid preconditioner that suits the space. Collective."""
    if levels.interpolation is None:
        return Preconditioner(multigrid(threshold))
    interpolation = to_petsc(comm, levels.interpolation, levels.linear_owned)
    smoother = incomplete(matrix, is_nonsymmetric, may_fill=True)
    plain = matrix.convert("aij", PETSc.Mat()) if "baij" in matrix.getType() else matrix
    coarse = _pruned(comm, plain.ptap(interpolation))

    def prepare(preconditioner: PETSc.PC) -> None:
        preconditioner.setType("mg")
        preconditioner.setUseAmat(False)
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, interpolation)
        preconditioner.getMGCoarseSolve().setOperators(coarse)
        if smoother.prepare is not None:
            smoother.prepare(preconditioner.getMGSmoother(1).getPC())

    defaults = {f"mg_levels_{name}": value for name, value in (_DAMPED | smoother.defaults).items()}
    defaults |= {f"mg_coarse_{name}": value for name, value in multigrid(threshold).items()}
    return Preconditioner(defaults, prepare)


def _pruned(comm: Comm, matrix: PETSc.Mat) -> PETSc.Mat:
    rows = rows_of_petsc(matrix)
    rows.data[
        np.abs(rows.data) < _CANCELLED * np.repeat(matrix.getDiagonal().array_r, np.diff(rows.indptr))
    ] = 0.0
    rows.eliminate_zeros()
    return to_petsc(comm, rows)
