"""Flexible conjugate gradients with one global reduction in an iteration (Notay and Napov, 2015).

A time step takes about two iterations. For k of them PETSc's CG makes 3 k + 2 reductions, and its pipelined
forms apply the preconditioner once more than they iterate. Here the next residual's norm follows from the
inner products of the same reduction, so k iterations need k of both.
The preconditioner need not be symmetric.
"""

import math

import numpy as np

from hpcsim.linalg.native import gradient_kernels as kernels
from hpcsim.parallel.collective import allreduce
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats

_REASON = PETSc.KSP.ConvergedReason
# The predicted square of the norm is a difference, and is trusted only down to this share of the last one.
_TRUSTED = 1e-13


class ConjugateGradients:
    """The Python context of a KSP for a symmetric, positive `operator`. Collective.

    It tests the norm of the residual itself against that of the right-hand side.
    """

    def __init__(self, operator: PETSc.Mat) -> None:
        self._comm, self._vectors = operator.comm.tompi4py(), [operator.createVecLeft() for _ in range(3)]
        self._p, self._s = np.zeros((2, operator.getLocalSize()[0]))  # the direction, and A times that
        null_space = operator.getNullSpace()
        self._null = np.array(null_space.getVecs()[0].array_r) if null_space else None
        self._was_long, none = False, np.empty(0)
        kernels.inner_products(none, none, none, none, np.empty(9))  # these two compile
        kernels.advance(none, none, none, none, none, none, 0.0, 0.0)

    @property
    def residual(self) -> Floats:
        """The last solve's b - A x."""
        return self._vectors[0].array_r

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improves x, and tells the KSP how that went. PETSc calls it."""
        r = self._vectors[0]
        if ksp.getInitialGuessNonzero():
            ksp.getOperators()[0].mult(x, r)
            r.aypx(-1.0, b)
        else:
            b.copy(r)
        ksp.setIterationNumber(0)
        ksp.setConvergedReason(self._iterate(ksp, x.array, b.array_r @ b.array_r))
        self._was_long = ksp.getIterationNumber() > 1

    def _iterate(self, ksp: PETSc.KSP, x: Floats, own_bb: float) -> int:
        rtol, atol, _, most = ksp.getTolerances()
        r, z, w = (vector.array for vector in self._vectors)
        self._s[:] = self._p[:] = 0.0
        # The first guess will hardly do after a long solve, so its test then waits for the first iteration.
        sums = self._search(ksp, own_bb) if self._was_long else None
        rr, bb = allreduce(self._comm, [r @ r, own_bb]) if sums is None else (sums[0], sums[-1])
        goal, ps = max(rtol * math.sqrt(bb or rr), atol), math.inf
        while True:
            done, norm = ksp.getIterationNumber(), math.sqrt(rr)
            ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # PETSc refuses NaN
            ksp.monitor(done, norm)
            if not math.isfinite(norm):
                return _REASON.DIVERGED_NANORINF
            if norm <= goal:
                return _REASON.CONVERGED_ATOL if norm < atol else _REASON.CONVERGED_RTOL
            if done >= most:
                return _REASON.DIVERGED_MAX_IT
            rr, rz, rw, rs, zw, zs, ww, ws, ss, _ = sums or self._search(ksp, own_bb)
            if math.sqrt(rr) <= goal:  # the last iteration gained more than could be trusted
                return _REASON.CONVERGED_RTOL
            beta, sums = -zs / ps, None
            ps = zw + beta * zs
            if ps <= 0:
                return _REASON.DIVERGED_INDEFINITE_MAT
            alpha = rz / ps
            kernels.advance(x, r, z, w, self._p, self._s, alpha, beta)
            left = rr - 2 * alpha * (rw + beta * rs) + alpha * alpha * (ww + beta * (2 * ws + beta * ss))
            rr = max(left, _TRUSTED * rr)
            ksp.setIterationNumber(done + 1)

    def _search(self, ksp: PETSc.KSP, own_bb: float) -> list[float]:
        """Sets z to the preconditioned residual and w = A z. Returns the `inner_products`, and then b.b."""
        residual, z, w = self._vectors
        ksp.getPC().apply(residual, z)
        ksp.getOperators()[0].mult(z, w)
        sums, r, own = np.zeros(12), residual.array, z.array
        kernels.inner_products(r, own, w.array, self._s, sums)
        sums[9] = own_bb
        if self._null is not None:
            sums[10:] = self._null @ own, self._null @ r
        *products, of_z, of_r = allreduce(self._comm, sums).tolist()
        if self._null is not None:  # A ignores that part of z, so w stays as it is
            own -= of_z * self._null
            products[1] -= of_z * of_r
        return products
