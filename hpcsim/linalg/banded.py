"""Newton's method on a bordered system whose nodes form a chain on one rank, with LAPACK's banded solver.

A few hundred unknowns take less time to factorise than PETSc takes to be called.
"""

import numpy as np
from scipy.linalg.lapack import dgbsv

from hpcsim.fem.assembly.pattern import Pattern
from hpcsim.linalg.bordered import Linearisation
from hpcsim.linalg.native.band_kernels import fill_equilibrated
from hpcsim.linalg.newton import Outcome, Problem
from hpcsim.support.arrays import Floats


class BandedNewton:
    """A damped Newton `Solver`. Unknowns are ordered by node, and divided by their `scales`."""

    def __init__(self, pattern: Pattern, scales: Floats, tolerance: float, max_iterations: int) -> None:
        self._pattern, self._scales = pattern, scales[:, None]
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self.iterations = self.linear_iterations = 0

    def rehearse(self, problem: Problem, x: Floats, s: Floats) -> None:
        """Lays out the band, and compiles the problem's kernels. It has to precede any solve."""
        jacobian, fields, nodes = problem.linearised(x, s), len(x), np.arange(x.shape[1])
        self._keys = list(jacobian.blocks), list(jacobian.diagonals)
        pairs = np.repeat(nodes, np.diff(self._pattern.pointers)), self._pattern.nodes
        places = [(key, pairs) for key in self._keys[0]] + [(key, (nodes, nodes)) for key in self._keys[1]]
        self._rows, self._columns = (
            np.concatenate([fields * own[side] + key[side] for key, own in places]) for side in (0, 1)
        )
        self._weights = self._scales[self._columns % fields, 0]
        self._width = int(np.abs(self._rows - self._columns).max())
        self._band = np.zeros((x.size, 3 * self._width + 1))
        with np.errstate(all="ignore"):
            self._update(jacobian, *problem.residual(x, s))

    def solve(self, problem: Problem, x: Floats, s: Floats) -> Outcome:
        """Solves from the first guess x and s. A failure to converge is returned, and not raised."""
        with np.errstate(all="ignore"):
            for count in range(1, self._max_iterations + 1):
                self.iterations = self.linear_iterations = self.iterations + 1
                residuals = problem.residual(x, s)
                dx, ds = self._update(problem.linearised(x, s), *residuals)
                if not np.isfinite(dx.sum() + ds.sum()):
                    return Outcome(x, s, count, "DIVERGED_LINEAR_SOLVE")
                if problem.is_linear:
                    return Outcome(x - dx, s - ds, count, None)
                size, dx, ds = problem.judge(x, dx, ds)
                x, s = x - dx, s - ds
                if size < self._tolerance:
                    return Outcome(x, s, count, None)
        return Outcome(x, s, count, "DIVERGED_MAX_IT")

    def _update(self, jacobian: Linearisation, b: Floats, t: Floats) -> tuple[Floats, Floats]:
        """Solves the linear system, by eliminating the border. A singular one gives NaN."""
        parts = [*map(jacobian.blocks.get, self._keys[0]), *map(jacobian.diagonals.get, self._keys[1])]
        values = np.concatenate(parts) * self._weights  # type: ignore[arg-type]
        factors = fill_equilibrated(self._band, self._rows, self._columns, values)
        sides = (
            np.concatenate([b[None], jacobian.columns]).transpose(0, 2, 1).reshape(1 + len(t), -1) * factors
        )
        *_, solved, info = dgbsv(self._width, self._width, self._band.T, sides.T, True, True)
        responses = solved.T.reshape(1 + len(t), -1, len(b)).transpose(0, 2, 1) * self._scales
        dx, ds = np.ascontiguousarray(responses[0]) if info == 0 else b * np.nan, t
        if len(t):
            rows, others = jacobian.rows.reshape(len(t), -1), responses[1:].reshape(len(t), -1)
            try:
                ds = np.linalg.solve(jacobian.corner - rows @ others.T, t - rows @ dx.ravel())
            except np.linalg.LinAlgError:
                ds = t * np.nan
            dx = dx - (ds @ others).reshape(b.shape)
        return dx, ds
