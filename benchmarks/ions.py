"""Three ions above a square electrode in 3D, by field split on two ranks. About 3 minutes."""

from common import PLATING, header, row, run

run(PLATING, "mesh.spacing=32um")  # compiles
header("cells", "unknowns", "Newton steps", "linear iterations in each", "seconds", "assembly", "MB", "A/m^2")
for cells in ("hexahedra", "tetrahedra"):
    for spacing in (4, 2):
        result = run(PLATING, f"mesh.cells={cells}", f"mesh.spacing={spacing}um", ranks=2)
        summary, seconds = result.summary, result.summary["seconds"]
        newton = summary["newton_iterations"]
        row(
            cells,
            f"{summary['unknowns']:,}",
            newton,
            f"{summary['iterations']['mean'] / newton:.1f}",
            f"{seconds['setup']:.0f} + {seconds['stepping']:.0f}",
            f"{seconds['assembly'] / seconds['stepping']:.0%}",
            f"{summary['memory_mb']['total']:.0f}",
            f"{result.currents['cathode_A_per_m2'][0]:.2f}",
        )
