"""Preconditioners whose iterations do not grow as the mesh is refined.

Linear continuous elements get algebraic multigrid. Any other space gets a V-cycle of PETSc's PCMG down
to them: from DG to CG of the same degree, and from there to degree 1. Each level is smoothed by an incomplete
factorisation. DG's penalty hides continuous functions from its smoother, so the middle level keeps the
iterations from growing with the degree and with the ranks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.krylov import in_python
from hpcsim.linalg.matrices import rows_of_petsc, to_petsc
from hpcsim.linalg.native.block_rows import LEAST_SIZE
from hpcsim.linalg.preconditioners.blocks import BlockIlu
from hpcsim.linalg.preconditioners.interface import Preconditioner
from hpcsim.parallel.collective import Comm
from hpcsim.parallel.petsc import PETSc

# Between continuous functions the face terms cancel, to this share of the diagonal.
_CANCELLED = 1e-11
# Sweeps that are damped by an estimate of the largest eigenvalue.
_DAMPED = {"ksp_type": "chebyshev", "ksp_chebyshev_esteig": "0,0.2,0,1.1"}
# One cycle on the coarsest level. PETSc's usual "preonly" makes a global reduction each time.
_ONCE = {"type": "richardson", "max_it": 1, "rtol": 0, "atol": 0}
# For blocks that are only parts of cells, whose incomplete factorisation can be indefinite.
_GAUSS_SEIDEL = Preconditioner({"pc_type": "bjacobi", "sub_pc_type": "sor"})


class Interpolation(NamedTuple):
    """This rank's rows of the map from one level to the next finer one, with global columns."""

    rows: csr_array
    coarse_owned: int


@dataclass
class Levels:
    """What a preconditioner has to know of a space."""

    block_sizes: list[int] = field(default_factory=list)
    interpolations: list[Interpolation] = field(default_factory=list)  # upwards from the linear space
    cell_size: int = 0  # the most unknowns that a cell has
    line_length: int = 1  # if each rank's unknowns are whole lines of this many


def incomplete(
    matrix: PETSc.Mat, is_nonsymmetric: bool, is_smoother: bool = False, overlaps: bool = False
) -> Preconditioner:
    """An incomplete factorisation without fill on each rank: Cholesky's, or LU where that does not apply.

    Bad pivots are shifted; DG's cell blocks have none. PETSc shifts all rows alike, which spoils a smoother
    in the regions that conduct least. A smoother therefore tries one level of fill first. Its blocks are
    stored in single precision, since reading them takes most of its time.

    With `overlaps`, Cholesky's factors reach one node into the other ranks, as a restricted Schwarz method.
    Many ranks then need hardly more iterations than one, but it is not symmetric. Collective.
    """
    if "baij" in matrix.getType() and matrix.getBlockSize() >= LEAST_SIZE:
        return Preconditioner(prepare=in_python(BlockIlu(matrix, np.float32 if is_smoother else np.float64)))
    if is_nonsymmetric or "baij" in matrix.getType():
        return Preconditioner({"pc_type": "bjacobi", "sub_pc_type": "ilu"})
    overlaps &= matrix.comm.size > 1
    fill = {"sub_pc_factor_levels": 1} if is_smoother and _breaks_down(_own_part(matrix, overlaps)) else {}
    return Preconditioner({"pc_type": "asm" if overlaps else "bjacobi", "sub_pc_type": "icc", **fill})


def _own_part(matrix: PETSc.Mat, overlaps: bool) -> PETSc.Mat:
    """The block that this rank factorises. Collective."""
    if not overlaps:
        return matrix.getDiagonalBlock()
    rows = PETSc.IS().createGeneral(
        np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType), PETSc.COMM_SELF
    )
    matrix.increaseOverlap(rows, 1)
    return matrix.createSubMatrices([rows.sort()])[0]


def _breaks_down(block: PETSc.Mat) -> bool:
    """Whether the incomplete Cholesky factorisation of a block meets a bad pivot."""
    if not block.getLocalSize()[0]:
        return False
    trial = PETSc.PC().create(PETSc.COMM_SELF)
    trial.setType("icc")
    trial.setOperators(block)
    trial.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
    trial.setUp()
    is_broken = bool(trial.getFailedReason() or trial.getFactorMatrix().getInertia()[0])
    trial.destroy()
    return is_broken


def multilevel(
    comm: Comm,
    matrix: PETSc.Mat,
    levels: Levels,
    cycle: Mapping[str, object],
    is_nonsymmetric: bool,
    sweeps: int = 1,
    overlaps: bool = False,
) -> Preconditioner:
    """The multigrid preconditioner that suits the space. Collective.

    `cycle` has the options of algebraic multigrid on the linear space. `overlaps` is for the smoothers.
    """
    if not levels.interpolations:
        return Preconditioner(dict(cycle))
    interpolations = [to_petsc(comm, *interpolation) for interpolation in levels.interpolations]
    matrices = [matrix]
    for interpolation in interpolations[::-1]:
        finer = matrices[0]
        plain = finer.convert("aij", PETSc.Mat()) if "baij" in finer.getType() else finer
        matrices.insert(0, _pruned(comm, plain.ptap(interpolation)))
    smoothers = [
        incomplete(own, is_nonsymmetric, is_smoother=True, overlaps=overlaps) for own in matrices[1:]
    ]
    if "baij" in matrix.getType() and matrix.getBlockSize() != levels.cell_size:
        smoothers[-1] = _GAUSS_SEIDEL

    def prepare(preconditioner: PETSc.PC) -> None:
        preconditioner.setType("mg")
        preconditioner.setUseAmat(False)
        preconditioner.setMGLevels(len(matrices))
        for level, (interpolation, smoother) in enumerate(zip(interpolations, smoothers, strict=True), 1):
            preconditioner.setMGInterpolation(level, interpolation)
            preconditioner.getMGSmoother(level - 1).setOperators(matrices[level - 1])
            if smoother.prepare is not None:
                smoother.prepare(preconditioner.getMGSmoother(level).getPC())

    defaults: dict[str, object] = {f"mg_levels_{name}": value for name, value in _DAMPED.items()}
    defaults["mg_levels_ksp_max_it"] = sweeps
    for level, smoother in enumerate(smoothers, 1):
        defaults |= {f"mg_levels_{level}_{name}": value for name, value in smoother.defaults.items()}
    defaults |= {f"mg_coarse_{name}": value for name, value in cycle.items()}
    defaults |= {f"mg_coarse_ksp_{name}": value for name, value in _ONCE.items()}
    return Preconditioner(defaults, prepare)


def _pruned(comm: Comm, matrix: PETSc.Mat) -> PETSc.Mat:
    rows = rows_of_petsc(matrix)
    rows.data[
        np.abs(rows.data) < _CANCELLED * np.repeat(matrix.getDiagonal().array_r, np.diff(rows.indptr))
    ] = 0.0
    rows.eliminate_zeros()
    return to_petsc(comm, rows)
