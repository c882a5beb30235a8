"""The command `hpcsim cell`, which simulates one beat of a single cell."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcsim.cli.options import Overwrite
from hpcsim.support.errors import InputError, RunError, suggest
from hpcsim.support.files import refuse_input_as_output

# A halved step may move the peak (mV) and the duration by this much.
_PEAK, _DURATION = 0.3, 0.003


def cell(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A built-in name, or a CellML or myokit file.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE.csv", help="A plot is saved beside it.")],
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="By default, when it has repolarised.")
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="TIME", help="By default, one that is found accurate.")
    ] = None,
    stimulus: Annotated[
        str | None, typer.Option(metavar="CURRENT", help="Per capacitance, as in 80A/F.")
    ] = None,
    also: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Write this variable too.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of a job's membrane, as in voltage=vS."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Stimulate one cell once, from 1 to 1.5 ms."""
    import numpy as np

    from hpcsim.job.loading import assign, parse_changes
    from hpcsim.job.parsing.quantities import Quantity
    from hpcsim.job.tissue.membrane import read_cell
    from hpcsim.membrane.compiled import Membrane
    from hpcsim.membrane.single import beat, longest_step, needs_length, refuse_excess
    from hpcsim.results.plots.cell import foreign_files, save_beat

    def option(name: str, text: str | None, quantity: Quantity) -> Any:
        try:
            return None if text is None else quantity.read(text)
        except ValueError as error:
            raise InputError(f"--{name}: {error}") from None

    last, dt = option("end", end, Quantity("ms")), option("step", step, Quantity("ms"))
    current = option("stimulus", stimulus, Quantity("A/F", "any"))
    refuse_excess(1, dt, last)
    if out.suffix.lower() == ".png" or out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out: expected a CSV file in a directory that exists, not {out}")
    for path in [] if overwrite else foreign_files(out):
        raise InputError(f"{path} exists; replace it with --overwrite")
    table: dict[str, Any] = {"file" if Path(model).suffix or Path(model).is_file() else "name": model}
    for key, value in parse_changes(changes or []).items():
        assign(table, key, value)
    try:
        chosen = read_cell(table)
    except ValueError as error:
        raise InputError(str(error)) from None
    refuse_input_as_output([out, out.with_suffix(".png")], chosen.model.files)
    for name in set(also or []) - chosen.model.variables.keys():
        raise InputError(f"--also: there is no variable '{name}'; {suggest(name, chosen.model.variables)}")
    states = 1 + len(chosen.model.gates)
    refuse_excess(states, dt, last)
    for warning in chosen.model.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    membrane = Membrane(
        chosen.model, "midpoint", chosen.model.own_capacitance, chosen.changes, chosen.initial
    )
    is_unsure = last is None and dt is not None and needs_length(dt)
    usual = dt if dt and not is_unsure else longest_step(membrane, _PEAK, _DURATION, current) / 2
    refuse_excess(states, dt or usual, beat(membrane, usual, None, current).times[-1] if is_unsure else last)
    found = beat(membrane, dt or usual, last, current)
    if not np.isfinite(found.states).all():
        raise RunError(f"the cell's state became NaN at {found.times[-1]:g} ms; try a shorter --step")
    columns = dict(zip(chosen.model.gates, found.states[1:], strict=True))
    V, gates = np.ascontiguousarray(found.states[0]), np.ascontiguousarray(found.states[1:])
    columns |= {name: membrane.observe(name, V, gates, 0, found.times) for name in also or []}
    save_beat(out, chosen.model.title, found.times, found.states[0], columns)
    if not found.has_fired:
        print("warning: the cell did not fire", file=sys.stderr)
    print(
        f"{found.stimulus:g} A/F for 0.5 ms, in steps of {found.step:.3g} ms: a peak of {found.peak:.1f} mV, "
        f"{found.duration:.4g} ms long; see {out.with_suffix('.png')}"
    )
