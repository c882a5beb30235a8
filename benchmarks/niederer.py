"""Error against time to solution on Niederer's slab, for docs/pictures/niederer.png. About 35 minutes."""

import numpy as np
from common import JOBS, NO_FIELDS, header, row, run

from hpcsim.results.plots.figures import new_figure, save_figure

FINEST = '["0.5 mm", "0.25 mm", "0.25 mm"]'
# A degree and a spacing for each run. The two families' last runs on hexahedra make the reference.
SERIES = {
    ("cg", "tetrahedra"): [(1, "0.5 mm"), (2, "0.5 mm"), (1, "0.2 mm"), (3, "0.5 mm"), (1, "0.1 mm")],
    ("dg", "tetrahedra"): [(1, "0.5 mm"), (2, "0.5 mm")],
    ("cg", "hexahedra"): [(1, "0.5 mm"), (2, "0.5 mm"), (1, "0.2 mm"), (3, "0.5 mm"), (3, FINEST)],
    ("dg", "hexahedra"): [(1, "0.5 mm"), (2, "0.5 mm"), (3, "0.5 mm"), (3, FINEST)],
}


def measure(family: str, cells: str, degree: int, spacing: str) -> tuple[np.ndarray, float]:
    end = 75 if (degree, spacing) == (1, "0.5 mm") else 48
    changes = (
        f"space.family={family}",
        f"space.degree={degree}",
        f"mesh.cells={cells}",
        f"mesh.spacing={spacing}",
    )
    result = run("niederer", *changes, f"time.end={end}ms", NO_FIELDS)
    times = np.array([np.append(beats, np.nan)[0] for beats in result.activation.values()])
    seconds = result.summary["seconds"]
    until_p8 = seconds["setup"] + seconds["stepping"] * np.fmin(times[7] / end, 1)
    row(
        family.upper(),
        degree,
        cells,
        spacing,
        f"{result.summary['unknowns']:,}",
        *(f"{t:.2f}" for t in times[[1, 2, 7]]),
        f"{until_p8:.0f}",
    )
    return times, until_p8


run("niederer", "time.end=0.05ms", "mesh.spacing=1mm", "space.family=dg")  # compiles
header("family", "degree", "cells", "spacing", "unknowns", "P2", "P3", "P8", "seconds to P8")
found = {series: [measure(*series, *choice) for choice in choices] for series, choices in SERIES.items()}
continuous, broken = (found[family, "hexahedra"].pop()[0] for family in ("cg", "dg"))
reference = (continuous + broken) / 2
print(f"\nreference: {reference.round(2)}; at P8, DG differs from CG by {broken[7] / continuous[7] - 1:+.2%}")

figure = new_figure(11, 4.4)
for axes, label in zip(
    figure.subplots(1, 2), ("error of P8 (%)", "largest error of the nine probes (%)"), strict=True
):
    for (family, cells), runs in found.items():
        misses = np.abs([100 * (times / reference - 1) for times, _ in runs])
        errors, seconds = misses[:, 7] if "P8" in label else misses.max(axis=1), [cost for _, cost in runs]
        colour, marker = "C0" if family == "cg" else "C3", "^" if cells == "tetrahedra" else "s"
        axes.loglog(seconds, errors, marker, color=colour, label=f"{family.upper()}, {cells}")
        for place, (degree, spacing) in zip(
            zip(seconds, errors, strict=True), SERIES[family, cells], strict=False
        ):
            axes.annotate(
                f"p{degree}, {spacing}", place, (5, 3), textcoords="offset points", fontsize=8, color=colour
            )
    axes.set(xlabel="seconds until P8 is reached, on one core", ylabel=label)
    axes.margins(x=0.15)
    axes.grid(alpha=0.3, which="both")
figure.axes[1].legend()
save_figure(figure, JOBS.parent / "docs/pictures/niederer.png")
