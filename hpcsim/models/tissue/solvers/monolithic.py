"""The block system as one matrix, for any PETSc solver. Its field splits are named V and phi."""

import numpy as np

from hpcsim.linalg.guess import Projection
from hpcsim.linalg.krylov import Krylov
from hpcsim.linalg.matrices import hold_at_zero, set_null_space, to_petsc
from hpcsim.linalg.options import multigrid
from hpcsim.models.tissue.solvers.potential import PotentialBlock
from hpcsim.models.tissue.solvers.system import BlockSystem, History
from hpcsim.models.tissue.strategy import Strategy
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats


class MonolithicSolver:
    """A `BlockSolver` for the whole matrix.

    Each rank's unknowns are its compartments and then those of phi.
    """

    def __init__(self, system: BlockSystem, block: PotentialBlock, strategy: Strategy) -> None:
        self._split, self._grounded = len(system.compartments.transfer.site_of), block.grounded
        size = self._split + len(system.grounded)
        operator = _assembled(system, to_petsc(system.comm, system.K_phi))
        if block.constant is not None:
            approximation = _assembled(system, block.matrix.convert("aij", PETSc.Mat()))
            set_null_space(operator, np.concatenate([np.zeros(self._split), block.constant]))
        else:
            approximation = operator
            fixed = np.concatenate([np.zeros(self._split, dtype=bool), system.grounded])
            hold_at_zero(operator, fixed, block.ground_diagonal)

        def name_fields(preconditioner: PETSc.PC) -> None:
            first = operator.getOwnershipRange()[0]
            V = PETSc.IS().createStride(self._split, first, 1, comm=system.comm)
            phi = PETSc.IS().createStride(size - self._split, first + self._split, 1, comm=system.comm)
            preconditioner.setType("fieldsplit")
            preconditioner.setFieldSplitIS(("V", V), ("phi", phi))

        cycle = multigrid(strategy.strength_threshold)
        defaults = {
            "ksp_type": "gmres",
            "ksp_rtol": strategy.rtol,
            "ksp_atol": 1e-10,
            "ksp_divtol": 1e300,
            "ksp_max_it": strategy.max_iterations,
            "fieldsplit_V_pc_type": "bjacobi",
            **{f"fieldsplit_phi_{name}": value for name, value in cycle.items()},
        }
        self._krylov = Krylov("monolithic", operator, approximation, defaults, name_fields)
        self._x = np.zeros(size)
        self._guesses = Projection(system.comm, size, strategy.guess_depth)

    def solve(self, r: Floats, g: Floats | None, phi: Floats) -> tuple[Floats, int]:
        b = np.concatenate([r, np.zeros_like(phi) if g is None else g])
        b[self._split + self._grounded] = 0.0
        self._x[self._split :] = phi
        self._guesses.guess(b, self._x)
        iterations = self._krylov.solve(b, self._x)
        if iterations:
            self._guesses.remember(self._x, self._krylov.image)
        phi[:] = self._x[self._split :]
        return self._x[: self._split].copy(), iterations

    def history(self) -> History:
        u, phi = slice(self._split), slice(self._split, None)
        return History(
            {"monolithic_last": self._x[u], **self._guesses.vectors("monolithic", u)},
            self._guesses.vectors("monolithic", phi),
            self._guesses.scalars("monolithic"),
        )


def _assembled(system: BlockSystem, K_phi: PETSc.Mat) -> PETSc.Mat:
    comm, (D, K_own, K_v) = system.comm, system.compartments.matrices()
    R = system.compartments.transfer.matrix()
    upper = [to_petsc(comm, D + K_own), to_petsc(comm, K_own).matMult(R)]
    lower = [R.transposeMatMult(to_petsc(comm, K_v)), K_phi]
    return PETSc.Mat().createNest([upper, lower], comm=comm).convert("aij")
