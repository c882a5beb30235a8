"""A system for several fields on the same nodes, bordered by a few unknowns that belong to no node:

    A x + columns^T s = b
    rows x + corner s = t

A is a nest of matrices with one pattern, and is factorised or split by field. The border is eliminated
around that. A vector is each field's owned values in turn, and on rank 0 then s.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hpcsim.fem.assembly.pattern import Pattern
from hpcsim.linalg.krylov import Action, Krylov, blaming_options, in_python
from hpcsim.linalg.matrices import one_per_row, to_petsc
from hpcsim.linalg.options import multigrid, set_defaults
from hpcsim.linalg.preconditioners.sums import SumOfCycles
from hpcsim.parallel.collective import allreduce
from hpcsim.parallel.petsc import PETSc, has_package
from hpcsim.support.arrays import Floats

# An ordering (AMF) and a scaling that depend neither on chance nor on the first matrix, so that a restart
# repeats a run. And room for pivoting.
_MUMPS = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 2, "mat_mumps_icntl_8": 7, "mat_mumps_icntl_14": 100}
_SECOND = (-1, -1, True)  # the key of the matrix of a second cycle
Blocks = dict[tuple[int, int], NDArray[Any]]


def add_block(blocks: Blocks, key: tuple[int, int], values: NDArray[Any]) -> None:
    """Adds values to a block, in place if it can. The blocks may keep the array and change it later."""
    if key not in blocks:
        blocks[key] = values
    elif values.dtype.kind == "c" and blocks[key].dtype.kind != "c":
        blocks[key] = blocks[key] + values
    else:
        blocks[key] += values


@dataclass
class Linearisation:
    """The Jacobian of a bordered system. Its blocks must have the same keys every time."""

    blocks: Blocks  # values on the pattern
    diagonals: Blocks  # blocks that couple no two nodes
    columns: NDArray[Any]  # (border, fields, owned)
    rows: NDArray[Any]
    corner: NDArray[Any]
    approximations: Blocks  # what a field split should see in place of some blocks
    # The last field's split may add a cycle on a second matrix, and weight the rows of the first.
    second_cycle: tuple[Floats, Floats] | None = None


class Bordered:
    """The operator, preconditioner and GMRES solver of a bordered system. Collective, except for `pack`.

    `prefix` is that of the PETSc options. Unknowns and equations are divided by their field's scale.
    """

    def __init__(
        self,
        pattern: Pattern,
        prefix: str,
        names: Sequence[str],
        scales: Floats,
        border: int,
        is_direct: bool,
    ) -> None:
        self._pattern, self._prefix, self._names, self._is_direct = pattern, prefix, names, is_direct
        self.comm, self._scales, self._shape = pattern.mesh.comm, scales, (len(names), pattern.mesh.owned)
        self._split, self._border = len(names) * pattern.mesh.owned, border
        self._matrices: dict[tuple[int, int, bool], PETSc.Mat] = {}
        self._pointers, self._columns = (
            pattern.pointers.astype(PETSc.IntType),
            pattern.columns.astype(PETSc.IntType),
        )
        self._inner: Any = None
        self._approximation: Any = None
        self._sum: SumOfCycles | None = None
        size = (self._split + border * (self.comm.rank == 0), None)
        self.operator = PETSc.Mat().createPython((size, size), Action(self._mult), comm=self.comm)
        self.operator.setUp()
        # From the left, the residual is measured as an error of the unknowns, on cells of any size.
        defaults = {"ksp_type": "gmres", "ksp_rtol": 1e-5, "ksp_max_it": 400, "ksp_gmres_restart": 60}
        self.krylov = Krylov(prefix.rstrip("_"), self.operator, self.operator, defaults, self._attach)

    def _attach(self, preconditioner: PETSc.PC) -> None:
        preconditioner.setOptionsPrefix(f"{self._prefix}border_")  # the plain prefix is that of the fields
        in_python(Action(self._precondition))(preconditioner)

    def solve(self, fields: Floats, border: Floats) -> tuple[Floats, Floats]:
        """Returns x and s for the right-hand sides b and t. `prepare` has to precede it."""
        x, b = self.operator.createVecs()
        self.pack(fields, border, b)
        self.krylov.solve(b.array_r, x.array, from_zero=True)
        return self.unpack(x)

    def pack(self, fields: Floats, border: Floats, vector: PETSc.Vec) -> None:
        """Writes the fields, as (fields, owned nodes), and the border into a vector."""
        self._join((fields / self._scales[:, None]).ravel(), border, vector)

    def unpack(self, vector: PETSc.Vec) -> tuple[Floats, Floats]:
        """Reads the fields and the border from a vector, as the inverse of `pack`."""
        fields, border = self._parts(vector)
        return fields.reshape(self._shape) * self._scales[:, None], border

    def _join(self, fields: Floats, border: Floats, vector: PETSc.Vec) -> None:
        array = vector.array_w
        array[: self._split], array[self._split :] = fields, border[: len(array) - self._split]

    def _parts(self, vector: PETSc.Vec) -> tuple[Floats, Floats]:
        array, border = vector.array_r, np.zeros(self._border)
        if self._border:
            border[: len(array) - self._split] = array[self._split :]
            border = allreduce(self.comm, border)
        return array[: self._split], border

    def update(self, new: Linearisation) -> None:
        """Takes the values of a new Jacobian. `prepare` has to follow."""
        for blocks, is_approximate in ((new.blocks, False), (new.approximations, True)):
            for (i, j), values in blocks.items() if not (is_approximate and self._is_direct) else ():
                self._fill(
                    (i, j, is_approximate), values if i == j else values * (self._scales[j] / self._scales[i])
                )
        if new.second_cycle is not None and not self._is_direct:
            self._fill(_SECOND, new.second_cycle[0])
            self._weights = new.second_cycle[1]
        if self._inner is None:
            self._create(new.diagonals)
        self._nest.assemble()
        if self._is_direct:
            self._approximation = self._nest.convert("aij", self._approximation)
        else:
            self._approximation.assemble()
        self._inner.setOperators(self._approximation if self._is_direct else self._nest, self._approximation)
        flat = (self._border, self._split)
        self._border_columns = (new.columns / self._scales[:, None]).reshape(flat)
        self._border_rows, self._corner = (new.rows * self._scales[:, None]).reshape(flat), new.corner

    def _fill(self, key: tuple[int, int, bool], values: Floats) -> None:
        if key in self._matrices:
            self._matrices[key].setValuesCSR(self._pointers, self._columns, values)
            self._matrices[key].assemble()
        else:
            self._matrices[key] = to_petsc(self.comm, self._pattern.global_matrix(values))

    def _create(self, diagonals: Blocks) -> None:
        """Builds the nested matrices and their preconditioner.

        The blocks in `diagonals` never change afterwards.
        """
        mesh, fields = self._pattern.mesh, range(len(self._names))
        for (i, j), values in diagonals.items():
            scaled: csr_array = one_per_row(
                values * self._scales[j] / self._scales[i], mesh.rows[: mesh.owned], mesh.node_count
            )
            self._matrices[i, j, False] = to_petsc(self.comm, scaled)
        exact = [[self._matrices.get((i, j, False)) for j in fields] for i in fields]
        rough = [[self._matrices.get((i, j, True), exact[i][j]) for j in fields] for i in fields]
        self._nest = PETSc.Mat().createNest(exact, comm=self.comm)
        self._approximation = (
            PETSc.Mat() if self._is_direct else PETSc.Mat().createNest(rough, comm=self.comm)
        )
        self._x, self._y = self._nest.createVecs()
        self._inner = PETSc.PC().create(self.comm)
        self._inner.setOptionsPrefix(self._prefix)
        self._is_configured = False
        self._is_pointwise = [(i, i) in diagonals for i in fields]

    def configure(self) -> None:
        """Applies the PETSc options to the preconditioner. `update` has to precede it."""
        defaults: dict[str, object] = {}
        if not self._is_direct:
            self._inner.setType("fieldsplit")
            self._inner.setFieldSplitIS(*zip(self._names, self._nest.getNestISs()[0], strict=True))
            for name, is_pointwise in zip(self._names, self._is_pointwise, strict=True):
                cycle = {"pc_type": "jacobi"} if is_pointwise else self._cycle()
                defaults |= {f"fieldsplit_{name}_{option}": value for option, value in cycle.items()}
        elif has_package("mumps"):
            defaults = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **_MUMPS}
        else:
            defaults = {"pc_type": "lu" if self.comm.size == 1 else "redundant"}
        set_defaults(self._prefix, defaults)
        with blaming_options(self._prefix.rstrip("_")):
            self._inner.setFromOptions()
        self._is_configured = True

    def prepare(self) -> None:
        """Builds the preconditioner, and its response to each unknown of the border."""
        if not self._is_configured:
            self.configure()
        with blaming_options(self._prefix.rstrip("_")):
            self._inner.setUp()
        if _SECOND in self._matrices and self._inner.getType() == "fieldsplit":
            self._prepare_second_cycle()
        self._responses = np.array([self._inverted(column) for column in self._border_columns]).reshape(
            self._border_columns.shape
        )
        self._complement = self._corner - allreduce(self.comm, self._border_rows @ self._responses.T)

    def _prepare_second_cycle(self) -> None:
        if self._sum is None:
            prefix = f"{self._prefix}fieldsplit_{self._names[-1]}_"
            self._sum = SumOfCycles(self._matrices[_SECOND], prefix, self._cycle())
            in_python(self._sum)(self._inner.getFieldSplitSubKSP()[-1].getPC())
        self._sum.weights = self._weights

    def _cycle(self) -> dict[str, object]:
        return multigrid(0.25 * max(1, self._pattern.mesh.dimension - 1))

    def _inverted(self, b: Floats) -> Floats:
        self._x.array_w[:] = b
        self._inner.apply(self._x, self._y)
        return np.array(self._y.array_r)

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        fields, border = self._parts(x)
        self._x.array_w[:] = fields
        self._nest.mult(self._x, self._y)
        if not self._border:
            self._y.copy(y)
            return
        below = allreduce(self.comm, self._border_rows @ fields) + self._corner @ border
        self._join(self._y.array_r + border @ self._border_columns, below, y)

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        fields, border = self._parts(x)
        fields = self._inverted(fields)
        if self._border:
            try:
                border = np.linalg.solve(
                    self._complement, border - allreduce(self.comm, self._border_rows @ fields)
                )
            except np.linalg.LinAlgError:
                border = np.full(self._border, np.nan)  # the Krylov method reports that
            fields -= border @ self._responses
        self._join(fields, border, y)
