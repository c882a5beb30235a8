"""`hpcsim check`."""

from typing import Any

from hpcsim.cli.options import Changes, JobFile
from hpcsim.cli.run import load_with_changes


def check(job: JobFile, changes: Changes = None) -> None:
    """Check a job and its files, and size it, without running it."""
    from mpi4py import MPI

    from hpcsim.job.loading import flattened, settings_of
    from hpcsim.run.check import check_job
    from hpcsim.support.collective import on_root
    from hpcsim.support.failure import all_or_nothing
    from hpcsim.support.memory import estimate_mb

    comm = MPI.COMM_WORLD
    with all_or_nothing(comm):
        checked = on_root(comm, lambda: load_with_changes(job, changes))
        facts, warnings = check_job(comm, checked)
    lines = [f"{key} = {_shown(value)}" for key, value in flattened(settings_of(checked)) if value != []]
    lines += ["", f"steps: {checked.time.steps:,}", f"channels: {len(checked.electrodes.channels)}"]
    if facts:
        nodes, inside, path = facts["nodes"], facts["compartment_unknowns"], facts["solver"]["compartments"]
        shared, each = estimate_mb(facts, max(len(cell.model.gates) for cell in checked.cells))
        frames = min(checked.time.steps, round(checked.time.end / (checked.output.every or 1))) + 1
        values = facts["field_points"] * frames * len(checked.output.fields)
        where = "in the motor units" if checked.unit_count else "of the membrane potential"
        lines += [
            f"unknowns: {facts['unknowns']:,} ({nodes:,} nodes, {inside:,} {where})",
            f"compartment solves: {path}" + (" (the fast path)" if path == "tridiagonal" else ""),
            f"memory: about {shared:,.0f} MB shared among the ranks, and {each:.0f} MB for each rank",
            f"fields: about {8e-6 * values:,.0f} MB on disk",
        ]
    lines += [f"warning: {warning}" for warning in warnings]
    if comm.rank == 0:
        print("\n".join([*lines, f"{job} is ready to run"]))


def _shown(value: Any) -> str:
    return "[" + ", ".join(map(_shown, value)) + "]" if isinstance(value, list) else str(value)
