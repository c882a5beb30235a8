"""A scaling study's table and picture, from the summaries of its runs."""

import csv
import io
import json
import math
from pathlib import Path
from typing import Any

from hpcsim.parallel.counter import KINDS
from hpcsim.results.plots.figures import new_figure, save_figure
from hpcsim.results.projection import first_timed, modelled_step
from hpcsim.run.storage.manifest import Manifest
from hpcsim.support.files import write_whole

STUDY_FILES = ("scaling.csv", "scaling.png", "projection.json")
_PHASES = ("setup", "stepping", "membrane", "solver", "output", "total")


def scaling_table(summaries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each run of a scaling study, with its timings, speed-up and efficiency.

    Speed-up is the rate in unknowns times steps per second, relative to the first run's. That serves strong
    and weak studies alike, also where a mesh cannot grow by the exact factor.
    """
    rows: list[dict[str, Any]] = []
    for summary in summaries:
        seconds = summary["seconds"]
        per_step = seconds["stepping"] / max(1, summary["steps"] - summary["resumed_from_step"])
        first = rows[0] if rows else {"seconds_per_step": per_step, **summary}
        speedup = summary["unknowns"] / first["unknowns"] * first["seconds_per_step"] / per_step
        rows.append(
            {
                "ranks": summary["ranks"],
                "unknowns": summary["unknowns"],
                "seconds_per_step": per_step,
                "speedup": speedup,
                "efficiency": speedup * first["ranks"] / summary["ranks"],
                "iterations_mean": summary["iterations"]["mean"],
                "iterations_max": summary["iterations"]["max"],
                "imbalance": summary["partition"]["imbalance"],
                "halo_nodes": summary["partition"]["halo_nodes"],
                "memory_max_mb": summary["peak_memory_mb"],
                "memory_mean_mb": summary["memory_mb"]["mean"],
                **{f"seconds_{phase}": seconds.get(phase, 0.0) for phase in _PHASES},
                "oversubscribed": summary["oversubscribed"],
                "iterations_inner_mean": summary["iterations"].get("inner_mean", 0.0),
                "iterations_static_mean": summary["iterations"].get("static_mean", 0.0),
                "partitioner": summary["partition"].get("partitioner", ""),
                "memory_above_idle_mb": summary["peak_memory_mb"]
                - summary["memory_mb"].get("idle", math.nan),
                **_counts(summary.get("communication", {})),
            }
        )
    timed = first_timed(rows)
    for row in rows:
        row["seconds_per_step_model"] = math.nan if timed is None else modelled_step(timed, row)
    return rows


def _counts(communication: dict[str, Any]) -> dict[str, float]:
    """The columns for a summary's counts of messages, which are NaN if it has none."""
    step, setup = communication.get("step", {}), communication.get("setup", {})
    return {
        **{f"{kind}_per_step": step.get(kind, math.nan) for kind in KINDS},
        "reductions_max": step.get("reductions_max", math.nan),
        "bytes_setup": setup.get("bytes", math.nan),
    }


def write_study(directory: Path, title: str, rows: list[dict[str, Any]], projection: dict[str, Any]) -> None:
    """Writes the STUDY_FILES from the rows of `scaling_table` and their projection."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(rows[0])
    table.writerows(
        [f"{v:.6g}" if isinstance(v, float) else str(v).lower() for v in row.values()] for row in rows
    )
    table_file, picture, projected = map(Manifest(directory).claim, STUDY_FILES)
    write_whole(table_file, text.getvalue())
    write_whole(projected, json.dumps(projection, indent=2) + "\n")
    save_figure(_figure(title, rows), picture)


def _figure(title: str, rows: list[dict[str, Any]]) -> Any:
    panels = {
        "time (s)": [f"seconds_{phase}" for phase in _PHASES[:-1]],
        "speed-up": ["speedup"],
        "efficiency": ["efficiency"],
        "iterations a step": [f"iterations_{kind}" for kind in ("mean", "max", "inner_mean", "static_mean")],
        "imbalance (largest / mean work)": ["imbalance"],
        "memory per rank (MB)": ["memory_mean_mb", "memory_max_mb"],
        "global reductions a step": ["reductions_per_step"],
        "sent in a step, by the busiest rank": ["exchanges_per_step", "messages_per_step"],
        "bytes sent in the set-up": ["bytes_setup"],
    }
    ranks, crowded = [row["ranks"] for row in rows], [row for row in rows if row["oversubscribed"]]
    figure = new_figure(12, 10)
    note = "\nhollow points are oversubscribed: more ranks than cores, so their times mean nothing"
    figure.suptitle(title + note * bool(crowded), parse_math=False)
    for axes, (label, columns) in zip(figure.subplots(3, 3).flat, panels.items(), strict=True):
        for column in columns:
            name = column.removesuffix("_per_step").split("_")[:2][-1]
            (line,) = axes.plot(ranks, [row[column] for row in rows], "o-", label=name)
            hollow = [row["ranks"] for row in crowded], [row[column] for row in crowded]
            axes.plot(*hollow, "o", color=line.get_color(), markerfacecolor="white")
        if label == "speed-up":
            axes.plot(ranks, [count / ranks[0] for count in ranks], ":", color="grey", label="ideal")
        axes.set_xscale("log", base=2)
        axes.set_xticks(ranks, map(str, ranks))
        axes.set(xlabel="ranks", ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
        if len(columns) > 1 or label == "speed-up":
            axes.legend(fontsize="small")
    return figure
