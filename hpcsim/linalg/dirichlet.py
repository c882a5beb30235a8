"""Problems with some values given, solved during set-up."""

import numpy as np
from scipy.sparse import csr_array

from hpcsim.linalg.krylov import Krylov
from hpcsim.linalg.matrices import hold_at_zero, one_per_row, to_petsc
from hpcsim.linalg.native.products import PetscMatrix
from hpcsim.linalg.options import multigrid
from hpcsim.parallel.collective import Comm, offsets
from hpcsim.support.arrays import Bools, Floats

_FOR_ADVECTION = {
    "ksp_type": "lgmres",
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
    "sub_pc_factor_mat_ordering_type": "rcm",
}


class DirichletProblem:
    """Solves K x = b in the rows that are not fixed. Fixed rows of K may be empty. Collective."""

    def __init__(self, comm: Comm, name: str, K: csr_array, fixed: Bools, is_elliptic: bool = True) -> None:
        self._fixed = fixed
        self._product = PetscMatrix(to_petsc(comm, K))
        rows = offsets(comm, len(fixed))[comm.rank] + np.arange(len(fixed))
        matrix = to_petsc(comm, K + one_per_row(fixed.astype(float), rows, K.shape[1]))
        hold_at_zero(matrix, fixed, 1.0)
        defaults: dict[str, object] = {"ksp_rtol": 1e-10, "ksp_max_it": 20000}
        defaults |= {"ksp_type": "cg"} | multigrid(0.7) if is_elliptic else _FOR_ADVECTION
        self._krylov = Krylov(name, matrix, matrix, defaults)

    def solve(self, b: Floats | float, values: Floats | float) -> Floats:
        """Returns the solution that has these `values` in the fixed rows."""
        given, free = np.where(self._fixed, values, 0.0), np.zeros(len(self._fixed))
        self._krylov.solve(np.where(self._fixed, 0.0, b - self._product(given)), free, from_zero=True)
        return np.where(self._fixed, given, free)
