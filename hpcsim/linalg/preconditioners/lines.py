"""A preconditioner for meshes of lines, whose nodes lie far closer along a line than to the next one.

With T the part of K within lines, and P linear interpolation from every few nodes of each line,

    B = T^-1 + P (C - (P^T T P)^-1) P^T,    C ~ (P^T K P)^-1.

What is rough along a line hardly feels the other lines, and T is exact for it. What is smooth goes to C,
a cycle of algebraic multigrid on a fraction of the nodes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, identity, kron

from hpcsim.linalg.matrices import own_block, to_petsc
from hpcsim.linalg.native import tridiagonal_kernels as kernels
from hpcsim.parallel.collective import Comm, allreduce, offsets
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats, Ints

# The other lines' share of the energy of the smoothest wave that P cannot hold.
_NEGLECTED = 0.3


def _bands(rows: csr_array, first: int, length: int) -> tuple[Floats, Floats]:
    """The diagonal and the band within lines, of rows whose own columns begin at `first`."""
    off = np.append(rows.diagonal(first + 1), 0.0)[: rows.shape[0]]
    off[length - 1 :: length] = 0.0
    return rows.diagonal(first), off


def stride_for(comm: Comm, rows: csr_array, length: int) -> float:
    """How many nodes of a line there should be for each that P keeps. Collective.

    `rows` has global columns. A wave that turns by the angle t from node to node has the energy along t^2 +
    across.
    """
    if length <= 2:
        return 0.0
    diagonal, off = _bands(rows, int(offsets(comm, rows.shape[0])[comm.rank]), length)
    is_inner = (off < 0) & (np.roll(off, 1) < 0)
    along = -(off + np.roll(off, 1))[is_inner] / 2
    across = np.maximum(diagonal[is_inner] - 2 * along, 1e-6 * along)
    logarithms, count = allreduce(comm, [np.log(along / across).sum(), len(along)])
    return float(np.pi * np.sqrt(np.exp(logarithms / max(1, count)) * _NEGLECTED / (1 - _NEGLECTED)))


class LinePreconditioner:
    """The preconditioner B above, as a Python context for PETSc. Collective.

    `choose` gives the multigrid cycle C its type. C takes the options of the solver that B belongs to.
    """

    def __init__(
        self,
        comm: Comm,
        matrix: PETSc.Mat,
        length: int,
        stride: float,
        held: Ints,
        choose: Callable[[PETSc.PC], None],
    ) -> None:
        self._comm, self._matrix, self._length, self._stride = comm, matrix, length, stride
        self._held, self._choose = held, choose
        self._cycle: PETSc.PC | None = None

    def setUp(self, owner: PETSc.PC) -> None:
        """Builds P, the line factorisations and the cycle C, once. PETSc calls it."""
        if self._cycle is not None:
            return
        length, (diagonal, off) = self._length, _bands(own_block(self._matrix), 0, self._length)
        lines, kept = len(diagonal) // length, int(np.ceil((length - 1) / self._stride)) + 1
        stations = np.linspace(0, length - 1, kept).round()
        self._left = np.minimum(np.searchsorted(stations, np.arange(length), side="right") - 1, kept - 2)
        self._shares = (np.arange(length) - stations[self._left]) / np.diff(stations)[self._left]
        places = np.tile(np.arange(length), 2), np.concatenate([self._left, self._left + 1])
        one = csr_array((np.concatenate([1 - self._shares, self._shares]), places), shape=(length, kept))
        one.eliminate_zeros()
        P = csr_array(kron(identity(lines), one, format="csr"))
        T = diags_array([diagonal, off[:-1], off[:-1]], offsets=[0, 1, -1]) if lines else csr_array((0, 0))
        coarse = P.T @ T @ P
        self._fine = diagonal, off
        self._coarse = coarse.diagonal(), np.append(coarse.diagonal(1), 0.0)[: lines * kept]
        for bands in (self._fine, self._coarse):
            kernels.factorise(*bands)
        starts = offsets(self._comm, lines * kept)
        spread = csr_array((P.data, P.indices + starts[self._comm.rank], P.indptr), (P.shape[0], starts[-1]))
        operator = self._matrix.ptap(to_petsc(self._comm, spread, lines * kept))
        self._r, self._z = operator.createVecs()
        self._cycle = PETSc.PC().create(self._comm)
        self._cycle.setOptionsPrefix(owner.getOptionsPrefix())
        self._cycle.setOperators(operator)
        self._choose(self._cycle)
        self._cycle.setFromOptions()
        self._cycle.setUp()
        self.apply(owner, *self._matrix.createVecs())  # compiles

    def apply(self, _owner: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Sets y = B x, with zero at the held unknowns. PETSc calls it."""
        assert self._cycle is not None
        result = y.array_w
        result[:] = x.array_r
        kernels.restrict(result, self._left, self._shares, self._r.array_w)
        kernels.substitute(*self._fine, result)
        self._cycle.apply(self._r, self._z)
        smooth = self._r.array
        kernels.substitute(*self._coarse, smooth)
        kernels.add_interpolated(self._z.array_r - smooth, self._left, self._shares, result)
        result[self._held] = 0.0
