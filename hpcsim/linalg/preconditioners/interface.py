"""What a solver is given to precondition with."""

from collections.abc import Callable
from dataclasses import dataclass, field

from hpcsim.parallel.petsc import PETSc


@dataclass
class Preconditioner:
    """A choice of preconditioner: its default PETSc options, and a function to call before they apply."""

    defaults: dict[str, object] = field(default_factory=dict)
    prepare: Callable[[PETSc.PC], None] | None = None
