"""A projection of a scaling study to more ranks than it ran on, from its counts. Times are in seconds.

    t = t_work + reductions t_reduction + exchanges t_exchange

t_work is the step of the first run that had a core for each rank, times the busiest rank's unknowns over
those of that run. The solver's part of it also grows with the iterations.
"""

from typing import Any

import numpy as np

Row = dict[str, Any]
RANKS = 1000
REDUCTION_SECONDS, EXCHANGE_SECONDS = 20e-6, 50e-6
_FORMAT = 1


def modelled_step(timed: Row, row: Row) -> float:
    """The model's time for a step with the sizes and counts of `row`, from the run that was `timed`."""
    return _work(timed, row) + _latency(row)


def _work(timed: Row, row: Row) -> float:
    load, timed_load = (own["imbalance"] * own["unknowns"] / own["ranks"] for own in (row, timed))
    solving = timed["seconds_solver"] / timed["seconds_stepping"]
    growth = row["iterations_mean"] / timed["iterations_mean"] if timed["iterations_mean"] else 1.0
    return timed["seconds_per_step"] * load / timed_load * (1 + solving * (growth - 1))


def _latency(row: Row) -> float:
    return row["reductions_per_step"] * REDUCTION_SECONDS + row["exchanges_per_step"] * EXCHANGE_SECONDS


def first_timed(rows: list[Row]) -> Row | None:
    """The first run whose times mean something."""
    return next((row for row in rows if not row["oversubscribed"]), None)


def project(rows: list[Row], is_weak: bool) -> Row:
    """The content of projection.json: the projected step on RANKS ranks, or the `reason` why there is none.

    The iterations and the imbalance are those of the run with the most ranks. In a weak study multigrid gains
    levels, so the counts follow a straight line in the logarithm of the ranks.
    """
    head, timed = {"format": _FORMAT, "kind": "projection, not a measurement"}, first_timed(rows)
    counted = [row for row in rows if row["ranks"] > 1 and np.isfinite(row["exchanges_per_step"])]
    if timed is None or len(counted) < 2:
        return head | {
            "reason": "it needs a run with a core for each rank, and counts on two runs of several"
        }
    last = counted[-1]
    if last["ranks"] >= RANKS:
        return head | {"reason": f"the study has measured {last['ranks']:,} ranks"}
    each = timed["unknowns"] / timed["ranks"]
    far = last | {"ranks": RANKS, "unknowns": round(each * RANKS) if is_weak else last["unknowns"]}
    doublings = np.log2([row["ranks"] / last["ranks"] for row in counted])
    for count in ("reductions_per_step", "exchanges_per_step") if is_weak else ():
        slope = max(0.0, float(np.polyfit(doublings, [row[count] for row in counted], 1)[0]))
        far[count] = last[count] + slope * float(np.log2(RANKS / last["ranks"]))
    ideal, step = timed["seconds_per_step"] * far["unknowns"] / RANKS / each, modelled_step(timed, far)
    kept = ("ranks", "unknowns", "iterations_mean", "reductions_per_step", "exchanges_per_step")
    return head | {
        **{name: far[name] for name in kept},
        "seconds_per_reduction": REDUCTION_SECONDS,
        "seconds_per_exchange": EXCHANGE_SECONDS,
        "seconds_work": _work(timed, far),
        "seconds_per_step": step,
        "efficiency": ideal / step,
    }


def in_words(projection: Row) -> str:
    """The projection as `hpcsim scale` prints it."""
    if "reason" in projection:
        return f"no projection to {RANKS:,} ranks: {projection['reason']}"
    return (
        "projection, not a measurement: on {ranks:,} ranks a step has {work:.2f} ms of work, "
        "{reductions_per_step:.1f} reductions and {exchanges_per_step:.0f} exchanges, "
        "and so an efficiency of {efficiency:.2f}"
    ).format(**projection, work=1e3 * projection["seconds_work"])
