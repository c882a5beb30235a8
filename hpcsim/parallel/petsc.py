"""PETSc, started once and without its signal handlers, which would replace the run loop's."""

import gc
from typing import Any

import petsc4py

petsc4py.init(["hpcsim", "-no_signal_handler", "-options_left", "0"])

from petsc4py import PETSc  # noqa: E402

__all__ = ["PETSc", "free_unused_objects", "has_package"]


def has_package(name: str) -> bool:
    """Whether PETSc was built with this external package, such as "hypre"."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def free_unused_objects(comm: Any) -> None:
    """Frees the matrices and solvers of finished runs, which PETSc keeps in parallel. Collective."""
    gc.collect()
    PETSc.garbage_cleanup(comm)
