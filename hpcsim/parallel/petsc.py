"""PETSc, started once and without its signal handlers, which would replace the run loop's."""

import petsc4py

petsc4py.init(["hpcsim", "-no_signal_handler", "-options_left", "0"])

from petsc4py import PETSc  # noqa: E402

__all__ = ["PETSc", "has_package"]


def has_package(name: str) -> bool:
    """Whether PETSc was built with this external package, such as "hypre"."""
    return bool(PETSc.Sys.hasExternalPackage(name))
