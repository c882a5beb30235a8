"""The command `hpcsim verify`, which runs the cases with known answers."""

import json
import math
import shutil
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcsim.cli.run import become_launcher
from hpcsim.support.errors import InputError
from hpcsim.support.machine import allowed_cores, launched_rank

_USUAL_RANKS = 2


def verify(
    cases: Annotated[
        list[str] | None, typer.Argument(metavar="[CASE]...", help="Cases or models; all by default.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a list, with an entry for each case.")
    ] = False,
    ranks: Annotated[
        int | None, typer.Option("-n", min=1, metavar="RANKS", help="Start this many; 2 by default.")
    ] = None,
    only_list: Annotated[bool, typer.Option("--list", help="Name the cases, and run none.")] = False,
) -> None:
    """Run cases with known answers. Exits 1 if one is missed."""
    if launched_rank()[1] > 1:
        if ranks is not None:
            raise InputError("-n starts the ranks itself; under mpiexec or srun leave it out")
    elif (ranks := ranks or min(_USUAL_RANKS, len(allowed_cores()))) > 1 and not only_list:
        become_launcher(ranks, ["verify", *["--json"] * as_json, "--", *(cases or [])])
    from mpi4py import MPI

    from hpcsim.parallel.collective import on_root
    from hpcsim.parallel.failure import all_or_nothing
    from hpcsim.verification.bench import Bench
    from hpcsim.verification.cases import CASES, chosen, run_case

    comm, names, reports = MPI.COMM_WORLD, chosen(cases or []), []

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    if only_list:
        say("\n".join(f"{name:30} {CASES[name].model}" for name in names))
        return
    with all_or_nothing(comm):
        scratch = on_root(comm, lambda: Path(tempfile.mkdtemp(prefix="hpcsim-verify-")))
        try:
            bench = Bench(comm, scratch)
            for name in names:
                reports.append(run_case(bench, name))
                if not as_json:
                    say(_as_text(reports[-1]))
            comm.Barrier()
        finally:
            if comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
    missed = [report["case"] for report in reports if not report["passed"]]
    verdict = (
        f"{len(reports) - len(missed)} of {len(reports)} cases passed"
        + f"; missed: {', '.join(missed)}" * bool(missed)
    )
    say(json.dumps(_finite(reports), indent=2) if as_json else verdict)
    raise typer.Exit(1 if missed else 0)


def _as_text(report: dict[str, Any]) -> str:
    row = "{:6} {:52} {:>32} {:>10} {:>5}".format
    lines = [row("", "", "expected", "obtained", "order")]
    lines.insert(0, f"{report['case']} ({report['model']}, {report['seconds']:g} s)")
    for found in report["findings"]:
        order = "" if found["order"] is None else f"{found['order']:.2f}"
        verdict, obtained = "  ok" if found["passed"] else "  MISS", f"{found['obtained']:.5g}"
        lines.append(row(verdict, found["quantity"], found["expected"], obtained, order).rstrip())
    return "\n".join(lines + ([f"  MISS {report['error']}"] if "error" in report else []))


def _finite(value: Any) -> Any:
    """Replaces NaN and infinity, which JSON cannot hold, with None."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
