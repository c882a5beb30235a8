"""A PETSc Krylov solver on numpy arrays, which raises when it fails."""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hpcsim.linalg.conjugate_gradients import ConjugateGradients
from hpcsim.linalg.options import names_given, set_defaults
from hpcsim.parallel.petsc import PETSc
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, RunError


def reason_names(reasons: type) -> dict[int, str]:
    return {code: name for name, code in vars(reasons).items() if name.isupper()}


_EXACT = 1e-11
_REASON = PETSc.KSP.ConvergedReason
_REASONS = reason_names(_REASON)
# As a default `ksp_type`, this asks for `ConjugateGradients`.
FLEXIBLE_CG = "flexible cg"
_ITS_OPTIONS = {"rtol", "atol", "divtol", "max_it", "monitor", "converged_reason", "view"}


def offers_flexible_cg(name: str) -> bool:
    """Whether `ConjugateGradients` knows all the KSP options of a solver. PETSc's CG takes any others."""
    return names_given(f"{name}_ksp_") <= _ITS_OPTIONS


class Krylov:
    """A PETSc KSP that solves on a rank's own entries as numpy arrays. Collective.

    `name` is the prefix of its PETSc options. `prepare` is given the preconditioner before they apply.
    """

    def __init__(
        self,
        name: str,
        operator: PETSc.Mat,
        approximation: PETSc.Mat,
        defaults: Mapping[str, object],
        prepare: Callable[[PETSc.PC], None] | None = None,
    ) -> None:
        self._name, self.iterations = name, 0  # of all its solves
        self._x, self._b = operator.createVecs()
        self.ksp = PETSc.KSP().create(operator.comm)
        self.ksp.setOptionsPrefix(f"{name}_")
        self.ksp.setOperators(operator, approximation)
        self._method, defaults = None, dict(defaults)
        if defaults.get("ksp_type") == FLEXIBLE_CG and offers_flexible_cg(name):
            self._method = ConjugateGradients(operator)
            self.ksp.setType("python")
            self.ksp.setPythonContext(self._method)
            del defaults["ksp_type"], defaults["ksp_norm_type"]
        elif defaults.get("ksp_type") == FLEXIBLE_CG:
            defaults["ksp_type"] = "cg"
        set_defaults(f"{name}_", defaults)
        with blaming_options(name):
            if prepare is not None:
                prepare(self.ksp.getPC())
            self.ksp.setFromOptions()
            self._takes_guess = self.ksp.getType() != "preonly"
            self._rtol = self.ksp.getTolerances()[0]
            self.ksp.setUp()

    def stop_iterating_if_exact(self) -> None:
        """Applies the preconditioner just once from here on, if it solves the system exactly.

        An incomplete factorisation does so along independent lines of cells.
        """
        probe = self._x.duplicate()
        probe.array_w[:] = np.cos(np.arange(*probe.getOwnershipRange()) ** 1.5)
        self.ksp.getOperators()[0].mult(probe, self._b)
        self.ksp.getPC().apply(self._b, self._x)
        if (self._x - probe).norm() < _EXACT * probe.norm():
            self.ksp.setType("preonly")
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
            self._takes_guess, self._method = False, None

    def solve(self, b: Floats, x: Floats, from_zero: bool = False, margin: float = 1.0) -> int:
        """Improves x in place to `margin` times the relative tolerance, and returns the iterations."""
        self.ksp.setTolerances(rtol=margin * self._rtol)
        self.ksp.setInitialGuessNonzero(self._takes_guess and not from_zero)
        self._b.array_w[:], self._x.array_w[:] = b, x
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, RunError):  # from an inner solve
                raise error.__cause__ from None
            raise
        iterations, reason = self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
        self.iterations += iterations
        if reason == _REASON.CONVERGED_ITS and self.ksp.getType() == "gcr":  # its word for running out
            reason = _REASON.DIVERGED_MAX_IT
        if reason < 0:
            raise RunError(
                f"the {self._name} solver failed with {_REASONS.get(reason, reason)} after {iterations} "
                f"iterations, at a residual of {self.ksp.getResidualNorm():.3g}"
            )
        x[:] = self._x.array_r
        return int(iterations)

    def image(self) -> Floats:
        """A x for the last solution, from the residual, which CG has at hand."""
        if self._method is not None:
            return self._b.array_r - self._method.residual
        self.ksp.buildResidual(self._residual)
        return self._b.array_r - self._residual.array_r

    @functools.cached_property
    def _residual(self) -> PETSc.Vec:
        return self._b.duplicate()


def preconditioner_of(
    name: str,
    operator: PETSc.Mat,
    approximation: PETSc.Mat,
    defaults: Mapping[str, object],
    prepare: Callable[[PETSc.PC], None] | None,
) -> PETSc.PC:
    """A preconditioner without a Krylov method, from the same arguments as `Krylov`. Collective."""
    set_defaults(f"{name}_", defaults)
    preconditioner = PETSc.PC().create(operator.comm)
    preconditioner.setOptionsPrefix(f"{name}_")
    preconditioner.setOperators(operator, approximation)
    with blaming_options(name):
        if prepare is not None:
            prepare(preconditioner)
        preconditioner.setUseAmat(True)
        preconditioner.setFromOptions()
        preconditioner.setUp()
    return preconditioner


@contextlib.contextmanager
def blaming_options(name: str) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
        if error.ierr == 55:
            raise MemoryError(f"setting up the {name} solver") from None
        raise InputError(f"PETSc refuses the {name} solver's options: {' '.join(lines)}") from None


class Action:
    """Wraps a function as the Python context of a PETSc matrix or preconditioner.

    A method's object has to be kept alive elsewhere. Python cannot collect a cycle that passes through PETSc,
    so a solver that lent its own method would never be freed.
    """

    def __init__(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        is_ours = inspect.ismethod(action) and not isinstance(action.__self__, PETSc.Object)
        self._action: Callable[[], Any] = weakref.WeakMethod(action) if is_ours else lambda: action

    def mult(self, _owner: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action()(x, y)

    apply = mult


def matrix_free(like: PETSc.Mat, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> PETSc.Mat:
    """A PETSc matrix of the same sizes as `like`, whose product y = A x is `action(x, y)`. Collective."""
    operator = PETSc.Mat().createPython(like.getSizes(), Action(action), comm=like.comm)
    operator.setUp()
    return operator


def in_python(context: Any) -> Callable[[PETSc.PC], None]:
    """A `prepare` that makes this object the preconditioner, unless an option names another."""

    def prepare(preconditioner: PETSc.PC) -> None:
        preconditioner.setType("python")
        preconditioner.setPythonContext(context)

    return prepare


def borrowing(lender: PETSc.PC) -> Callable[[PETSc.PC], None]:
    """A `prepare` that applies another solver's preconditioner, so that it is built and stored once."""
    return in_python(Action(lender.apply))
