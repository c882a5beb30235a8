"""The `hpcsim` command: its subcommands, and how errors become messages and exit codes.

Each subcommand imports what it needs when it runs, so that `--help` is quick and starts no MPI.
"""

import atexit
import gc
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import hpcsim
from hpcsim.cli import cell, check, example, laboratory, mesh, run, scale, submit, verify
from hpcsim.support.errors import InputError, RunError
from hpcsim.support.machine import launched_rank

_CORE = {"petsc4py": "PETSc", "mpi4py": "MPI", "h5py": "HDF5"}

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
_COMMANDS: list[Callable[..., None]] = [run.run, check.check, example.example, cell.cell, verify.verify]
_COMMANDS += [
    submit.submit,
    scale.scale,
    laboratory.muaps,
    laboratory.synthesize,
    laboratory.recruit,
    laboratory.export,
    laboratory.report,
]
for command in _COMMANDS:
    app.command()(command)
app.add_typer(mesh.app, name="mesh")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hpcsim {hpcsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulates bioelectric fields in parallel. Exit codes: 0 finished, 1 failed, 2 bad input, 75 stopped."""


def _fail(message: str, code: int) -> None:
    # The ranks raise these errors together, and one says it.
    mpi = sys.modules.get("mpi4py.MPI")
    if (mpi.COMM_WORLD.rank if mpi else launched_rank()[0]) == 0:
        print(f"error: {message}", file=sys.stderr, flush=True)
    sys.exit(code)


def main() -> None:
    """Runs the command line, and turns the expected errors into a message and an exit code."""
    # Searching the libraries' objects for garbage, as they load and at the exit, would take half a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="hpcsim")
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except MemoryError as error:
        _fail(f"out of memory ({error}); `hpcsim check` estimates the need", 1)
    except OSError as error:
        _fail(str(error), 1)
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _CORE:
            raise
        _fail(f"{package} or its {_CORE[package]} library is missing ({error}); see docs/install.md", 1)
