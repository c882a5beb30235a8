"""The command `hpcsim cell`, which simulates one beat of a single cell, or paces it."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hpcsim.cli.options import Overwrite
from hpcsim.support.errors import InputError, RunError, suggest
from hpcsim.support.files import refuse_input_as_output
from hpcsim.support.limits import SINGLE_CELL_STEPS

if TYPE_CHECKING:
    from hpcsim.job.tissue.membrane import Cell
    from hpcsim.membrane.compiled import Membrane
    from hpcsim.membrane.pacing import Pacing
    from hpcsim.membrane.single import Beat

# A halved step may move the peak (mV) and the duration by this much.
_PEAK, _DURATION = 0.3, 0.003


def cell(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A built-in name, or a CellML or myokit file.")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE.csv", help="The beat; a plot is saved beside it.")
    ] = None,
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
    beats: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Pace it so many times, and write the last beat.")
    ] = None,
    period: Annotated[str | None, typer.Option(metavar="TIME", help="Of the beats, as in 1s.")] = None,
    restitution: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv", help="Write the S1-S2 restitution curve after the beats, with a plot."
        ),
    ] = None,
) -> None:
    """Stimulate one cell from 1 to 1.5 ms, once or in each of several periods."""
    import numpy as np

    from hpcsim.job.parsing.quantities import Quantity
    from hpcsim.membrane.compiled import Membrane
    from hpcsim.membrane.single import refuse_excess
    from hpcsim.results.plots.cell import save_beat

    def option(name: str, text: str | None, quantity: Quantity) -> Any:
        try:
            return None if text is None else quantity.read(text)
        except ValueError as error:
            raise InputError(f"--{name}: {error}") from None

    last, dt = option("end", end, Quantity("ms")), option("step", step, Quantity("ms"))
    current = option("stimulus", stimulus, Quantity("A/F", "any"))
    refuse_excess(1, dt, last)
    files = _outputs({"--out": out, "--restitution": restitution}, overwrite)
    chosen = _chosen(model, changes or [])
    pacing = _pacing(chosen.prepace, beats, option("period", period, Quantity("ms")), current)
    if pacing is None and (restitution or not out):
        needs = "--restitution: it needs" if restitution else "give --out FILE.csv, or"
        raise InputError(f"{needs} --beats and --period")
    refuse_input_as_output(files, chosen.model.files)
    for name in set(also or []) - chosen.model.variables.keys():
        raise InputError(f"--also: there is no variable '{name}'; {suggest(name, chosen.model.variables)}")
    refuse_excess(1 + len(chosen.model.gates), dt, last)
    for warning in chosen.model.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    membrane = Membrane(
        chosen.model, "midpoint", chosen.model.own_capacitance, chosen.changes, chosen.initial
    )
    if pacing is None:
        found, began = _one_beat(membrane, dt, last, current), 0.0
        how = f"in steps of {found.step:.3g} ms"
    else:
        found, began = _last_beat(membrane, pacing, dt, last, restitution), (pacing.beats - 1) * pacing.period
        how = f"in beat {pacing.beats} at a period of {pacing.period:g} ms"
    if out is not None:
        columns = dict(zip(chosen.model.gates, found.states[1:], strict=True))
        V, gates = np.ascontiguousarray(found.states[0]), np.ascontiguousarray(found.states[1:])
        columns |= {name: membrane.observe(name, V, gates, 0, began + found.times) for name in also or []}
        save_beat(out, chosen.model.title, found.times, found.states[0], columns)
    if not found.has_fired:
        print("warning: the cell did not fire", file=sys.stderr)
    plots = " and ".join(map(str, files[1::2]))
    print(
        f"{found.stimulus:g} A/F for 0.5 ms, {how}: a peak of {found.peak:.1f} mV, "
        f"{found.duration:.4g} ms long; {f'see {plots}' if plots else '--out FILE.csv would save it'}"
    )


def _outputs(tables: dict[str, Path | None], overwrite: bool) -> list[Path]:
    """Checks the tables that the options name, and lists each with its plot."""
    from hpcsim.results.plots.cell import foreign_files

    files: list[Path] = []
    for option, table in tables.items():
        if table is None:
            continue
        if table.suffix.lower() == ".png" or table.is_dir() or not table.parent.is_dir():
            raise InputError(f"{option}: expected a CSV file in a directory that exists, not {table}")
        if table.with_suffix(".png").resolve() in map(Path.resolve, files):
            raise InputError(f"{option}: it needs another name than --out, for each has a plot of its name")
        for path in [] if overwrite else foreign_files(table):
            raise InputError(f"{path} exists; replace it with --overwrite")
        files += [table, table.with_suffix(".png")]
    return files


def _chosen(model: str, changes: list[str]) -> "Cell":
    from hpcsim.job.loading import assign, parse_changes
    from hpcsim.job.tissue.membrane import read_cell

    table: dict[str, Any] = {"file" if Path(model).suffix or Path(model).is_file() else "name": model}
    for key, value in parse_changes(changes).items():
        assign(table, key, value)
    try:
        return read_cell(table)
    except ValueError as error:
        raise InputError(str(error)) from None


def _pacing(prepace: "Pacing | None", beats: int | None, period: Any, stimulus: Any) -> "Pacing | None":
    """The pacing that the options ask for, or else the membrane's `prepace`."""
    from hpcsim.membrane.pacing import Pacing

    if beats is None and period is None:
        return prepace if prepace is None or stimulus is None else replace(prepace, stimulus=stimulus)
    if prepace is not None:
        raise InputError("give either --beats and --period, or --set prepace")
    if beats is None or period is None:
        raise InputError("--beats and --period go together, as in --beats 100 --period 1s")
    pacing = Pacing(beats, period, stimulus)
    if mistake := "expected at least 1 beat" if beats < 1 else pacing.mistake():
        raise InputError(f"--beats and --period: {mistake}")
    return pacing


def _one_beat(membrane: "Membrane", dt: float | None, last: float | None, current: float | None) -> "Beat":
    import numpy as np

    from hpcsim.membrane.single import beat, longest_step, needs_length, refuse_excess

    is_unsure = last is None and dt is not None and needs_length(dt)
    usual = dt if dt and not is_unsure else longest_step(membrane, _PEAK, _DURATION, current) / 2
    end = beat(membrane, usual, None, current).times[-1] if is_unsure else last
    refuse_excess(1 + len(membrane.model.gates), dt or usual, end)
    found = beat(membrane, dt or usual, last, current)
    if not np.isfinite(found.states).all():
        raise RunError(f"the cell's state became NaN at {found.times[-1]:g} ms; try a shorter --step")
    return found


def _last_beat(
    membrane: "Membrane", pacing: "Pacing", dt: float | None, end: float | None, curve: Path | None
) -> "Beat":
    """Paces the cell, saves its restitution `curve` if there is to be one, and returns the last beat."""
    from hpcsim.membrane.adaptive import LONGEST_STEP
    from hpcsim.membrane.pacing import next_beat, pace, pacing_stimulus, restitution
    from hpcsim.membrane.single import refuse_excess, sample_times
    from hpcsim.results.plots.cell import save_restitution

    longest, began = dt or LONGEST_STEP, (pacing.beats - 1) * pacing.period
    SINGLE_CELL_STEPS.enforce(pacing.beats * pacing.period / longest, "--beats, --period and --step")
    refuse_excess(1 + len(membrane.model.gates), None, pacing.period, "--period")
    before, stimulus = (
        pace(membrane, replace(pacing, beats=pacing.beats - 1), longest),
        pacing_stimulus(membrane, pacing),
    )
    if missed := int(before.missed[0]):
        print(f"warning: {missed} of the earlier stimuli started no action potential", file=sys.stderr)
    found = next_beat(membrane, before.states, began, stimulus, sample_times(pacing.period), longest)
    if curve is not None:
        try:
            columns = restitution(membrane, found, began, longest)
        except InputError as error:
            raise InputError(f"--restitution: {error}") from None
        title = f"{membrane.model.title} after {pacing.beats} beats of {pacing.period:g} ms"
        save_restitution(curve, title, columns)
    return (
        found
        if end is None
        else next_beat(membrane, before.states, began, stimulus, sample_times(end), longest)
    )
