"""PETSc's options database, which is global: a run fills it, and leaves it as it was found."""

import contextlib
import ctypes
import re
from collections.abc import Iterator, Mapping, Sequence

from hpcsim.parallel.petsc import PETSc, has_package
from hpcsim.support.errors import InputError

# Smoothing only on the way up saves each of hypre's levels a residual and its exchange, but is not symmetric.
UPWARDS_ONLY = {
    "pc_hypre_boomeramg_grid_sweeps_down": 0,
    "pc_hypre_boomeramg_relax_type_up": "symmetric-SOR/Jacobi",
}
_SOLVER_OPTION = re.compile(r"(ksp|pc|sub|fieldsplit|mg|mat_mumps)_")


def parse_options(words: Sequence[str], outer_prefix: str) -> dict[str, str | None]:
    """Turns command-line words into PETSc options. Solver options without a prefix go to the outer solver."""
    options: dict[str, str | None] = {}
    name = None
    for word in words:
        if re.match(r"-[A-Za-z]", word):
            name = outer_prefix + word[1:] if _SOLVER_OPTION.match(word[1:]) else word[1:]
            options[name] = None
        elif name is None or options[name] is not None:
            raise InputError(f"solver.petsc_options: '{word}' follows no option; names start with '-'")
        else:
            options[name] = word
    return options


@contextlib.contextmanager
def users_options(options: Mapping[str, str | None]) -> Iterator[None]:
    """Puts a user's options into PETSc's database for a while. With -log_view it is collective."""
    database = PETSc.Options()
    before = database.getAll()
    for name, value in options.items():
        database.setValue(name, value)
    if "log_view" in options:
        PETSc.Log.begin()
    try:
        yield
        if "log_view" in options:
            PETSc.Log.view()
    finally:
        for name in database.getAll().keys() - before.keys():
            database.delValue(name)
        for name in options.keys() & before.keys():
            database.setValue(name, before[name])


def unused(options: Mapping[str, str | None]) -> list[str]:
    """The names of those options that PETSc has not read."""
    return [name for name in options if name != "log_view" and not _is_used(name)]


def _is_used(name: str) -> bool:
    """Whether PETSc has read an option. petsc4py has `Options.used` only from 3.23 on."""
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def names_given(prefix: str) -> set[str]:
    """The names of the options that begin with this prefix, without it."""
    return {name.removeprefix(prefix) for name in PETSc.Options().getAll() if name.startswith(prefix)}


def set_defaults(prefix: str, defaults: Mapping[str, object]) -> None:
    """Sets those of a solver's PETSc options that are not set yet, so that the user's win."""
    database = PETSc.Options()
    given = database.getAll()
    for name, value in defaults.items():
        # An option for all levels of multigrid wins over a default for one.
        if given.keys().isdisjoint([prefix + name, prefix + re.sub(r"(?<=levels_)\d+_", "", name)]):
            database.setValue(prefix + name, value)


def multigrid_name() -> str:
    """The algebraic multigrid to use: "hypre" if PETSc has it, and otherwise "gamg"."""
    return "hypre" if has_package("hypre") else "gamg"


def multigrid(threshold: float, is_floating: bool = False) -> dict[str, object]:
    """The options for one cycle of algebraic multigrid, which is symmetric as conjugate gradients need.

    `threshold` is hypre's strong threshold, which should be high for stretched cells. A matrix that
    `is_floating` has the constants as its null space, so its coarsest level needs no direct solve, which
    would gather it in every cycle.
    """
    if multigrid_name() == "gamg":
        return {"pc_type": "gamg", "pc_gamg_threshold": 0.05, "pc_gamg_aggressive_coarsening": 0}
    return {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": threshold,
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
        # C/F ordering shrinks the residual faster than the error: at one tolerance the EMG is 30 times worse.
        "pc_hypre_boomeramg_no_CF": True,
        **({"pc_hypre_boomeramg_relax_type_coarse": "symmetric-SOR/Jacobi"} if is_floating else {}),
    }
