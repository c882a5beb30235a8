"""A preconditioner that is the sum of two multigrid cycles, as Cahouet and Chabard's is for Stokes flow."""

from collections.abc import Mapping

from hpcsim.linalg.options import set_defaults
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats


class SumOfCycles:
    """Applies A^-1 diag(weights) + B^-1, where A is the preconditioner's own matrix. Collective.

    The `weights` may be replaced between solves. Both cycles take their options from `prefix`.
    """

    def __init__(self, other: PETSc.Mat, prefix: str, defaults: Mapping[str, object]) -> None:
        set_defaults(prefix, defaults)
        self.weights: Floats | float = 1.0
        self._other, self._cycles = other, [PETSc.PC().create(other.comm) for _ in range(2)]
        self._work = other.createVecLeft()
        for cycle in self._cycles:
            cycle.setOptionsPrefix(prefix)
            cycle.setFromOptions()

    def setUp(self, pc: PETSc.PC) -> None:
        for cycle, matrix in zip(self._cycles, (pc.getOperators()[1], self._other), strict=True):
            cycle.setOperators(matrix)
            cycle.setUp()

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work.array_w[:] = self.weights * x.array_r
        self._cycles[0].apply(self._work, y)
        self._cycles[1].apply(x, self._work)
        y.axpy(1.0, self._work)
